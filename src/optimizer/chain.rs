//! Sends a join's bounds down to the inputs of the joins below it, so that rows which
//! it must drop are dropped before those joins multiply them.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;

use super::Plan;
use crate::operators::join::PrefapJoinExec;
use crate::operators::join::bounds::{Bound, Term};
use crate::operators::spread::SpreadExec;
use crate::output::expressions::{RowExpr, is_harmless, through_filter, through_join, through_projection};
use crate::output::side::Side;

/// Each inequality gets a filter of its own, as their right operands may come from different tables.
pub fn link(mut join: PrefapJoinExec) -> Result<PrefapJoinExec> {
    if !join.may_bound_right() || !has_join(join.right()) {
        return Ok(join);
    }
    for term in Term::of_inequalities(join.condition(), &join.input_schemas()) {
        let operand = Arc::clone(&term.right);
        let bound = Bound::new(vec![term], vec![operand]);
        if let Some(right) = sink(join.right(), &bound.expression())? {
            join = join.with_inputs(vec![Arc::clone(join.left()), right])?.with_chain_bound(bound);
        }
    }
    Ok(join)
}

/// Whether the rows of `plan` come from a Prefap join that a filter can reach.
pub fn has_join(plan: &Plan) -> bool {
    join_below(plan).is_some()
}

pub fn join_below(plan: &Plan) -> Option<&PrefapJoinExec> {
    match plan.downcast_ref::<PrefapJoinExec>() {
        Some(join) => Some(join).filter(|join| join.is_plain()),
        None => join_below(transparent_input(plan)?),
    }
}

/// The input of a node that a filter can pass through.
fn transparent_input(plan: &Plan) -> Option<&Plan> {
    let is_transparent = plan.is::<ProjectionExec>()
        || plan.is::<FilterExec>()
        || plan.is::<RepartitionExec>()
        || plan.is::<CoalescePartitionsExec>()
        || plan.is::<SpreadExec>();
    (is_transparent && plan.fetch().is_none()).then(|| plan.children()[0])
}

/// `plan` with `filter` applied to an input of its deepest join that can take it, if any.
fn sink(plan: &Plan, filter: &PhysicalExprRef) -> Result<Option<Plan>> {
    if let Some(join) = plan.downcast_ref::<PrefapJoinExec>() {
        return sink_into_join(join, filter);
    }
    let Some(input) = transparent_input(plan) else { return Ok(None) };
    let filter = if let Some(projection) = plan.downcast_ref::<ProjectionExec>() {
        through_projection(filter, projection)?
    } else if let Some(node) = plan.downcast_ref::<FilterExec>() {
        through_filter(filter, node)?
    } else {
        Arc::clone(filter)
    };
    if !filter.children().into_iter().all(|operand| is_harmless(operand, &input.schema())) {
        return Ok(None);
    }
    sink(input, &filter)?.map(|input| replace_children_if_necessary(Arc::clone(plan), vec![input])).transpose()
}

fn sink_into_join(join: &PrefapJoinExec, filter: &PhysicalExprRef) -> Result<Option<Plan>> {
    if !join.is_plain() {
        return Ok(None);
    }
    let RowExpr { expression, shape } = RowExpr::new(filter, join.shape())?;
    let takes_it =
        |&side: &Side| shape.columns_of(side).count() == shape.columns.len() && !side.is_optional_in(join.join_type());
    let Some(side) = Side::BOTH.into_iter().find(takes_it) else { return Ok(None) };
    let filter = through_join(&expression, &shape.columns)?;

    Ok(Some(Arc::new(match sink(join.input(side), &filter)? {
        Some(input) => {
            let mut inputs = vec![Arc::clone(join.left()), Arc::clone(join.right())];
            inputs[side as usize] = input;
            join.with_inputs(inputs)?
        }
        None => join.with_input_filter(side, filter),
    })))
}
