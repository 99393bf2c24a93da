//! Works out whether the plan above a node relies on which partition each row is in.

use datafusion::physical_plan::Distribution;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::union::InterleaveExec;

use crate::plan::Plan;

/// Whether `node`, or a node above it, relies on which partition each row of its input at `position` is in.
pub fn requires_input_partitioning(node: &Plan, position: usize, keep_partitioning: bool) -> bool {
    let regroups =
        node.is::<RepartitionExec>() || node.is::<CoalescePartitionsExec>() || node.is::<SortPreservingMergeExec>();
    let is_by_key = !matches!(
        node.input_distribution_requirements().child_distribution(position),
        None | Some(Distribution::UnspecifiedDistribution | Distribution::SinglePartition)
    );
    is_by_key || node.is::<InterleaveExec>() || (keep_partitioning && !regroups)
}
