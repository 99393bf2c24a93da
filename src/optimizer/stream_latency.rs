//! Removes the buffering that would delay results on streams.
//!
//! DataFusion plans for throughput: it repartitions a stream, merges it again, and fills each batch before it hands it
//! on. On a slow stream, rows can wait in those nodes indefinitely. This pass runs on the finished plan, and
//!
//! 1. removes a repartition that is only merged in order again,
//! 2. makes each filter pass on its batches at once, and
//! 3. reports the watermark from below a filter, which may drop every row.
//!
//! ```text
//! PrefapIntervalJoinExec                          PrefapIntervalJoinExec
//!   SortPreservingMergeExec: [ts ASC]               FilterExec: price > 3
//!     FilterExec: price > 3                 ──►       PrefapFloorExec: column=ts
//!       RepartitionExec: RoundRobinBatch(4)             StreamingTableExec: r
//!         StreamingTableExec: r                     StreamingTableExec: s
//!   StreamingTableExec: s
//! ```

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::union::InterleaveExec;
use datafusion::physical_plan::{Distribution, ExecutionPlanProperties, Partitioning};

use crate::operators::intervals::interval_join::IntervalJoinExec;
use crate::operators::join::exec::PrefapJoinExec;
use crate::operators::join::plan::merge_plan::DeclaredOrders;
use crate::operators::progress_reporters::progress_report;
use crate::operators::streams::monotone_column::monotone_column;
use crate::operators::streams::order_check::order_of;
use crate::operators::streams::origin::{origin_of, with_origin};
use crate::operators::streams::progress::ProgressReport;
use crate::operators::streams::watermark_report_exec::WatermarkReportExec;
use crate::operators::windows::window_join::WindowJoinExec;
use crate::plan::Plan;
use crate::side::Side;

/// Applies the three rewrites to a plan in which one of Prefap's nodes reads a stream. Any other plan gets at most the
/// second one.
pub fn remove_stream_buffering(plan: Plan, unbuffers_any: bool) -> Result<Plan> {
    let reads_stream = |node: &Plan| {
        let is_ours = node.is::<PrefapJoinExec>() || progress_report(node).is_some();
        Ok(is_ours && node.boundedness().is_unbounded())
    };
    if !plan.exists(reads_stream)? {
        return if unbuffers_any { unbuffer(plan) } else { Ok(plan) };
    }
    unbuffer(keep_in_one_partition(&plan, Requirements::default())?)?.transform_up(report_below_filters).data()
}

/// If `node` is a stream join, puts a [`WatermarkReportExec`] below the filters of each input, unless the node there
/// already reports its progress.
fn report_below_filters(node: Plan) -> Result<Transformed<Plan>> {
    let keys = match (node.downcast_ref::<IntervalJoinExec>(), node.downcast_ref::<WindowJoinExec>()) {
        (Some(join), _) => Side::BOTH.map(|side| join.event_time_column(side)),
        (_, Some(join)) => Side::BOTH.map(|side| join.window_key(side)),
        _ => match merged_streams(&node) {
            Some(declared) => Side::BOTH.map(|side| Arc::new(declared.clocks[side].column.column.clone()) as _),
            None => return Ok(Transformed::no(node)),
        },
    };
    let with_reporter = |(input, key): (&Plan, PhysicalExprRef)| {
        let reporter = origin_of(input, &key).and_then(|(origin, formula)| {
            let mut above = std::iter::successors(Some(input), |plan| plan.children().first().copied())
                .take_while(|plan| !Arc::ptr_eq(plan, origin));
            let reports = match progress_report(origin) {
                Some(ProgressReport::Watermarks(_)) => true,
                // An interval join has no use for completed windows.
                Some(ProgressReport::CompletedWindow { .. }) => node.is::<WindowJoinExec>(),
                None => false,
            };
            let is_needed = !reports && above.any(|plan| plan.is::<FilterExec>());
            let column = monotone_column(&formula, &origin.schema())
                .filter(|monotone| is_needed && monotone.slack.is_zero())?
                .column;
            Some((origin, WatermarkReportExec::new(Arc::clone(origin), order_of(origin, Arc::new(column))?)))
        });
        reporter.map_or(Ok(Arc::clone(input)), |(origin, reporter)| with_origin(input, origin, Arc::new(reporter)))
    };
    let inputs = node.children().into_iter().zip(keys).map(with_reporter).collect::<Result<_>>()?;
    replace_children_if_necessary(node, inputs).map(Transformed::yes)
}

/// Makes each filter on a stream pass on its batches as they are, instead of waiting to fill one.
pub fn unbuffer(plan: Plan) -> Result<Plan> {
    let unbuffer = |node: Plan| match node.downcast_ref::<FilterExec>() {
        Some(filter) if node.boundedness().is_unbounded() => {
            Ok(Transformed::yes(Arc::new(filter.with_batch_size(1)?) as Plan))
        }
        _ => Ok(Transformed::no(node)),
    };
    plan.transform_up(unbuffer).data()
}

fn joins_streams(node: &Plan) -> bool {
    node.is::<WindowJoinExec>() || node.is::<IntervalJoinExec>() || merged_streams(node).is_some()
}

/// The orders of a merge whose inner side is a stream.
fn merged_streams(node: &Plan) -> Option<&DeclaredOrders> {
    let spec = PrefapJoinExec::spec_of(node)?;
    spec.declared_orders().filter(|_| node.children().iter().any(|input| input.boundedness().is_unbounded()))
}

/// What the nodes above need of a stream.
#[derive(Debug, Clone, Copy, Default)]
struct Requirements {
    /// Some node above relies on the order of the rows.
    needs_order: bool,
    /// A node above pairs these partitions with those of another input, so a hash repartition must stay.
    needs_hashes: bool,
}

/// Removes the nodes that split a stream into partitions only to merge it in order again. The merge emits nothing until
/// every partition has a row.
fn keep_in_one_partition(node: &Plan, above: Requirements) -> Result<Plan> {
    if !node.boundedness().is_unbounded() {
        return Ok(Arc::clone(node));
    }
    let repartition = node.downcast_ref::<RepartitionExec>();
    let merges = node.is::<SortPreservingMergeExec>();
    let needs_order =
        above.needs_order || merges || joins_streams(node) || repartition.is_some_and(RepartitionExec::preserve_order);
    let regroups = merges || repartition.is_some() || node.is::<CoalescePartitionsExec>();
    let is_by_key = |required: &Distribution| {
        !matches!(required, Distribution::SinglePartition | Distribution::UnspecifiedDistribution)
    };
    let pairs_partitions = node.is::<InterleaveExec>()
        || (node.children().len() > 1
            && node.input_distribution_requirements().per_child_distributions().any(is_by_key));
    let below = Requirements { needs_order, needs_hashes: pairs_partitions || (above.needs_hashes && !regroups) };
    let inputs =
        node.children().into_iter().map(|input| keep_in_one_partition(input, below)).collect::<Result<Vec<_>>>()?;
    let is_needed = above.needs_hashes
        && repartition.is_some_and(|repartition| matches!(repartition.partitioning(), Partitioning::Hash(..)));
    match &inputs[..] {
        [input]
            if needs_order
                && regroups
                && !is_needed
                && node.fetch().is_none()
                && input.output_partitioning().partition_count() == 1 =>
        {
            Ok(Arc::clone(input))
        }
        _ => replace_children_if_necessary(Arc::clone(node), inputs),
    }
}
