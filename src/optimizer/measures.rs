//! Translates aggregate functions into measures over a join's inputs.
//!
//! A [`Measure`] is one value of an aggregate function's partial state, computed from one side of the join. The
//! measures of a function yield the columns of its `state_fields`, in order, so that DataFusion's final aggregate can
//! merge them:
//!
//! ```text
//! count(x), sum(x), min(x), max(x)   one measure each
//! bit_xor(x), bool_and(x), …          one each
//! avg(x)                             the count, and the sum
//! var(x), stddev(x)                  one, with three columns: count, mean and sum of squared deviations
//! first_value(x ORDER BY k)          the first row's x, its k, and whether there is such a row
//! ```
//!
//! Each argument and sort key may read only one side. Whatever cannot be translated gives `None`.

use std::sync::Arc;

use arrow::compute::SortOptions;
use arrow::datatypes::Schema;
use arrow::datatypes::{DataType, FieldRef};
use datafusion::functions_aggregate::average::Avg;
use datafusion::functions_aggregate::bit_and_or_xor::{bit_and_udaf, bit_or_udaf, bit_xor_udaf};
use datafusion::functions_aggregate::bool_and_or::{BoolAnd, BoolOr};
use datafusion::functions_aggregate::count::Count;
use datafusion::functions_aggregate::first_last::{FirstValue, LastValue};
use datafusion::functions_aggregate::min_max::{Max, Min};
use datafusion::functions_aggregate::stddev::{Stddev, StddevPop};
use datafusion::functions_aggregate::sum::Sum;
use datafusion::functions_aggregate::variance::{VariancePopulation, VarianceSample};
use datafusion::logical_expr::AggregateUDF;
use datafusion::physical_expr::aggregate::AggregateFunctionExpr;
use datafusion::physical_expr::expressions::{IsNotNullExpr, case, lit};
use datafusion::physical_expr::{PhysicalExprRef, PhysicalSortExpr, conjunction_opt, split_conjunction};
use datafusion::physical_expr_common::physical_expr::is_volatile;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode};

use crate::algorithm::encode::types::{is_fixed_width, is_key_type};
use crate::column_mapping::ColumnMapping;
use crate::condition::infallible::is_infallible;
use crate::expressions::{RowExpr, has_lambda};
use crate::functions::any_value::AnyValue;
use crate::output::aggregates::measure::{Function, Measure};
use crate::output::aggregates::monoids::Bitwise;
use crate::side::{Side, Sides};

/// A call of an aggregate function, whose expressions can be moved to another input.
#[derive(Debug, Clone)]
pub struct Call {
    /// Its own expressions stay over the aggregate's input.
    pub function: Arc<AggregateFunctionExpr>,
    pub arguments: Vec<PhysicalExprRef>,
    pub order: Vec<PhysicalSortExpr>,
    pub filter: Option<PhysicalExprRef>,
    /// Whether the plan, and not the function, makes the arguments distinct.
    pub deduplicates: bool,
}

impl Call {
    fn new(function: &Arc<AggregateFunctionExpr>, filter: Option<&PhysicalExprRef>) -> Self {
        let (arguments, order) = (function.expressions(), function.order_bys().to_vec());
        // To `first_value` and `last_value`, `IGNORE NULLS` is one more filter.
        let skipped = arguments.first().filter(|_| function.ignore_nulls() && picks_last(function).is_some());
        let not_null = skipped.map(|argument| Arc::new(IsNotNullExpr::new(Arc::clone(argument))) as PhysicalExprRef);
        let filter = conjunction_opt(filter.cloned().into_iter().chain(not_null));
        Self { function: Arc::clone(function), arguments, order, filter, deduplicates: false }
    }

    /// All calls of `aggregate`.
    pub fn all_of(aggregate: &AggregateExec) -> Vec<Self> {
        let calls = aggregate.aggr_expr().iter().zip(aggregate.filter_expr());
        calls.map(|(function, filter)| Self::new(function, filter.as_ref())).collect()
    }

    /// The arguments, then the sort keys, and then any filter.
    pub fn expressions(&self) -> impl Iterator<Item = &PhysicalExprRef> {
        self.arguments.iter().chain(self.order.iter().map(|key| &key.expr)).chain(&self.filter)
    }

    /// Applies `change` to each expression. Returns `None` if it does so for any of them.
    pub fn try_map(&self, change: impl Fn(&PhysicalExprRef) -> Option<PhysicalExprRef>) -> Option<Self> {
        let order = self.order.iter().map(|key| Some(PhysicalSortExpr::new(change(&key.expr)?, key.options)));
        Some(Self {
            arguments: self.arguments.iter().map(&change).collect::<Option<_>>()?,
            order: order.collect::<Option<_>>()?,
            filter: self.filter.iter().map(&change).collect::<Option<Vec<_>>>()?.pop(),
            ..self.clone()
        })
    }

