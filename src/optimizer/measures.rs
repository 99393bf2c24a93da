//! Restates DataFusion's aggregate functions as measures over the sides of a join.

use arrow::datatypes::{DataType, FieldRef};
use datafusion::functions_aggregate::average::Avg;
use datafusion::functions_aggregate::count::Count;
use datafusion::functions_aggregate::first_last::{FirstValue, LastValue};
use datafusion::functions_aggregate::min_max::{Max, Min};
use datafusion::functions_aggregate::stddev::{Stddev, StddevPop};
use datafusion::functions_aggregate::sum::Sum;
use datafusion::functions_aggregate::variance::{VariancePopulation, VarianceSample};
use datafusion::physical_expr::aggregate::AggregateFunctionExpr;
use datafusion::physical_expr::expressions::lit;
use datafusion::physical_expr::{PhysicalExprRef, PhysicalSortExpr, conjunction_opt, split_conjunction};
use datafusion::physical_expr_common::physical_expr::is_volatile;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode};

use crate::algorithm::encode::types::is_key_type;
use crate::column_mapping::ColumnMapping;
use crate::condition::infallible::is_infallible;
use crate::expressions::{RowExpr, has_lambda};
use crate::functions::any_value::AnyValue;
use crate::output::aggregates::measure::{Function, Measure};
use crate::projections::Projections;
use crate::side::{Side, Sides};

/// A partial aggregate, and the join that is its input under some projections.
pub struct OverJoin<'a> {
    pub aggregate: &'a AggregateExec,
    pub projections: &'a Projections,
    pub mapping: ColumnMapping,
}

