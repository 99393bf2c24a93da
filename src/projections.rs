//! Looks through the projections between a node and the input that it is really about.

use std::sync::Arc;

use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_plan::projection::ProjectionExec;

use crate::expressions::through_projection;
use crate::plan::Plan;

/// The projections right below a node, from the top down, and their input.
pub struct Projections {
    pub nodes: Vec<Plan>,
    pub input: Plan,
}

impl Projections {
    pub fn from(top: &Plan) -> Self {
        let (mut nodes, mut input) = (Vec::new(), top);
        while let Some(projection) = input.downcast_ref::<ProjectionExec>() {
            nodes.push(Arc::clone(input));
            input = projection.input();
        }
        Self { nodes, input: Arc::clone(input) }
    }

    /// An expression over the top one's output, as one over `input`.
    pub fn inline(&self, expression: &PhysicalExprRef) -> Option<PhysicalExprRef> {
        let mut projections = self.nodes.iter().filter_map(|node| node.downcast_ref::<ProjectionExec>());
        projections.try_fold(Arc::clone(expression), |inner, outer| through_projection(&inner, outer))
    }
}
