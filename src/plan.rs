//! A short name for a shared node of a physical plan.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;

pub type Plan = Arc<dyn ExecutionPlan>;

/// Puts `nodes`, which each have one input and are listed from the top down, on top of `input`.
pub fn stacked(nodes: &[Plan], input: Plan) -> Result<Plan> {
    nodes.iter().rev().try_fold(input, |input, node| replace_children_if_necessary(Arc::clone(node), vec![input]))
}
