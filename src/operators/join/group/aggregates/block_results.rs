//! Computes the output of one block against the whole inner side, in memory that does not grow with the pairs.
//!
//! Aggregates with a shortcut or a small state are computed for the whole block at once. The others, such as
//! `array_agg`, hold on to their matches. They take a few groups at a time, as many as have about [`HELD_PAIRS`]
//! matches. That number is found by trial, since a residual makes it hard to tell beforehand:
//!
//! ```text
//! 64 groups      20,000 matches     emit, and double
//! 128 groups     over the limit     start over with a quarter
//! 32 groups      90,000 matches     emit
//! ```

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use datafusion::common::Result;

use super::block::{Block, Job};
use super::inner_side::{InnerSide, Passes};
use super::reduction::Reduction;
use crate::algorithm::parallel::threads::Threads;
use crate::operators::batches::sender::BatchSender;
use crate::operators::join::cost_model::work_of_block;
use crate::operators::join::plan::group_aggregates::{GroupAggregate, Way};
use crate::operators::resources::metrics::Phase;
use crate::operators::resources::offload::offload;
use crate::output::aggregates::contribution::Contribution;
use crate::output::aggregates::group_states::GroupStates;

/// The most matches that the accumulators hold at a time, unless one group has more.
const HELD_PAIRS: usize = 1 << 18;
const FIRST_GROUPS: usize = 64;

/// Emits the results of all groups of `block`.
pub async fn reduce_block(job: &Job, inner: &InnerSide, block: Block, sender: &mut BatchSender) -> Result<()> {
    let (block, job) = (Arc::new(block), job.clone());
    let (passes, rows) = (inner.passes(&job, &block).await?, block.batch.num_rows());
    let is_linear =
        job.plan.shortcuts.only_merges_states() && passes.iter().all(|(pass, _)| pass.needs_at_most_a_sweep());
    let work = if is_linear { rows + inner.rows() } else { work_of_block(rows, inner.rows()) };
    let mut results = offload(work, 1, move |threads| BlockResults::new(job, block, passes, threads)).await?;
    let mut unflushed = 0;
    while results.next_group < results.block.all_groups().end {
        let (batch, listed);
        ((batch, listed), results) = offload(work, 1, move |threads| Ok((results.next(threads)?, results))).await?;
        sender.send(batch).await?;
        // A result may be as large as its matches, so few of them must wait to fill a batch.
        unflushed += listed;
        if unflushed > 4 * HELD_PAIRS {
            unflushed = 0;
            sender.flush().await?;
        }
        sender.yield_if_due().await;
    }
    Ok(())
}

struct BlockResults {
    job: Job,
    block: Arc<Block>,
    passes: Passes,
    /// The columns of each aggregate that is finished for the whole block.
    finished: Vec<Vec<ArrayRef>>,
    /// For each row, whether it has a match. Only known if there are no `holding` aggregates.
    matched: Vec<bool>,
    /// The positions of the aggregates that hold their matches.
    holding: Vec<usize>,
    mean_matches: Option<usize>,
    next_group: usize,
    groups_at_once: usize,
}

impl BlockResults {
    fn new(job: Job, block: Arc<Block>, passes: Passes, threads: &Threads) -> Result<Self> {
        let aggregates = &job.plan.shortcuts.aggregates;
        let (mut finished, mut at_once, mut holding) = (vec![Vec::new(); aggregates.len()], Vec::new(), Vec::new());
        for (position, aggregate) in aggregates.iter().enumerate() {
            match aggregate.way {
                Way::Carried => {}
                _ if aggregate.has_small_state => at_once.push(position),
                _ => match job
                    .context
                    .metrics()
                    .time(Phase::Probe, || by_selection(aggregate, &block, &passes, threads))?
                {
                    Some(results) => finished[position] = vec![results],
                    None => holding.push(position),
                },
            }
        }
        let (mean_matches, mut matched) = (passes.first().and_then(|(pass, _)| pass.mean_matches()), Vec::new());
        if !at_once.is_empty() || holding.is_empty() {
            let mut reduction = Reduction::new(&job, &block, &at_once, block.all_groups(), mean_matches)?;
            reduction.has_one_pass = passes.len() == 1;
            for (pass, sources) in &passes {
                reduction.add(pass, sources, usize::MAX, threads)?;
            }
            matched = job.context.metrics().time(Phase::Output, || reduction.finish(&mut finished))?;
        }
        let groups_at_once = if holding.is_empty() { usize::MAX } else { FIRST_GROUPS };
        Ok(Self { job, block, passes, finished, matched, holding, mean_matches, next_group: 0, groups_at_once })
    }

    /// The output of the next groups, and the number of matches that were held for it.
    fn next(&mut self, threads: &Threads) -> Result<(RecordBatch, usize)> {
        let groups =
            self.next_group..self.block.all_groups().end.min(self.next_group.saturating_add(self.groups_at_once));
        let slices =
            |columns: &Vec<ArrayRef>| columns.iter().map(|column| column.slice(groups.start, groups.len())).collect();
        let (mut results, mut listed): (Vec<_>, _) = (self.finished.iter().map(slices).collect(), 0);
        if !self.holding.is_empty() {
            let mut reduction =
                Reduction::new(&self.job, &self.block, &self.holding, groups.clone(), self.mean_matches)?;
            let most_listed = if groups.len() > 1 { HELD_PAIRS } else { usize::MAX };
            for (pass, sources) in &self.passes {
                if !reduction.add(pass, sources, most_listed, threads)? {
                    self.groups_at_once = groups.len().div_ceil(4);
                    return Ok((RecordBatch::new_empty(Arc::clone(&self.job.plan.schema)), 0));
                }
            }
            listed = reduction.listed;
            if 4 * listed < HELD_PAIRS {
                self.groups_at_once = (2 * groups.len()).min(self.job.context.budget.input_batch_rows());
            }
            self.matched = self.job.context.metrics().time(Phase::Output, || reduction.finish(&mut results))?;
        }
        self.next_group = groups.end;
        let output = self
            .job
            .context
            .metrics()
            .time(Phase::Output, || self.block.output(&self.job, groups, &self.matched, results));
        Ok((output?, listed))
    }
}

/// The results of a median, a quantile or a distinct count, if its shortcut serves this block.
fn by_selection(
    aggregate: &GroupAggregate,
    block: &Block,
    passes: &Passes,
    threads: &Threads,
) -> Result<Option<ArrayRef>> {
    let [(pass, sources)] = &passes[..] else { return Ok(None) };
    match aggregate.way {
        Way::DistinctCount(tally) => Ok(sources.distinct_counts(tally, pass, threads)),
        Way::Quantile(quantile, tally) => {
            let Some(contributions) = sources.quantile(quantile, tally, pass, threads) else { return Ok(None) };
            let mut states = GroupStates::new(&aggregate.call, block.all_groups().end, false)?;
            for Contribution { rows, content, .. } in contributions {
                states.add(&content, &Vec::from_iter(rows.set_indices()))?;
            }
            states.results().map(Some)
        }
        _ => Ok(None),
    }
}
