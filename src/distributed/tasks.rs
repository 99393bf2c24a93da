//! Tells the engine on how many tasks a node may run, with which files, and where.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::TreeNode;
use datafusion::datasource::physical_plan::{FileGroup, FileScanConfig};
use datafusion::datasource::source::DataSourceExec;
use datafusion::physical_plan::{Distribution, ExecutionPlanProperties};
use datafusion_distributed::{
    DesiredTaskCountEvent, DesiredTaskCountEventResponse, DistributedGetterExt, DistributedLeafExec, RouteTasksEvent,
    RouteTasksEventResponse, ScaleUpLeafNodeEvent, ScaleUpLeafNodeEventResponse,
};

use super::exchanges::{is_broadcast, is_merged_shuffle};
use super::file_scans::{file_scan, with_options_kept};
use super::shuffle::settle::{DESTINATION, Settle};
use super::shuffle::step::StepExec;
use crate::compat::scan_options::{is_json_array, loses_options};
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

/// Gives each task its part of a file scan, in as many partitions as the scan has.
///
/// The engine would cut any file into byte ranges, even a compressed one, and fails where the parts come out uneven.
pub fn share_files(event: ScaleUpLeafNodeEvent) -> Option<Result<ScaleUpLeafNodeEventResponse>> {
    let scan = file_scan(event.plan)?;
    let (tasks, partitions) = (event.task_count, scan.file_groups.len());
    let shares = match byte_ranges(scan, tasks * partitions) {
        Some(ranges) if ranges.len() == tasks * partitions && !loses_options(scan) => return None,
        Some(ranges) => ranges,
        None => whole_files(scan, tasks),
    };
    let of_task = |task: usize| {
        let share = |partition: usize| shares.get(partition * tasks + task).cloned().unwrap_or_default();
        let mut own = scan.clone();
        own.file_groups = (0..partitions).map(share).collect();
        with_options_kept(DataSourceExec::from_data_source(own))
    };
    let leaf = DistributedLeafExec::try_new(Arc::clone(event.plan), (0..tasks).map(of_task));
    Some(leaf.map(|leaf| ScaleUpLeafNodeEventResponse::new(Arc::new(leaf))))
}

/// At most `count` groups, or `None` if a reader cannot start in the middle of these files.
fn byte_ranges(scan: &FileScanConfig, count: usize) -> Option<Vec<FileGroup>> {
    if scan.output_partitioning.is_some() || is_json_array(scan) {
        return None;
    }
    let cut = scan.file_source.repartitioned(count, 0, scan.output_ordering.first().cloned(), scan);
    Some(cut.ok()??.file_groups)
}

/// Deals the files of each group to `tasks` groups, which keeps their order.
fn whole_files(scan: &FileScanConfig, tasks: usize) -> Vec<FileGroup> {
    let (mut shares, mut turn) = (vec![FileGroup::default(); scan.file_groups.len() * tasks], 0);
    for (partition, group) in scan.file_groups.iter().enumerate() {
        for file in group.files() {
            // A group that has all rows of its keys stays together.
            let task = if scan.output_partitioning.is_some() { partition } else { turn } % tasks;
            shares[partition * tasks + task].push(file.clone());
            turn += 1;
        }
    }
    shares
}