    pub fn is_distinct(&self) -> bool {
        self.function.is_distinct() || self.deduplicates
    }

    /// Reads `first_value` or `last_value` as `first_value(argument ORDER BY order)`, and returns those two.
    pub fn as_first_value(&self) -> Option<(&PhysicalExprRef, Vec<PhysicalSortExpr>)> {
        let ([argument], is_last) = (&self.arguments[..], picks_last(&self.function)?) else { return None };
        let order = self.order.iter().map(|key| if is_last { key.reverse() } else { key.clone() });
        (!self.is_distinct()).then(|| (argument, order.collect()))
    }

    /// Reads `min`, `max` or `arg_max` as [`Self::as_first_value`] reads those, but with the filter as a `CASE` around
    /// the argument and the first sort key. `arg_max` arrives as a `first_value` whose filter rules out a NULL key.
    pub fn as_extreme(&self, input: &Schema) -> Option<(PhysicalExprRef, Vec<PhysicalSortExpr>)> {
        let ([argument], function) = (&self.arguments[..], self.function.fun().inner()) else { return None };
        let guarded =
            |value: &PhysicalExprRef, guards: Vec<&PhysicalExprRef>| match conjunction_opt(guards.into_iter().cloned())
            {
                Some(guard) => case(None, vec![(guard, Arc::clone(value))], None).ok(),
                None => Some(Arc::clone(value)),
            };
        let filters = self.filter.as_ref().map_or(Vec::new(), split_conjunction);
        let value = guarded(argument, filters.clone())?;
        if function.is::<Min>() || function.is::<Max>() {
            return Some((
                Arc::clone(&value),
                vec![PhysicalSortExpr::new(value, SortOptions::new(function.is::<Max>(), false))],
            ));
        }
        let (_, mut order) = self.as_first_value()?;
        let key = order.first_mut()?;
        let tests_key =
            |test: &&PhysicalExprRef| test.downcast_ref::<IsNotNullExpr>().is_some_and(|test| test.arg() == &key.expr);
        let (of_key, others): (Vec<_>, Vec<_>) = filters.into_iter().partition(tests_key);
        let is_known = !of_key.is_empty() || !key.expr.nullable(input).ok()?;
        *key = PhysicalSortExpr::new(guarded(&key.expr, others)?, SortOptions::new(key.options.descending, false));
        is_known.then_some((value, order))
    }
}

/// Whether `aggregate` is `last_value`, or else `first_value`. `None` for other functions.
pub fn picks_last(aggregate: &AggregateFunctionExpr) -> Option<bool> {
    let function = aggregate.fun().inner();
    (function.is::<FirstValue>() || function.is::<AnyValue>() || function.is::<LastValue>())
        .then(|| function.is::<LastValue>())
}

pub fn is_variance(function: &AggregateUDF) -> bool {
    let function = function.inner();
    function.is::<VarianceSample>()
        || function.is::<VariancePopulation>()
        || function.is::<Stddev>()
        || function.is::<StddevPop>()
}

/// Whether the state of a group does not grow with the number of its rows.
pub fn has_small_state(aggregate: &AggregateFunctionExpr) -> bool {
    aggregate.fun().inner().is::<Min>() || aggregate.fun().inner().is::<Max>() || has_spillable_state(aggregate)
}

/// Whether the state is one that DataFusion can always spill: a few numbers, or one row's values.
pub fn has_spillable_state(aggregate: &AggregateFunctionExpr) -> bool {
    picks_last(aggregate).is_some()
        || aggregate.state_fields().is_ok_and(|states| states.iter().all(|state| is_fixed_width(state.data_type())))
}

/// Translates an expression over the join's output, if it reads at most one side and is not volatile.
pub fn of_one_side(expression: &PhysicalExprRef, mapping: &ColumnMapping) -> Option<RowExpr> {
    let row = RowExpr::new(expression, mapping).ok()?;
    // A lambda cannot be moved: its variables are numbered after the columns of the node that it was written for.
    (!Side::BOTH.into_iter().all(|side| row.reads(side)) && !is_volatile(expression) && !has_lambda(expression))
        .then_some(row)
}

/// Splits the `FILTER` clause of `call` into one predicate for each side, if it can be split.
pub fn filters_of(call: &Call, mapping: &ColumnMapping) -> Option<Sides<Option<RowExpr>>> {
    let Some(filter) = &call.filter else { return Some(Sides::default()) };
    if let Some(whole) = of_one_side(filter, mapping) {
        let side = if whole.reads(Side::Left) { Side::Left } else { Side::Right };
        return Some(Sides::with(side, Some(whole), None));
    }
    // One side's conjunct may guard the other's against an error, so only an infallible filter is split.
    let is_left = |test: &PhysicalExprRef| of_one_side(test, mapping).is_some_and(|row| row.reads(Side::Left));
    let (left, right): (Vec<_>, Vec<_>) = split_conjunction(filter).into_iter().cloned().partition(is_left);
    let all = |tests| of_one_side(&conjunction_opt(tests)?, mapping).map(Some);
    Some(Sides { left: all(left)?, right: all(right)? }).filter(|_| is_infallible(filter, &mapping.schema))
}

