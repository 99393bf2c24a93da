//! Translates the groups and functions of a partial aggregate into expressions and measures over a join's inputs.
//!
//! A [`Measure`] is one value of an aggregate function's partial state, computed from one side of the join. The
//! measures of a function yield the columns of its `state_fields`, in order, so that DataFusion's final aggregate can
//! merge them:
//!
//! ```text
//! count(x), sum(x), min(x), max(x)   one measure each
//! count(DISTINCT x)                  one, which only count_distinct.rs accepts
//! avg(x)                             the count, and the sum
//! var(x), stddev(x)                  one, with three columns: count, mean and sum of squared deviations
//! first_value(x ORDER BY k)          the first row's x, its k, and whether there is such a row
//! ```
//!
//! Each argument, grouping key and sort key may read only one side: `sum(r.a + s.b)` needs the pairs. Whatever cannot
//! be translated gives `None`, and the aggregate is then not fused.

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

/// A partial aggregate whose input is a join, possibly through projections.
pub struct AggregateOverJoin<'a> {
    pub aggregate: &'a AggregateExec,
    pub projections: &'a Projections,
    /// The input column that each of the join's output columns comes from.
    pub mapping: ColumnMapping,
}

impl AggregateOverJoin<'_> {
    /// The grouping keys, if each reads at most one side and there are no grouping sets.
    pub fn groups(&self) -> Option<Vec<RowExpr>> {
        let groups = self.aggregate.group_expr();
        groups
            .expr()
            .iter()
            .map(|(group, _)| self.translate(group))
            .collect::<Option<_>>()
            .filter(|_| !groups.has_grouping_set())
    }

    /// The measures of each aggregate function, if every function can be translated.
    pub fn measures(&self) -> Option<Vec<Vec<Measure>>> {
        let functions = self.aggregate.aggr_expr().iter().zip(self.aggregate.filter_expr());
        functions.map(|(function, filter)| self.measures_of(function, self.filters(filter.as_ref())?)).collect()
    }

    /// Translates an expression over the aggregate's input, if it reads at most one side of the join.
    fn translate(&self, expression: &PhysicalExprRef) -> Option<RowExpr> {
        self.translate_join_output(&self.projections.inline(expression)?)
    }

    /// Translates an expression over the join's output, if it reads at most one side and is not volatile.
    fn translate_join_output(&self, expression: &PhysicalExprRef) -> Option<RowExpr> {
        let row = RowExpr::new(expression, &self.mapping).ok()?;
        // A lambda cannot be moved: its variables are numbered after the columns of the node that it was written for.
        (!Side::BOTH.into_iter().all(|side| row.reads(side)) && !is_volatile(expression) && !has_lambda(expression))
            .then_some(row)
    }

    /// Splits a function's `FILTER` clause into one predicate for each side, if it can be split.
    fn filters(&self, filter: Option<&PhysicalExprRef>) -> Option<Sides<Option<RowExpr>>> {
        let Some(filter) = filter else { return Some(Sides::default()) };
        let filter = self.projections.inline(filter)?;
        if let Some(whole) = self.translate_join_output(&filter) {
            let side = if whole.reads(Side::Left) { Side::Left } else { Side::Right };
            return Some(Sides::with(side, Some(whole), None));
        }
        // One side's conjunct may guard the other's against an error, so only an infallible filter is split.
        let is_left =
            |test: &PhysicalExprRef| self.translate_join_output(test).is_some_and(|row| row.reads(Side::Left));
        let (left, right): (Vec<_>, Vec<_>) = split_conjunction(&filter).into_iter().cloned().partition(is_left);
        let all = |tests| self.translate_join_output(&conjunction_opt(tests)?).map(Some);
        Some(Sides { left: all(left)?, right: all(right)? }).filter(|_| is_infallible(&filter, &self.mapping.schema))
    }

    /// The measures of one aggregate function, whose `FILTER` clause has been split into `filters`.
    fn measures_of(&self, aggregate: &AggregateFunctionExpr, filters: Sides<Option<RowExpr>>) -> Option<Vec<Measure>> {
        let states = aggregate.state_fields().ok()?;
        let [argument] = <[_; 1]>::try_from(aggregate.expressions()).ok()?;
        let argument = self.translate(&argument)?;
        let measure = |function, state_type: &DataType| Measure {
            function,
            argument: argument.clone(),
            filters: filters.clone(),
            order: Vec::new(),
            weight: None,
            state_type: state_type.clone(),
        };
        if let Some((_, order)) = as_first_value(aggregate) {
            return self.first_measures(measure(Function::First, states.first()?.data_type()), &order, &states);
        }
        // Functions are recognized by type, since a user may have registered another under the same name.
        let implementation = aggregate.fun().inner();
        let is_variance = implementation.is::<VarianceSample>()
            || implementation.is::<VariancePopulation>()
            || implementation.is::<Stddev>()
            || implementation.is::<StddevPop>();
        let types: Vec<_> = states.iter().map(|state| state.data_type()).collect();
        let is_summed = |state: &DataType| state.is_numeric() || matches!(state, DataType::Duration(_));
        Some(match types[..] {
            _ if !aggregate.order_bys().is_empty() => return None,
            [_] if aggregate.is_distinct() && implementation.is::<Count>() && argument.has_key_type() => {
                vec![measure(Function::Distinct, &DataType::Int64)]
            }
            _ if aggregate.is_distinct() => return None,
            [count] if implementation.is::<Count>() && count.is_integer() => vec![measure(Function::Count, count)],
            [sum] if implementation.is::<Sum>() && is_summed(sum) => vec![measure(Function::Sum, sum)],
            [count @ DataType::UInt64, sum] if implementation.is::<Avg>() && is_summed(sum) => {
                vec![measure(Function::Divisor, count), measure(Function::Sum, sum)]
            }
            [least] if implementation.is::<Min>() && is_key_type(least) => vec![measure(Function::Min, least)],
            [greatest] if implementation.is::<Max>() && is_key_type(greatest) => vec![measure(Function::Max, greatest)],
            [DataType::UInt64, mean @ DataType::Float64, DataType::Float64] if is_variance => {
                vec![measure(Function::Moments, mean)]
            }
            _ => return None,
        })
    }

    /// The measures of `first_value` or `last_value`.
    ///
    /// Their state is the `value`, then each sort key of its row, then a flag that says whether there is such a row.
    fn first_measures(
        &self,
        mut value: Measure,
        order: &[PhysicalSortExpr],
        states: &[FieldRef],
    ) -> Option<Vec<Measure>> {
        let key = |key: &PhysicalSortExpr| {
            let row = self.translate(&key.expr)?;
            (row.has_key_type() && is_infallible(&row.expression, &row.mapping.schema)).then_some((row, key.options))
        };
        value.order = order.iter().map(key).collect::<Option<_>>().filter(|_| states.len() == order.len() + 2)?;
        let keys = value.order.iter().map(|(key, _)| (Function::First, key.clone()));
        let others = keys.chain([(Function::Count, self.translate_join_output(&lit(true))?)]).zip(&states[1..]);
        let other = |((function, argument), state): (_, &FieldRef)| Measure {
            function,
            argument,
            state_type: state.data_type().clone(),
            ..value.clone()
        };
        Some([value.clone()].into_iter().chain(others.map(other)).collect())
    }
}

