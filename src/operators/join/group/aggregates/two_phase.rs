//! Runs the nodes that a group join has replaced, on inputs that turn out to suit those better.
//!
//! A group join holds whole groups of outer rows. If keys repeat, a group may have any number of those, while a partial
//! and a final aggregate hold only its state, and can spill that. The partial one is fused with the join where it can
//! be, so this plan need not produce the pairs either.
//!
//! ```text
//! AggregateExec: mode=FinalPartitioned
//!   RepartitionExec: Hash(keys)
//!     PrefapAggregateExec
//!       the inputs, from their first batch on
//! ```

use std::sync::Arc;

use datafusion::common::{Result, internal_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::execute_stream_partitioned;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;

use super::block::Job;
use crate::operators::batches::source::plan_of_partitions;
use crate::operators::join::group::unique_keys::with_row_ids;
use crate::operators::join::plan::group::GroupJoin;
use crate::operators::join::read::ahead::ReadAhead;
use crate::operators::resources::metrics::EnclosingMetrics;
use crate::plan::stacked;
use crate::side::{Side, Sides};

/// A right input of up to this many rows is shared out evenly, as it may have come in very few batches.
const SHARED_ROWS: usize = 1 << 18;

/// The output partitions, which are at most as many as those of the group join.
pub async fn run_in_two_phases(
    job: &Job,
    group: &GroupJoin,
    (inner, outer): (ReadAhead, ReadAhead),
) -> Result<Vec<SendableRecordBatchStream>> {
    let (budget, Sides { left, mut right }) = (&job.context.budget, Sides::with(group.outer, outer, inner));
    let Some((join, above)) = job.plan.replaced.split_last() else {
        return internal_err!("a group join has no other plan");
    };
    budget.metrics.two_phase_plans.add(1);
    // The rows pass to operators that reserve them again.
    right.read_up_to(SHARED_ROWS).await?;
    [&left, &right].iter().for_each(|rows| rows.memory().shrink_to(0));
    let streams = Sides {
        left: left.into_partitions(),
        right: right.into_shares(budget.partitions, budget.partitions, &budget.task)?,
    };
    let input = |side: Side, streams: Vec<SendableRecordBatchStream>| {
        let row_ids = if side == group.outer { group.uniqueness.row_ids() } else { &[] };
        plan_of_partitions(
            streams.into_iter().zip(0..).map(|(rows, partition)| with_row_ids(rows, row_ids, partition)).collect(),
        )
    };
    let join = replace_children_if_necessary(
        Arc::clone(join),
        vec![input(Side::Left, streams.left)?, input(Side::Right, streams.right)?],
    )?;
    let plan = stacked(above, join)?;

    let config = budget.task.session_config().clone().with_target_partitions(budget.partitions);
    let plan = (job.plan.replan)(plan, config.options())?;
    let config = config.with_extension(Arc::new(EnclosingMetrics(budget.metrics.clone())));
    let task = TaskContext::default().with_session_config(config).with_runtime(budget.task.runtime_env());
    match execute_stream_partitioned(plan, Arc::new(task))? {
        partitions if partitions.len() <= budget.partitions => Ok(partitions),
        partitions => internal_err!("a group join has {} partitions, not {}", budget.partitions, partitions.len()),
    }
}
