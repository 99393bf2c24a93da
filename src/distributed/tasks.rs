//! Tells the engine on how many tasks a node may run, with which files, and where.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::TreeNode;
use datafusion::datasource::physical_plan::{FileGroupPartitioner, FileScanConfig};
use datafusion::datasource::source::DataSourceExec;
use datafusion::physical_plan::{Distribution, ExecutionPlanProperties};
use datafusion_distributed::{
    DesiredTaskCountEvent, DesiredTaskCountEventResponse, DistributedGetterExt, DistributedLeafExec, RouteTasksEvent,
    RouteTasksEventResponse, ScaleUpLeafNodeEvent, ScaleUpLeafNodeEventResponse,
};

use super::exchanges::{is_broadcast, is_merged_shuffle};
use super::shuffle::settle::{DESTINATION, Settle};
use super::shuffle::step::StepExec;
use crate::operators::distinct_counts::distinct_exec::DistinctExec;
use crate::plan::Plan;

pub fn task_count(event: DesiredTaskCountEvent) -> Option<Result<DesiredTaskCountEventResponse>> {
    if needs_all_rows(event.plan) {
        return Some(Ok(DesiredTaskCountEventResponse::maximum(1)));
    }
    let takes_all_workers = is_merged_shuffle(event.plan) || event.plan.is::<StepExec<Settle>>();
    takes_all_workers.then(|| Ok(DesiredTaskCountEventResponse::desired(usize::MAX)))
}

/// Whether the node counts on a lone partition having all rows, which the engine would share out over tasks.
fn needs_all_rows(plan: &Plan) -> bool {
    let is_lone = |plan: &Plan| plan.output_partitioning().partition_count() == 1;
    if plan.is::<DistinctExec>() {
        return !plan.children().into_iter().any(is_broadcast);
    }
    let requirements = plan.input_distribution_requirements();
    let mut inputs = plan.children().into_iter().zip(requirements.per_child_distributions());
    (plan.fetch().is_some() && is_lone(plan))
        || inputs.any(|(input, required)| {
            !matches!(required, Distribution::UnspecifiedDistribution)
                && is_lone(input)
                && !is_broadcast(input)
                && !is_merged_shuffle(input)
        })
}

/// Puts each task of a join on the worker that settles its rows, so that nearly all of them stay there.
pub fn place_tasks(event: RouteTasksEvent) -> Option<Result<RouteTasksEventResponse>> {
    let settles = event.plan.exists(|node| Ok(node.schema().column_with_name(DESTINATION).is_some())).ok()?;
    let workers = event.task_ctx.session_config().get_distributed_worker_resolver().ok()?.get_urls().ok()?;
    (settles && workers.len() == event.task_count).then(|| Ok(RouteTasksEventResponse::new(workers)))
}

/// Shares out sorted files, which cannot always be cut into as many parts for each task, as the engine requires.
pub fn share_sorted_files(event: ScaleUpLeafNodeEvent) -> Option<Result<ScaleUpLeafNodeEventResponse>> {
    let scan = file_scan(event.plan).filter(|scan| scan.output_partitioning.is_none())?;
    let (tasks, partitions) = (event.task_count, event.plan.output_partitioning().partition_count());
    let cutter =
        FileGroupPartitioner::new().with_target_partitions(tasks * partitions).with_repartition_file_min_size(0);
    let cut = cutter
        .with_preserve_order_within_groups(!scan.output_ordering.is_empty())
        .repartition_file_groups(&scan.file_groups);
    let groups = cut.as_ref().unwrap_or(&scan.file_groups);
    let of_task = |task: usize| -> Plan {
        let group = |partition: usize| groups.get(partition * tasks + task).cloned().unwrap_or_default();
        let mut own = scan.clone();
        own.file_groups = (0..groups.len().div_ceil(tasks)).map(group).collect();
        DataSourceExec::from_data_source(own)
    };
    let leaf = (!groups.len().is_multiple_of(tasks))
        .then(|| DistributedLeafExec::try_new(Arc::clone(event.plan), (0..tasks).map(of_task)))?;
    Some(leaf.map(|leaf| ScaleUpLeafNodeEventResponse::new(Arc::new(leaf))))
}

pub fn file_scan(plan: &Plan) -> Option<&FileScanConfig> {
    plan.downcast_ref::<DataSourceExec>()?.data_source().downcast_ref()
}
