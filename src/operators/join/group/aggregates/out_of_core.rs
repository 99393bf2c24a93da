//! Reduces outer rows against an inner side that is not in memory as a whole.
//!
//! Small states merge, so the inner rows can pass by a block one chunk at a time, as in a block nested-loop join. That
//! is how a few outer rows meet a huge inner side, which is then never stored.
//!
//! If both sides are large, they are range-partitioned into spill files, and a block meets only the files that it can
//! match. A median or an `array_agg` needs all matches of a row at once. So for those, a semi join first drops the
//! inner rows that the block does not match. If the rest still does not fit, the block is sorted and halved:
//!
//! ```text
//! outer t in [0, 99]      matches 900 rows, and 500 fit
//!   t in [0, 49]          matches 480: reduced in memory
//!   t in [50, 99]         matches 470: reduced in memory
//! ```

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch};
use arrow::compute::{SortColumn, lexsort_to_indices, take_record_batch};
use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;

use super::block::{Block, Job, read_blocks};
use super::block_results::reduce_block;
use super::inner_side::InnerSide;
use super::reduction::Reduction;
use crate::expressions::evaluate_all;
use crate::operators::batches::sender::BatchSender;
use crate::operators::batches::source::{replay, slices};
use crate::operators::join::cost_model::{inner_rows_per_chunk, work_of_block};
use crate::operators::join::read::chunk::Chunk;
use crate::operators::join::spill::spilled::SpilledJoin;
use crate::operators::join::top_k_pruning::prune_to_matches;
use crate::operators::resources::offload::offload;
use crate::side::Side;

/// A block of this few rows is not halved. Its accumulators hold its matches, as DataFusion's would.
const MIN_HALVED_ROWS: usize = 16;

/// Adds the matches of `block` among the `inner` rows to new accumulators, one chunk at a time.
pub async fn reduce_in_chunks(job: &Job, block: &Arc<Block>, inner: SendableRecordBatchStream) -> Result<Reduction> {
    let (context, mut reduction, mut unread) = (&job.context, Reduction::of_all(job, block)?, Some(inner));
    while let Some(rows) = unread {
        let (chunk, chunk_rows) =
            (Chunk::empty(context.budget.build_memory(1)), inner_rows_per_chunk(block.batch.num_rows()));
        let (chunk, rest) = chunk.read_on(context, Side::Left, rows, 0..chunk_rows).await?;
        let (work, inner) =
            (work_of_block(block.batch.num_rows(), chunk.rows), InnerSide::new(job, chunk, 1, false).await?);
        let passes = inner.passes(job, block).await?;
        let add = offload(work, 1, move |threads| {
            passes
                .iter()
                .try_for_each(|(pass, sources)| reduction.add(pass, sources, usize::MAX, threads).map(drop))?;
            Ok(reduction)
        });
        (reduction, unread) = (add.await?, rest);
    }
    Ok(reduction)
}

/// Reduces one partition of the `outer` rows, whose keys are unique, against a spilled inner side.
pub async fn reduce_spilled(
    job: &Job,
    inner: &SpilledJoin,
    outer: SendableRecordBatchStream,
    sender: &mut BatchSender,
) -> Result<()> {
    let job = &Job { context: Arc::new(job.context.with_budget(job.context.budget.alone())), ..job.clone() };
    let (context, most_rows) = (&job.context, inner.most_probes());
    let mut parts = vec![outer];
    if !context.join.takes_rows_in_order() {
        parts = inner.partition_probe_side(context, parts.remove(0)).await?;
    }
    for mut unread in parts.into_iter().map(Some) {
        while let Some((batches, _memory)) = read_blocks(job, &mut unread, most_rows).await? {
            let mut open = Vec::new();
            for batch in &batches {
                let batch = if needs_all_matches_at_once(job) && !context.join.takes_rows_in_order() {
                    by_locality(job, inner, batch)?
                } else {
                    batch.clone()
                };
                open.extend(slices(batch, most_rows.max(MIN_HALVED_ROWS)));
            }
            open.reverse();
            while let Some(batch) = open.pop() {
                open.extend(reduce_or_halve(job, inner, batch, sender).await?.into_iter().rev());
            }
            if context.join.probe_is_unbounded {
                sender.flush().await?;
            }
        }
    }
    Ok(())
}

/// Emits the results of the `outer` rows, or else returns their two halves.
async fn reduce_or_halve(
    job: &Job,
    inner: &SpilledJoin,
    outer: RecordBatch,
    sender: &mut BatchSender,
) -> Result<Vec<RecordBatch>> {
    let (context, rows) = (&job.context, outer.num_rows());
    let mut candidates = inner.candidates(context, &outer).await?;
    if needs_all_matches_at_once(job) {
        let first = Chunk::read(context, Side::Left, candidates, context.budget.build_memory(1)).await?;
        // The top k of a row cannot be found chunk by chunk, so those of a single row are held however many they are.
        let (has_limit, probes) = (job.plan.limit.is_some(), std::slice::from_ref(&outer));
        match prune_to_matches(context, first, probes, usize::MAX, has_limit && rows == 1).await? {
            (chunk, None) => {
                reduce_block(job, &InnerSide::new(job, chunk, 1, true).await?, Block::of_rows(outer), sender).await?;
                return Ok(Vec::new());
            }
            _ if rows > MIN_HALVED_ROWS || has_limit => {
                return Ok(vec![outer.slice(0, rows / 2), outer.slice(rows / 2, rows - rows / 2)]);
            }
            (chunk, rest) => candidates = replay(&context.join.inputs.left, chunk.batches, rest),
        }
    }
    let reduction = reduce_in_chunks(job, &Arc::new(Block::of_rows(outer)), candidates).await?;
    sender.send(reduction.into_output()?).await?;
    Ok(Vec::new())
}

fn needs_all_matches_at_once(job: &Job) -> bool {
    job.plan.limit.is_some() || !job.plan.shortcuts.has_small_state()
}

/// Sorts `outer` rows by their equality keys and by the key of the spill files, so that neighbours share matches.
fn by_locality(job: &Job, inner: &SpilledJoin, outer: &RecordBatch) -> Result<RecordBatch> {
    let mut keys = evaluate_all(&job.context.join.condition.equalities.right, outer).unwrap_or_default();
    keys.extend(inner.partitioning_keys(outer).map(|keys| Arc::new(Int64Array::new(keys, None)) as ArrayRef));
    if keys.is_empty() {
        return Ok(outer.clone());
    }
    let keys = Vec::from_iter(keys.into_iter().map(|values| SortColumn { values, options: None }));
    Ok(take_record_batch(outer, &lexsort_to_indices(&keys, None)?)?)
}