/// The measures of `call`, which is over the columns of `mapping`, with `filters` in the place of its own.
pub fn measures_of(call: &Call, filters: Sides<Option<RowExpr>>, mapping: &ColumnMapping) -> Option<Vec<Measure>> {
    let ([argument], states) = (&call.arguments[..], call.function.state_fields().ok()?) else { return None };
    let argument = of_one_side(argument, mapping)?;
    let measure =
        |function, state_type: &DataType| Measure::new(function, argument.clone(), filters.clone(), state_type.clone());
    if let Some((_, order)) = call.as_first_value() {
        let takes_last_row = order.is_empty() && picks_last(&call.function) == Some(true);
        let value = Measure { takes_last_row, ..measure(Function::First, states.first()?.data_type()) };
        return first_measures(value, &order, &states, mapping);
    }
    // Functions are recognized by type, since a user may have registered another under the same name.
    let (function, implementation) = (call.function.fun(), call.function.fun().inner());
    let bitwise = [(bit_and_udaf(), Bitwise::And), (bit_or_udaf(), Bitwise::Or), (bit_xor_udaf(), Bitwise::Xor)];
    let bitwise = bitwise.into_iter().find(|(known, _)| **known == *function).map(|(_, operation)| operation);
    let types: Vec<_> = states.iter().map(|state| state.data_type()).collect();
    let is_summed = |state: &DataType| state.is_numeric() || matches!(state, DataType::Duration(_));
    Some(match types[..] {
        _ if !call.order.is_empty() => return None,
        // `DISTINCT` makes no difference to these.
        [least] if (implementation.is::<Min>() || implementation.is::<BoolAnd>()) && is_key_type(least) => {
            vec![measure(Function::Min, least)]
        }
        [greatest] if (implementation.is::<Max>() || implementation.is::<BoolOr>()) && is_key_type(greatest) => {
            vec![measure(Function::Max, greatest)]
        }
        _ if call.is_distinct() => return None,
        [bits] if bitwise.is_some() && bits.is_integer() => vec![measure(Function::Bitwise(bitwise?), bits)],
        [count] if implementation.is::<Count>() && count.is_integer() => vec![measure(Function::Count, count)],
        [sum] if implementation.is::<Sum>() && is_summed(sum) => vec![measure(Function::Sum, sum)],
        [count @ DataType::UInt64, sum] if implementation.is::<Avg>() && is_summed(sum) => {
            vec![measure(Function::Divisor, count), measure(Function::Sum, sum)]
        }
        [DataType::UInt64, mean @ DataType::Float64, DataType::Float64] if is_variance(function) => {
            vec![measure(Function::Moments, mean)]
        }
        _ => return None,
    })
}

/// The measures of `first_value` or `last_value`.
///
/// Their state is the `value`, then each sort key of its row, then a flag that says whether there is such a row.
fn first_measures(
    mut value: Measure,
    order: &[PhysicalSortExpr],
    states: &[FieldRef],
    mapping: &ColumnMapping,
) -> Option<Vec<Measure>> {
    let key = |key: &PhysicalSortExpr| {
        let row = of_one_side(&key.expr, mapping)?;
        (row.has_key_type() && is_infallible(&row.expression, &row.mapping.schema)).then_some((row, key.options))
    };
    value.order = order.iter().map(key).collect::<Option<_>>().filter(|_| states.len() == order.len() + 2)?;
    let keys = value.order.iter().map(|(key, _)| (Function::First, key.clone()));
    let others = keys.chain([(Function::Count, of_one_side(&lit(true), mapping)?)]).zip(&states[1..]);
    let other = |((function, argument), state): (_, &FieldRef)| Measure {
        function,
        argument,
        state_type: state.data_type().clone(),
        ..value.clone()
    };
    Some([value.clone()].into_iter().chain(others.map(other)).collect())
}

/// Returns the partial aggregate right below a final one, unless it has grouping sets.
pub fn partial_of(final_phase: &AggregateExec) -> Option<&AggregateExec> {
    final_phase.input().downcast_ref::<AggregateExec>().filter(|partial| {
        *partial.mode() == AggregateMode::Partial
            && !partial.group_expr().has_grouping_set()
            && matches!(final_phase.mode(), AggregateMode::Final | AggregateMode::FinalPartitioned)
    })
}
