//! Reads the inputs of a group join with aggregates, decides how they meet, and runs each output partition.
//!
//! The left input is read first, so that its min and max can prune the scan of the right one. Then the first row that
//! applies decides. *Small states* are those that do not grow with the matches, unlike the values of a median.
//!
//! | Inputs | Arrangement |
//! |---|---|
//! | The keys repeat, and the states are small or the groups are too large to hold. | [`super::two_phase`] |
//! | The states are small, and the inner side is far larger than the outer one, which fits. | `StreamedInner` |
//! | The inner side fits. | `Indexed` |
//! | The pair join can fuse the aggregates, the keys repeat, or there is no disk. | [`super::two_phase`] |
//! | Any others. | `Spilled` |

use std::sync::Arc;

use arrow::compute::concat_batches;
use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::Partitioning;
use futures::TryStreamExt;
use parking_lot::Mutex;

use super::block::{Block, Job};
use super::held_inner::HeldInner;
use super::out_of_core::{reduce_in_chunks, reduce_spilled};
use super::reduction::Reduction;
use super::two_phase::run_in_two_phases;
use crate::algorithm::encode::types::is_fixed_width;
use crate::operators::batches::sender::BatchSender;
use crate::operators::batches::source::{estimated_rows, repartitioned};
use crate::operators::join::cost_model::inner_rows_to_stream;
use crate::operators::join::group::unique_keys::{Keys, SpilledGroups, check_keys};
use crate::operators::join::join_inputs::JoinInputs;
use crate::operators::join::plan::group::{GroupJoin, Uniqueness};
use crate::operators::join::plan::kept_order::KeptOrder;
use crate::operators::join::read::ahead::{PartitionStreams, ReadAhead};
use crate::operators::join::read::chunk::Chunk;
use crate::operators::join::spill::spilled::SpilledJoin;
use crate::operators::resources::memory::Memory;
use crate::output::kernels::can_always_concat;
use crate::side::Side;

/// The keys of this many rows are checked first. If a few values repeat throughout, those mostly show it.
const FIRST_CHECKED_ROWS: usize = 1 << 14;

/// How the inputs meet, and a stream for each output partition.
pub struct Arrangement {
    kind: Kind,
    streams: PartitionStreams,
}

enum Kind {
    /// The streams have outer rows, in whole groups.
    Indexed(HeldInner, Keys),
    /// The streams have outer rows.
    Spilled(Box<SpilledJoin>),
    /// The streams have inner rows.
    StreamedInner(SharedBlock),
    /// The streams have the output.
    TwoPhase,
}

/// All outer rows, and what the partitions have accumulated for them.
struct SharedBlock {
    block: Arc<Block>,
    /// The sum of the finished partitions, and the number of those that are not.
    total: Mutex<(Option<Reduction>, usize)>,
    _memory: Memory,
}

impl Arrangement {
    pub async fn new(job: &Job, group: &GroupJoin, inputs: &JoinInputs) -> Result<Self> {
        let (context, budget, plan) = (&job.context, &job.context.budget, &job.plan);
        let open_inner = || {
            inputs.open_all(group.outer.other()).map(|rows| ReadAhead::new(rows, budget.build_memory(budget.sharing)))
        };
        let mut inner = if group.outer == Side::Right { Some(open_inner()?) } else { None };
        if let Some(inner) = &mut inner {
            inner.read_up_to(usize::MAX).await?;
        }
        let (mut outer, keys) =
            read_outer(job, group, ReadAhead::new(inputs.open_all(group.outer)?, budget.outer_memory())).await?;
        let mut inner = inner.map_or_else(open_inner, Ok)?;
        let arranged = |kind, streams| Ok(Self { kind, streams: PartitionStreams::new(streams) });
        let Some(keys) = keys else {
            return arranged(Kind::TwoPhase, run_in_two_phases(job, group, (inner, outer)).await?);
        };

        let keeps_order = context.join.kept_order != KeptOrder::None;
        let may_stream_inner = keys == Keys::Unique
            && outer.is_whole()
            && outer.rows() > 0
            && plan.shortcuts.has_small_state()
            && plan.limit.is_none()
            && can_always_concat(outer.schema());
        if !may_stream_inner || inner.read_up_to(inner_rows_to_stream(outer.rows())).await? {
            let memory = || budget.build_memory(budget.sharing);
            let (chunk, rest) = Chunk::read(context, Side::Left, inner.into_stream(&budget.task)?, memory()).await?;
            if rest.is_none() {
                let inner = HeldInner::new(job, chunk).await?;
                if let Some(zones) = inner.zones.as_ref().filter(|_| outer.is_whole() && !keeps_order) {
                    outer.reorder(|batches| zones.keys.sort_batches(batches));
                }
                return arranged(Kind::Indexed(inner, keys), distribute(job, outer, keys)?);
            }
            inner = ReadAhead::new(vec![chunk.replay(context, rest)], memory());
        }
        if may_stream_inner && let Some(shared) = SharedBlock::new(job, &outer)? {
            inner.memory().shrink_to(0);
            return arranged(
                Kind::StreamedInner(shared),
                inner.into_shares(budget.partitions, budget.partitions, &budget.task)?,
            );
        }
        let may_replan = plan.may_replan && !context.join.probe_is_unbounded && !keeps_order;
        if keys != Keys::Unique || (may_replan && (plan.is_fusable || !budget.can_spill())) {
            return arranged(Kind::TwoPhase, run_in_two_phases(job, group, (inner, outer)).await?);
        }
        let expected_rows = estimated_rows(inputs.spec.input(group.outer.other()));
        let inner = SpilledJoin::new(context, inner.into_stream(&budget.task)?, expected_rows).await?;
        arranged(Kind::Spilled(Box::new(inner)), distribute(job, outer, keys)?)
    }

