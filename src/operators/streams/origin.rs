//! Traces an expression down through projections and filters, to the node that produces its columns.
//!
//! The nodes in between hand on each batch as it comes, so the progress that this *origin* reports also holds above
//! them. (`optimizer/stream_latency.rs` turns off the buffering of a filter on a stream.)
//!
//! ```text
//! ProjectionExec: expr=[ts@1 - 5 as start]     start@0
//!   FilterExec: price@0 > 3                    ts@1 - 5
//!     WatermarkExec                            ts@1 - 5     the origin
//! ```

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::ProjectionExec;

use crate::expressions::{through_filter, through_projection};
use crate::plan::Plan;

/// The first node from `plan` down that is not a projection, a filter or a `CooperativeExec`, and `expression`
/// rewritten over that node's output.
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

/// `plan` with `new` in place of `origin`. Every node between `plan` and `origin` must have a single input.
pub fn with_origin(plan: &Plan, origin: &Plan, new: Plan) -> Result<Plan> {
    if Arc::ptr_eq(plan, origin) {
        return Ok(new);
    }
    replace_children_if_necessary(Arc::clone(plan), vec![with_origin(plan.children()[0], origin, new)?])
}
