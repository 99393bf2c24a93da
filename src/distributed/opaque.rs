//! A leaf that behaves as another plan, and hides it from traversals, `Debug` and DataFusion's serializer.

use std::fmt::{Debug, Formatter};
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::metrics::MetricsSet;
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties};

use crate::plan::Plan;

/// Runs the plan that it wraps and has its properties, but reports no children.
pub struct OpaqueExec(pub Plan);

/// `node` with its inputs hidden, so that it can be encoded or printed alone.
///
/// The inputs keep their properties, so all that the node has derived from them stays as it is.
pub fn with_opaque_inputs(node: &Plan) -> Result<Plan> {
    let inputs = node.children().into_iter().map(|input| Arc::new(OpaqueExec(Arc::clone(input))) as Plan);
    replace_children_if_necessary(Arc::clone(node), inputs.collect())
}

impl Debug for OpaqueExec {
    fn fmt(&self, f: &mut Formatter) -> std::fmt::Result {
        f.write_str("OpaqueExec")
    }
}

impl DisplayAs for OpaqueExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut Formatter) -> std::fmt::Result {
        self.0.fmt_as(format, f)
    }
}

impl ExecutionPlan for OpaqueExec {
    fn name(&self) -> &str {
        self.0.name()
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.0.properties()
    }

    fn children(&self) -> Vec<&Plan> {
        Vec::new()
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&PhysicalExprRef) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, _: Vec<Plan>) -> Result<Plan> {
        Ok(self)
    }

    fn execute(&self, partition: usize, task_ctx: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        self.0.execute(partition, task_ctx)
    }

    fn metrics(&self) -> Option<MetricsSet> {
        self.0.metrics()
    }
}