    /// Sends the output of `partition`.
    pub async fn run(&self, job: &Job, partition: usize, sender: &mut BatchSender) -> Result<()> {
        let Some(mut rows) = self.streams.take(partition) else { return Ok(()) };
        match &self.kind {
            Kind::Indexed(inner, Keys::Unique) => inner.reduce_rows(job, rows, sender).await,
            Kind::Indexed(inner, Keys::WithinBatches) => {
                while let Some(batch) = rows.try_next().await? {
                    inner.reduce_groups(job, &[batch], sender).await?;
                }
                Ok(())
            }
            Kind::Indexed(inner, _) => inner.reduce_groups(job, &rows.try_collect::<Vec<_>>().await?, sender).await,
            Kind::Spilled(inner) => reduce_spilled(job, inner, rows, sender).await,
            Kind::StreamedInner(shared) => match shared.add(reduce_in_chunks(job, &shared.block, rows).await?)? {
                Some(total) => sender.send(total.into_output()?).await,
                None => Ok(()),
            },
            Kind::TwoPhase => sender.forward(rows).await,
        }
    }
}

/// Reads as much of the `outer` side as it takes to know about its keys. Those are `None` if it needs two phases.
async fn read_outer(job: &Job, group: &GroupJoin, mut outer: ReadAhead) -> Result<(ReadAhead, Option<Keys>)> {
    let (budget, has_small_state) = (&job.context.budget, job.plan.shortcuts.has_small_state());
    if group.uniqueness != Uniqueness::Unknown {
        if group.outer == Side::Left {
            outer.read_up_to(usize::MAX).await?;
        }
        return Ok((outer, Some(Keys::Unique)));
    }
    if has_small_state
        && !outer.read_up_to(FIRST_CHECKED_ROWS).await?
        && check_keys(&group.keys, outer.batches(), budget).await? != Keys::Unique
    {
        return Ok((outer, None));
    }
    let may_hold_groups = !has_small_state && job.plan.limit.is_none() && can_always_concat(outer.schema());
    // A final aggregate is slow to spill large states or texts, so for those it pays to check the keys on disk.
    let results = &job.plan.schema.fields()[job.plan.keys.len()..];
    let checks_on_disk = !has_small_state || !results.iter().all(|field| is_fixed_width(field.data_type()));
    let keys = match (outer.read_up_to(usize::MAX).await?, job.plan.keys.is_empty()) {
        (true, true) => Keys::Repeating,
        (true, false) => check_keys(&group.keys, outer.batches(), budget).await?,
        (false, false) if checks_on_disk && budget.can_spill() => {
            let spilled = SpilledGroups::new(&group.keys, outer.into_stream(&budget.task)?, budget).await?;
            let (keys, rows) = match spilled.keys {
                Keys::Repeating if may_hold_groups && spilled.fit_one_by_one => {
                    (Some(Keys::WithinBatches), spilled.into_whole_groups())
                }
                keys => (Some(keys).filter(|&keys| keys == Keys::Unique), spilled.into_rows()),
            };
            return Ok((ReadAhead::new(vec![rows], budget.outer_memory()), keys));
        }
        (false, _) => return Ok((outer, None)),
    };
    Ok((outer, Some(keys).filter(|&keys| keys == Keys::Unique || (keys == Keys::Repeating && may_hold_groups))))
}

/// Shares the `outer` rows out among the partitions, in whole groups.
fn distribute(job: &Job, outer: ReadAhead, keys: Keys) -> Result<Vec<SendableRecordBatchStream>> {
    let budget = &job.context.budget;
    match keys {
        Keys::Unique => outer.into_shares(budget.partitions, budget.active, &budget.task),
        Keys::WithinBatches => Ok(outer.into_partitions()),
        _ if job.plan.keys.is_empty() => outer.into_shares(1, 1, &budget.task),
        _ => repartitioned(
            outer.into_partitions(),
            Partitioning::Hash(job.plan.keys.to_vec(), budget.active),
            &budget.task,
        ),
    }
}

impl SharedBlock {
    /// `None` if there is no room for the accumulators of all partitions.
    fn new(job: &Job, outer: &ReadAhead) -> Result<Option<Self>> {
        let (budget, memory) = (&job.context.budget, job.context.budget.outer_memory());
        let bytes = outer.memory().size() + outer.rows() * budget.partitions * job.context.join.reducer_bytes;
        if !memory.try_grow(bytes) && outer.rows() > budget.input_batch_rows() {
            return Ok(None);
        }
        let block = Arc::new(Block::of_rows(concat_batches(outer.schema(), &outer.batches())?));
        Ok(Some(Self { block, total: Mutex::new((None, budget.partitions)), _memory: memory }))
    }

    /// Adds what one partition has accumulated. The last one gets the total.
    fn add(&self, reduction: Reduction) -> Result<Option<Reduction>> {
        let (total, running) = &mut *self.total.lock();
        match total {
            Some(total) => total.absorb(reduction)?,
            None => *total = Some(reduction),
        }
        *running -= 1;
        Ok(total.take_if(|_| *running == 0))
    }
}
