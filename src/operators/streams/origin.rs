//! Follows a stream's values down through the nodes that hand on each batch as it comes.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::ProjectionExec;

use crate::expressions::{through_filter, through_projection};
use crate::plan::Plan;

/// The first other node from `plan` down, and `expression` over its output.
pub fn origin_of<'a>(plan: &'a Plan, expression: &PhysicalExprRef) -> Option<(&'a Plan, PhysicalExprRef)> {
    let below = if let Some(projection) = plan.downcast_ref::<ProjectionExec>() {
        through_projection(expression, projection)?
    } else if let Some(filter) = plan.downcast_ref::<FilterExec>() {
        through_filter(expression, filter).ok()?
    } else if plan.is::<CooperativeExec>() {
        Arc::clone(expression)
    } else {
        return Some((plan, Arc::clone(expression)));
    };
    origin_of(plan.children()[0], &below)
}

/// `plan` with `new` in the place of `origin`, which is below it with only nodes of one input between.
pub fn with_origin(plan: &Plan, origin: &Plan, new: Plan) -> Result<Plan> {
    if Arc::ptr_eq(plan, origin) {
        return Ok(new);
    }
    replace_children_if_necessary(Arc::clone(plan), vec![with_origin(plan.children()[0], origin, new)?])
}