/// Reads `first_value` or `last_value` as `first_value(argument ORDER BY order)`, and returns those two.
///
/// Returns `None` for other functions, and with `IGNORE NULLS` or `DISTINCT`.
pub fn as_first_value(aggregate: &AggregateFunctionExpr) -> Option<(PhysicalExprRef, Vec<PhysicalSortExpr>)> {
    let (function, order) = (aggregate.fun().inner(), aggregate.order_bys().iter());
    let order = match (function.is::<FirstValue>() || function.is::<AnyValue>(), function.is::<LastValue>()) {
        (true, _) => order.cloned().collect(),
        (_, true) => order.map(PhysicalSortExpr::reverse).collect(),
        _ => return None,
    };
    let [argument] = <[_; 1]>::try_from(aggregate.expressions()).ok()?;
    (!aggregate.ignore_nulls() && !aggregate.is_distinct()).then_some((argument, order))
}

/// Returns the partial aggregate right below a final one, unless it has grouping sets.
pub fn partial_of(final_phase: &AggregateExec) -> Option<&AggregateExec> {
    final_phase.input().downcast_ref::<AggregateExec>().filter(|partial| {
        *partial.mode() == AggregateMode::Partial
            && !partial.group_expr().has_grouping_set()
            && matches!(final_phase.mode(), AggregateMode::Final | AggregateMode::FinalPartitioned)
    })
}
