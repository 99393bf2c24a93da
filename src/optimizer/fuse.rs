//! Folds a partial aggregate into the Prefap join below it.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::datatypes::{DataType, FieldRef};
use datafusion::common::{JoinType, Result};
use datafusion::functions_aggregate::average::Avg;
use datafusion::functions_aggregate::count::Count;
use datafusion::functions_aggregate::min_max::{Max, Min};
use datafusion::functions_aggregate::sum::Sum;
use datafusion::physical_expr::aggregate::AggregateFunctionExpr;
use datafusion::physical_expr::expressions::lit;
use datafusion::physical_expr::{PhysicalExprRef, PhysicalSortExpr};
use datafusion::physical_expr_common::physical_expr::is_volatile;
use datafusion::physical_plan::aggregates::{AggregateExec, AggregateMode};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::{ExecutionPlanProperties, Partitioning};

use super::first_of_each::pick_of;
use crate::algorithm::encode::types::is_key_type;
use crate::condition::harmless::is_harmless;
use crate::expressions::{RowExpr, has_lambda, through_projection};
use crate::operators::batches::source::estimated_rows;
use crate::operators::join::exec::PrefapJoinExec;
use crate::operators::join::method::MAX_SCAN_PROBES;
use crate::operators::join::plan::fusion::Fusion;
use crate::operators::join::plan::kept_order::KeptOrder;
use crate::operators::join::plan::spec::JoinSpec;
use crate::output::aggregates::fused::FusedAggregate;
use crate::output::aggregates::measure::{Function, Measure};
use crate::plan::Plan;
use crate::side::Side;

/// The node that replaces `plan`, if that is an aggregate over a join that can skip its pairs.
///
/// `replace_join` gets a last chance to make a Prefap join of the node below the aggregate.
pub fn fuse(plan: &Plan, early: bool, replace_join: impl Fn(&Plan) -> Result<Plan>) -> Result<Option<Plan>> {
    let Some(aggregate) = plan.downcast_ref::<AggregateExec>() else { return Ok(None) };
    // Late in the list, the nodes above may rely on what this one promises.
    let promises = plan.output_ordering().is_some()
        || !matches!(
            plan.output_partitioning(),
            Partitioning::UnknownPartitioning(_) | Partitioning::RoundRobinBatch(_)
        );
    if *aggregate.mode() != AggregateMode::Partial
        || aggregate.group_expr().has_grouping_set()
        || aggregate.filter_expr().iter().any(Option::is_some)
        || plan.schema().fields().is_empty()
        || (promises && !early)
    {
        return Ok(None);
    }

    let (mut replaced, mut below) = (vec![Arc::clone(plan)], aggregate.input());
    while let Some(projection) = below.downcast_ref::<ProjectionExec>() {
        replaced.push(Arc::clone(below));
        below = projection.input();
    }
    let below = replace_join(below)?;
    let Some(join) = PrefapJoinExec::spec_of(&below).filter(|join| can_skip_pairs(join)) else {
        return Ok(None);
    };

    let over_one_side = |expression: &PhysicalExprRef| {
        let mut projections = replaced.iter().filter_map(|plan| plan.downcast_ref::<ProjectionExec>());
        let expression = projections.try_fold(Arc::clone(expression), |inner, outer| through_projection(&inner, outer));
        // A lambda's variables are numbered on from the columns of the node that it was written for.
        let row =
            RowExpr::new(&expression.ok().filter(|expression| !has_lambda(expression))?, &join.stock.shape()).ok()?;
        (sides_of([&row]).len() <= 1 && !is_volatile(&row.expression)).then_some(row)
    };
    let groups = aggregate.group_expr().expr().iter().map(|(expression, _)| over_one_side(expression));
    let measures = aggregate.aggr_expr().iter().map(|function| measures_of(function, &over_one_side));
    let (Some(groups), Some(measures)) = (groups.collect::<Option<Vec<_>>>(), measures.collect::<Option<Vec<_>>>())
    else {
        return Ok(None);
    };

    // Only probes get an answer each, so the grouped side and a preserved side must be the same.
    let mut probing = sides_of(&groups);
    probing.extend(Side::BOTH.into_iter().filter(|side| side.other().is_optional_in(join.join_type())));
    if probing.len() > 1 {
        return Ok(None);
    }
    let measures = measures.into_iter().flatten().collect();
    let fused = FusedAggregate { schema: plan.schema(), groups, measures, probing: probing.into_iter().next() };
    let fusion = Some(Fusion { aggregate: Arc::new(fused), replaced });
    Ok(Some(Arc::new(PrefapJoinExec::new(JoinSpec { fusion, kept_order: KeptOrder::None, ..join.clone() }))))
}

