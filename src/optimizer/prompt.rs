//! Removes the buffering that would hold back results on streams.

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
use crate::operators::streams::floor_exec::FloorExec;
use crate::operators::streams::order_check::order_of;
use crate::operators::streams::origin::{origin_of, with_origin};
use crate::operators::streams::rising::rising;
use crate::operators::streams::watermark_exec::WatermarkExec;
use crate::operators::windows::count::CountWindowExec;
use crate::operators::windows::window_join::WindowJoinExec;
use crate::plan::Plan;
use crate::side::Side;

/// Changes only the plans in which one of Prefap's nodes reads a stream.
pub fn make_prompt(plan: Plan) -> Result<Plan> {
    let reads_stream = |node: &Plan| {
        let is_ours = joins_streams(node)
            || node.is::<PrefapJoinExec>()
            || node.is::<WatermarkExec>()
            || node.is::<CountWindowExec>();
        Ok(is_ours && node.boundedness().is_unbounded())
    };
    if !plan.exists(reads_stream)? {
        return Ok(plan);
    }
    unbuffer(keep_in_one_partition(&plan, Above::default())?)?.transform_up(see_past_filters).data()
}

/// Lets a join of streams know how far each has come, also while a filter drops its rows.
fn see_past_filters(node: Plan) -> Result<Transformed<Plan>> {
    let keys = match (node.downcast_ref::<IntervalJoinExec>(), node.downcast_ref::<WindowJoinExec>()) {
        (Some(join), _) => Side::BOTH.map(|side| join.clock_column(side)),
        (_, Some(join)) => Side::BOTH.map(|side| join.window_key(side)),
        _ => return Ok(Transformed::no(node)),
    };
    let with_floor = |(input, key): (&Plan, PhysicalExprRef)| {
        let reporter = origin_of(input, &key).and_then(|(origin, formula)| {
            let mut above = std::iter::successors(Some(input), |own| own.children().first().copied())
                .take_while(|own| !Arc::ptr_eq(own, origin));
            let closes_windows = origin.is::<WindowJoinExec>() || origin.is::<CountWindowExec>();
            let reports = origin.is::<WatermarkExec>() || (closes_windows && node.is::<WindowJoinExec>());
            let is_needed = !reports && above.any(|own| own.is::<FilterExec>());
            let column = rising(&formula, &origin.schema()).filter(|own| is_needed && own.slack.is_zero())?.column;
            Some((origin, FloorExec::new(Arc::clone(origin), order_of(origin, Arc::new(column))?)))
        });
        reporter.map_or(Ok(Arc::clone(input)), |(origin, reporter)| with_origin(input, origin, Arc::new(reporter)))
    };
    let inputs = node.children().into_iter().zip(keys).map(with_floor).collect::<Result<_>>()?;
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
    node.is::<WindowJoinExec>() || node.is::<IntervalJoinExec>()
}

/// What the nodes above need of a stream.
#[derive(Debug, Clone, Copy, Default)]
struct Above {
    needs_order: bool,
    /// Its partitions go together with those of another input.
    needs_hashes: bool,
}

/// Undoes dealing a stream out only to merge it in order again, as the merge waits for every partition.
fn keep_in_one_partition(node: &Plan, above: Above) -> Result<Plan> {
    if !node.boundedness().is_unbounded() {
        return Ok(Arc::clone(node));
    }
    let repartition = node.downcast_ref::<RepartitionExec>();
    let merges = node.is::<SortPreservingMergeExec>();
    let needs_order =
        above.needs_order || merges || joins_streams(node) || repartition.is_some_and(RepartitionExec::preserve_order);
    let regroups = merges || repartition.is_some() || node.is::<CoalescePartitionsExec>();
    let is_by_key =
        |own: &Distribution| !matches!(own, Distribution::SinglePartition | Distribution::UnspecifiedDistribution);
    let pairs_partitions = node.is::<InterleaveExec>()
        || (node.children().len() > 1
            && node.input_distribution_requirements().per_child_distributions().any(is_by_key));
    let below = Above { needs_order, needs_hashes: pairs_partitions || (above.needs_hashes && !regroups) };
    let inputs =
        node.children().into_iter().map(|input| keep_in_one_partition(input, below)).collect::<Result<Vec<_>>>()?;
    let is_needed =
        above.needs_hashes && repartition.is_some_and(|own| matches!(own.partitioning(), Partitioning::Hash(..)));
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
