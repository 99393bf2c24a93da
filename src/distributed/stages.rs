//! Has the engine cut a finished plan into stages, if workers can run them.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Result, internal_err};
use datafusion::execution::context::QueryPlanner;
use datafusion::execution::{SessionStateBuilder, TaskContext};
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::windows::{BoundedWindowAggExec, WindowAggExec};
use datafusion_distributed::{
    DistributedCodec, DistributedExec, DistributedLeafExec, NetworkBoundaryExt, SessionStateBuilderExt,
};
use datafusion_proto::bytes::{
    physical_plan_from_bytes_with_proto_converter, physical_plan_to_bytes_with_proto_converter,
};
use datafusion_proto::physical_plan::DeduplicatingProtoConverter;

use super::exchanges::is_shuffle;
use super::recipe::stand_in;
use crate::plan::Plan;

/// `None` if no part of it is worth sending to a worker, or some part cannot be sent.
pub async fn in_stages(plan: Plan, session: &dyn Session) -> Result<Option<Plan>> {
    // The engine's planner can only be had as a wrapper around another.
    let planned = Arc::new(Planned(with_orders_restored(plan)?));
    let mut builder = SessionStateBuilder::new().with_query_planner(planned).with_distributed_planner();
    let Some(engine) = builder.query_planner().take() else { return internal_err!("the engine has no planner") };
    let staged = engine.create_physical_plan(&LogicalPlan::default(), session).await?;
    let task = session.task_ctx();
    let runs_on_a_worker =
        |stage: &Plan| copy_of(as_on_a_worker(stage)?, &task).map_or(Ok(false), |copy| knows_its_orders(&copy));
    let is_stuck = |node: &Plan| Ok(node.is_network_boundary() && !runs_on_a_worker(node.children()[0])?);
    Ok((staged.exists(|node| Ok(node.is::<DistributedExec>()))? && !staged.exists(is_stuck)?).then_some(staged))
}

/// A shuffle between tasks keeps no order, though the engine still claims the one that it had.
fn with_orders_restored(plan: Plan) -> Result<Plan> {
    let sorted = |input: Plan| {
        Ok(match input.output_ordering().filter(|_| is_shuffle(&input)).cloned() {
            Some(order) => {
                Transformed::yes(Arc::new(SortExec::new(order, input).with_preserve_partitioning(true)) as Plan)
            }
            None => Transformed::no(input),
        })
    };
    let keeps_order = |node: &Plan| !node.is::<RepartitionExec>() || node.output_ordering().is_some();
    plan.transform_up(|node| if keeps_order(&node) { node.map_children(sorted) } else { Ok(Transformed::no(node)) })
        .data()
}

/// A window may rely on its keys being constant or equal, which a worker cannot tell of rows from another stage.
fn knows_its_orders(stage: &Plan) -> Result<bool> {
    let is_lost = |node: &Plan| {
        let whole = node.downcast_ref::<WindowAggExec>().is_some_and(|window| {
            !window
                .partition_by_sort_keys()
                .is_ok_and(|keys| keys.len() == window.window_expr()[0].partition_by().len())
        });
        let bounded = node.downcast_ref::<BoundedWindowAggExec>();
        Ok(whole || bounded.is_some_and(|window| window.partition_by_sort_keys().is_err()))
    };
    Ok(!stage.exists(is_lost)?)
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