/// Whether each group of an aggregate has a few bytes of state, which DataFusion can always spill.
pub fn has_small_state(plan: &Plan) -> bool {
    let is_small = |function: &Arc<AggregateFunctionExpr>| {
        pick_of(function).is_some()
            || function.state_fields().is_ok_and(|states| states.iter().all(|state| state.data_type().is_primitive()))
    };
    plan.downcast_ref::<AggregateExec>().is_some_and(|aggregate| aggregate.aggr_expr().iter().all(is_small))
}

fn can_skip_pairs(join: &JoinSpec) -> bool {
    // Against a handful of rows, there are hardly more pairs than rows.
    let is_tiny = |side| estimated_rows(join.input(side)).is_some_and(|rows| rows <= MAX_SCAN_PROBES);
    matches!(join.join_type(), JoinType::Inner | JoinType::Left | JoinType::Right)
        && join.is_plain()
        && !join.condition.has_residuals()
        && !join.input(Side::Right).boundedness().is_unbounded()
        && !Side::BOTH.into_iter().any(is_tiny)
}

fn sides_of<'a>(expressions: impl IntoIterator<Item = &'a RowExpr>) -> HashSet<Side> {
    expressions.into_iter().flat_map(|row| &row.shape.columns).filter_map(|column| Side::of(column.side)).collect()
}

/// The state columns of an aggregate, if it is one that can be folded.
fn measures_of(
    aggregate: &AggregateFunctionExpr,
    over_one_side: &impl Fn(&PhysicalExprRef) -> Option<RowExpr>,
) -> Option<Vec<Measure>> {
    if let Some((argument, order)) = pick_of(aggregate) {
        return first_measures(aggregate, &argument, &order, over_one_side);
    }
    // By type, since a user may have registered another function under the same name.
    let functions: &[Function] = match aggregate.fun().inner() {
        function if function.is::<Count>() => &[Function::Count],
        function if function.is::<Sum>() => &[Function::Sum],
        function if function.is::<Avg>() => &[Function::Divisor, Function::Sum],
        function if function.is::<Min>() => &[Function::Min],
        function if function.is::<Max>() => &[Function::Max],
        _ => return None,
    };
    let (states, [argument]) = (aggregate.state_fields().ok()?, <[_; 1]>::try_from(aggregate.expressions()).ok()?);
    if aggregate.is_distinct() || !aggregate.order_bys().is_empty() || states.len() != functions.len() {
        return None;
    }
    let argument = over_one_side(&argument)?;
    let measure = |(&function, state_type): (&Function, &DataType)| {
        let is_supported = match function {
            Function::Count => state_type.is_integer(),
            Function::Divisor => *state_type == DataType::UInt64,
            Function::Sum => state_type.is_numeric() || matches!(state_type, DataType::Duration(_)),
            Function::Min | Function::Max => is_key_type(state_type),
            Function::First => true,
        };
        is_supported.then(|| Measure {
            function,
            argument: argument.clone(),
            order: Vec::new(),
            state_type: state_type.clone(),
        })
    };
    functions.iter().zip(states.iter().map(|state| state.data_type())).map(measure).collect()
}

/// The state of `first_value` and `last_value` is the value, the keys of its order, and that there is one.
fn first_measures(
    aggregate: &AggregateFunctionExpr,
    value: &PhysicalExprRef,
    order: &[PhysicalSortExpr],
    over_one_side: &impl Fn(&PhysicalExprRef) -> Option<RowExpr>,
) -> Option<Vec<Measure>> {
    let key = |key: &PhysicalSortExpr| {
        let row = over_one_side(&key.expr)?;
        let is_ordered = is_key_type(&row.expression.data_type(&row.shape.schema).ok()?);
        (is_ordered && is_harmless(&row.expression, &row.shape.schema)).then_some((row, key.options))
    };
    let (keys, states) = (order.iter().map(key).collect::<Option<Vec<_>>>()?, aggregate.state_fields().ok()?);
    let arguments = [value.clone()].into_iter().chain(order.iter().map(|key| key.expr.clone())).chain([lit(true)]);
    let measure = |(argument, state): (PhysicalExprRef, &FieldRef)| {
        let (argument, state_type) = (over_one_side(&argument)?, state.data_type().clone());
        Some(Measure { function: Function::First, argument, order: keys.clone(), state_type })
    };
    arguments.zip(&states).map(measure).collect::<Option<_>>().filter(|_| states.len() == order.len() + 2)
}
