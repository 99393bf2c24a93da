//! Has the engine cut a finished plan into stages, if workers can run them.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Result, internal_err};
use datafusion::execution::context::QueryPlanner;
use datafusion::execution::{SessionStateBuilder, TaskContext};
use datafusion::logical_expr::LogicalPlan;
use datafusion_distributed::{
    DistributedCodec, DistributedExec, DistributedLeafExec, NetworkBoundaryExt, SessionStateBuilderExt,
};
use datafusion_proto::bytes::{
    physical_plan_from_bytes_with_proto_converter, physical_plan_to_bytes_with_proto_converter,
};
use datafusion_proto::physical_plan::DeduplicatingProtoConverter;

use super::recipe::stand_in;
use crate::plan::Plan;

/// `None` if no part of it is worth sending to a worker, or some part cannot be sent.
pub async fn in_stages(plan: Plan, session: &dyn Session) -> Result<Option<Plan>> {
    // The engine's planner can only be had as a wrapper around another.
    let mut builder = SessionStateBuilder::new().with_query_planner(Arc::new(Planned(plan))).with_distributed_planner();
    let Some(engine) = builder.query_planner().take() else { return internal_err!("the engine has no planner") };
    let staged = engine.create_physical_plan(&LogicalPlan::default(), session).await?;
    let task = session.task_ctx();
    let is_stuck =
        |node: &Plan| Ok(node.is_network_boundary() && copy_of(as_on_a_worker(node.children()[0])?, &task).is_err());
    Ok((staged.exists(|node| Ok(node.is::<DistributedExec>()))? && !staged.exists(is_stuck)?).then_some(staged))
}

/// The plan as another process would get it. It shares no state with `plan`.
pub fn copy_of(plan: Plan, task: &TaskContext) -> Result<Plan> {
    let (codec, converter) =
        (DistributedCodec::new_combined_with_user(task.session_config()), DeduplicatingProtoConverter {});
    let bytes = physical_plan_to_bytes_with_proto_converter(plan, &codec, &converter)?;
    physical_plan_from_bytes_with_proto_converter(&bytes, task, &codec, &converter)
}

fn as_on_a_worker(stage: &Plan) -> Result<Plan> {
    let cut = |node: Plan| {
        Ok(match node.downcast_ref::<DistributedLeafExec>() {
            Some(leaf) => Transformed::yes(Arc::clone(&leaf.variants()[0])),
            None if node.is_network_boundary() => Transformed::yes(stand_in(&node)),
            None => Transformed::no(node),
        })
    };
    Arc::clone(stage).transform_down(cut).data()
}

#[derive(Debug)]
struct Planned(Plan);

#[async_trait]
impl QueryPlanner for Planned {
    async fn create_physical_plan(&self, _: &LogicalPlan, _: &dyn Session) -> Result<Plan> {
        Ok(Arc::clone(&self.0))
    }
}
