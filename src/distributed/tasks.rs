//! Tells `datafusion-distributed` how many tasks a stage may have, which files each reads, and where each runs.
//!
//! `roles.rs` registers these handlers on the coordinator. One that returns `None` leaves the choice to the default.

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
use super::file_scans::with_options_kept;
use super::shuffle::deduplicate::{DESTINATION, Deduplicate};
use super::shuffle::map_partitions::MapPartitionsExec;
use crate::compat::file_sources::{file_scan, is_json_array};
use crate::compat::scan_options::loses_options;
use crate::plan::Plan;

/// Limits a node that needs all rows to one task, and asks for all workers after the shuffles of a Prefap join.
pub fn task_count(event: DesiredTaskCountEvent) -> Option<Result<DesiredTaskCountEventResponse>> {
    if needs_all_rows(event.plan) {
        return Some(Ok(DesiredTaskCountEventResponse::maximum(1)));
    }
    let takes_all_workers = is_merged_shuffle(event.plan) || event.plan.is::<MapPartitionsExec<Deduplicate>>();
    takes_all_workers.then(|| Ok(DesiredTaskCountEventResponse::desired(usize::MAX)))
}

/// Whether the node assumes that a single partition holds all rows.
///
/// In a stage of several tasks that is false: each task has such a partition, with a part of the rows.
fn needs_all_rows(plan: &Plan) -> bool {
    let is_single_partition = |plan: &Plan| plan.output_partitioning().partition_count() == 1;
    let requirements = plan.input_distribution_requirements();
    let mut inputs = plan.children().into_iter().zip(requirements.per_child_distributions());
    (plan.fetch().is_some() && is_single_partition(plan))
        || inputs.any(|(input, required)| {
            !matches!(required, Distribution::UnspecifiedDistribution)
                && is_single_partition(input)
                && !is_broadcast(input)
                && !is_merged_shuffle(input)
        })
}

/// Runs task `i` of a join and task `i` of the duplicate elimination above it on the same worker.
///
/// Nearly all rows go from the one to the other, and so stay on that worker.
pub fn place_tasks(event: RouteTasksEvent) -> Option<Result<RouteTasksEventResponse>> {
    let deduplicates = event.plan.exists(|node| Ok(node.schema().column_with_name(DESTINATION).is_some())).ok()?;
    let workers = event.task_ctx.session_config().get_distributed_worker_resolver().ok()?.get_urls().ok()?;
    (deduplicates && workers.len() == event.task_count).then(|| Ok(RouteTasksEventResponse::new(workers)))
}

/// Gives each task its part of a file scan, in as many partitions as the scan has.
///
/// The default handler would split any file into byte ranges, even a compressed one, and fails where the parts come
/// out uneven.
pub fn assign_files(event: ScaleUpLeafNodeEvent) -> Option<Result<ScaleUpLeafNodeEventResponse>> {
    let scan = file_scan(event.plan)?;
    let (tasks, partitions) = (event.task_count, scan.file_groups.len());
    let shares = match byte_ranges(scan, tasks * partitions) {
        Some(ranges) if ranges.len() == tasks * partitions && !loses_options(scan) => return None,
        Some(ranges) => ranges,
        None => whole_files(scan, tasks),
    };
    let of_task = |task: usize| {
        let share = |partition: usize| shares.get(partition * tasks + task).cloned().unwrap_or_default();
        let mut task_scan = scan.clone();
        task_scan.file_groups = (0..partitions).map(share).collect();
        with_options_kept(DataSourceExec::from_data_source(task_scan))
    };
    let leaf = DistributedLeafExec::try_new(Arc::clone(event.plan), (0..tasks).map(of_task));
    Some(leaf.map(|leaf| ScaleUpLeafNodeEventResponse::new(Arc::new(leaf))))
}

/// Splits the scan into at most `count` file groups. `None` if a reader cannot start in the middle of these files.
fn byte_ranges(scan: &FileScanConfig, count: usize) -> Option<Vec<FileGroup>> {
    if scan.output_partitioning.is_some() || is_json_array(scan) {
        return None;
    }
    let split = scan.file_source.repartitioned(count, 0, scan.output_ordering.first().cloned(), scan);
    Some(split.ok()??.file_groups)
}

/// Splits each file group into `tasks` groups of whole files, round robin, which keeps the files' order.
fn whole_files(scan: &FileScanConfig, tasks: usize) -> Vec<FileGroup> {
    let (mut shares, mut turn) = (vec![FileGroup::default(); scan.file_groups.len() * tasks], 0);
    for (partition, group) in scan.file_groups.iter().enumerate() {
        for file in group.files() {
            // In a scan that is partitioned by key, a group has all rows of its keys, and must stay together.
            let task = if scan.output_partitioning.is_some() { partition } else { turn } % tasks;
            shares[partition * tasks + task].push(file.clone());
            turn += 1;
        }
    }
    shares
}