impl OverJoin<'_> {
    pub fn groups(&self) -> Option<Vec<RowExpr>> {
        let groups = self.aggregate.group_expr();
        groups
            .expr()
            .iter()
            .map(|(group, _)| self.of_one_side(group))
            .collect::<Option<_>>()
            .filter(|_| !groups.has_grouping_set())
    }

    /// The measures of each function, if all have some.
    pub fn measures(&self) -> Option<Vec<Vec<Measure>>> {
        let functions = self.aggregate.aggr_expr().iter().zip(self.aggregate.filter_expr());
        functions.map(|(function, filter)| self.measures_of(function, self.filters(filter.as_ref())?)).collect()
    }

    fn of_one_side(&self, expression: &PhysicalExprRef) -> Option<RowExpr> {
        self.over_pairs(&self.projections.inline(expression)?)
    }

    fn over_pairs(&self, expression: &PhysicalExprRef) -> Option<RowExpr> {
        let row = RowExpr::new(expression, &self.mapping).ok()?;
        // A lambda's variables are numbered on from the columns of the node that it was written for.
        (!Side::BOTH.into_iter().all(|side| row.reads(side)) && !is_volatile(expression) && !has_lambda(expression))
            .then_some(row)
    }

    fn filters(&self, filter: Option<&PhysicalExprRef>) -> Option<Sides<Option<RowExpr>>> {
        let Some(filter) = filter else { return Some(Sides::default()) };
        let filter = self.projections.inline(filter)?;
        if let Some(whole) = self.over_pairs(&filter) {
            let side = if whole.reads(Side::Left) { Side::Left } else { Side::Right };
            return Some(Sides::with(side, Some(whole), None));
        }
        // One side's conjunct may guard the other's against an error.
        let is_left = |test: &PhysicalExprRef| self.over_pairs(test).is_some_and(|row| row.reads(Side::Left));
        let (left, right): (Vec<_>, Vec<_>) = split_conjunction(&filter).into_iter().cloned().partition(is_left);
        let all = |tests| self.over_pairs(&conjunction_opt(tests)?).map(Some);
        Some(Sides { left: all(left)?, right: all(right)? }).filter(|_| is_infallible(&filter, &self.mapping.schema))
    }

    fn measures_of(&self, aggregate: &AggregateFunctionExpr, filters: Sides<Option<RowExpr>>) -> Option<Vec<Measure>> {
        let states = aggregate.state_fields().ok()?;
        let [argument] = <[_; 1]>::try_from(aggregate.expressions()).ok()?;
        let argument = self.of_one_side(&argument)?;
        let measure = |function, state_type: &DataType| Measure {
            function,
            argument: argument.clone(),
            filters: filters.clone(),
            order: Vec::new(),
            weight: None,
            state_type: state_type.clone(),
        };
        if let Some((_, order)) = pick_of(aggregate) {
            return self.first_measures(measure(Function::First, states.first()?.data_type()), &order, &states);
        }
        // By type, since a user may have registered another function under the same name.
        let own = aggregate.fun().inner();
        let is_variance =
            own.is::<VarianceSample>() || own.is::<VariancePopulation>() || own.is::<Stddev>() || own.is::<StddevPop>();
        let types: Vec<_> = states.iter().map(|state| state.data_type()).collect();
        let is_summed = |state: &DataType| state.is_numeric() || matches!(state, DataType::Duration(_));
        Some(match types[..] {
            _ if !aggregate.order_bys().is_empty() => return None,
            [_] if aggregate.is_distinct() && own.is::<Count>() && argument.has_key_type() => {
                vec![measure(Function::Distinct, &DataType::Int64)]
            }
            _ if aggregate.is_distinct() => return None,
            [count] if own.is::<Count>() && count.is_integer() => vec![measure(Function::Count, count)],
            [sum] if own.is::<Sum>() && is_summed(sum) => vec![measure(Function::Sum, sum)],
            [count @ DataType::UInt64, sum] if own.is::<Avg>() && is_summed(sum) => {
                vec![measure(Function::Divisor, count), measure(Function::Sum, sum)]
            }
            [least] if own.is::<Min>() && is_key_type(least) => vec![measure(Function::Min, least)],
            [greatest] if own.is::<Max>() && is_key_type(greatest) => vec![measure(Function::Max, greatest)],
            [DataType::UInt64, mean @ DataType::Float64, DataType::Float64] if is_variance => {
                vec![measure(Function::Moments, mean)]
            }
            _ => return None,
        })
    }

    /// The state of `first_value` and `last_value` is the `value`, the keys of its order, and that there is one.
    fn first_measures(
        &self,
        mut value: Measure,
        order: &[PhysicalSortExpr],
        states: &[FieldRef],
    ) -> Option<Vec<Measure>> {
        let key = |key: &PhysicalSortExpr| {
            let row = self.of_one_side(&key.expr)?;
            (row.has_key_type() && is_infallible(&row.expression, &row.mapping.schema)).then_some((row, key.options))
        };
        value.order = order.iter().map(key).collect::<Option<_>>().filter(|_| states.len() == order.len() + 2)?;
        let keys = value.order.iter().map(|(key, _)| (Function::First, key.clone()));
        let others = keys.chain([(Function::Count, self.over_pairs(&lit(true))?)]).zip(&states[1..]);
        let other = |((function, argument), state): (_, &FieldRef)| Measure {
            function,
            argument,
            state_type: state.data_type().clone(),
            ..value.clone()
        };
        Some([value.clone()].into_iter().chain(others.map(other)).collect())
    }
}

/// The argument of `first_value` or `last_value`, and the order in which its row comes first.
pub fn pick_of(aggregate: &AggregateFunctionExpr) -> Option<(PhysicalExprRef, Vec<PhysicalSortExpr>)> {
    let (function, order) = (aggregate.fun().inner(), aggregate.order_bys().iter());
    let order = match (function.is::<FirstValue>() || function.is::<AnyValue>(), function.is::<LastValue>()) {
        (true, _) => order.cloned().collect(),
        (_, true) => order.map(PhysicalSortExpr::reverse).collect(),
        _ => return None,
    };
    let [argument] = <[_; 1]>::try_from(aggregate.expressions()).ok()?;
    (!aggregate.ignore_nulls() && !aggregate.is_distinct()).then_some((argument, order))
}

/// The partial aggregate right below `last`, if that is a final one without grouping sets.
pub fn partial_of(last: &AggregateExec) -> Option<&AggregateExec> {
    last.input().downcast_ref::<AggregateExec>().filter(|partial| {
        *partial.mode() == AggregateMode::Partial
            && !partial.group_expr().has_grouping_set()
            && matches!(last.mode(), AggregateMode::Final | AggregateMode::FinalPartitioned)
    })
}
