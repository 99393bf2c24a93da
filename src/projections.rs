//! Looks through a stack of projections, so that a rewrite can match the node below them.

use std::sync::Arc;

use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_plan::projection::ProjectionExec;

use crate::expressions::through_projection;
use crate::plan::Plan;

/// Zero or more consecutive `ProjectionExec`s, and the first other node below them.
pub struct Projections {
    /// The projections, from the top down.
    pub nodes: Vec<Plan>,
    pub input: Plan,
}

impl Projections {
    /// Collects the projections that start at `top`. If that is no projection, it is the `input` itself.
    pub fn from(top: &Plan) -> Self {
        let (mut nodes, mut input) = (Vec::new(), top);
        while let Some(projection) = input.downcast_ref::<ProjectionExec>() {
            nodes.push(Arc::clone(input));
            input = projection.input();
        }
        Self { nodes, input: Arc::clone(input) }
    }

    /// Rewrites an expression over the top projection's output into one over `input`. `None` if it grows too large.
    pub fn inline(&self, expression: &PhysicalExprRef) -> Option<PhysicalExprRef> {
        let mut projections = self.nodes.iter().filter_map(|node| node.downcast_ref::<ProjectionExec>());
        projections.try_fold(Arc::clone(expression), |inner, outer| through_projection(&inner, outer))
    }
}
