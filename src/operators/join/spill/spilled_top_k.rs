//! Runs a top-k join whose two sides have both spilled.
//!
//! A probe's top k may lie in any left file, so the loops are the other way round than in [`super::spilled`]. For each
//! chunk of a right file, the left files that can match are streamed through top-k pruning, and what remains is joined.
//!
//! That alone would be quadratic for an as-of join, where a right file matches all earlier left files. But if every
//! pair of keys in two files matches, only the left file's own top k of each equality group can matter. Those rows are
//! its *summary*, which is computed once and kept in memory.
//!
//! ```text
//! ON l.t <= r.t, top 1 by l.t DESC, for a right file with t in [20, 29]
//!
//! left file [0, 9]      all keys match    its summary: the row with t = 9
//! left file [10, 19]    all keys match    its summary: the row with t = 19
//! left file [20, 29]    some match        read in full
//! left file [30, 39]    none match        skipped
//! ```

use std::sync::{Arc, OnceLock};

use arrow::array::RecordBatch;
use arrow::compute::interleave_record_batch;
use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;

use super::range_partitioner::RangePartitioner;
use super::spilled_side::SpilledSide;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::prefilter::{BoundingBox, Selection};
use crate::condition::decomposed::KeyUse;
use crate::operators::batches::sender::BatchSender;
use crate::operators::batches::source::{replay, stream_of};
use crate::operators::join::build::ranked::rank;
use crate::operators::join::context::JoinContext;
use crate::operators::join::definition::JoinDefinition;
use crate::operators::join::emit::marks::MatchedRows;
use crate::operators::join::emit::per_row::send_all_unpaired;
use crate::operators::join::plan::top_k::TopK;
use crate::operators::join::probe::driver::{MatchFlags, join_in_chunks};
use crate::operators::join::read::build_chunk::BuildChunk;
use crate::operators::join::read::chunk::Chunk;
use crate::operators::join::top_k_pruning::prune_to_matches;
use crate::operators::partitions::shared::SharedWork;
use crate::operators::resources::memory::Memory;
use crate::operators::resources::offload::offload;
use crate::output::kernels::detach_all;
use crate::side::Side;

/// The top k rows of each equality group of a left file. `None` if they are too many to hold.
type Summary = Option<Vec<RecordBatch>>;

/// The state of a spilled top-k join that its partitions share.
pub struct SpilledTopK {
    top_k: Arc<TopK>,
    /// The summary of each left file, computed when it is first needed.
    summaries: Vec<OnceLock<SharedWork<Summary>>>,
    /// The reservation for the summaries.
    memory: Arc<Memory>,
}

impl SpilledTopK {
    /// `None` unless this is a top-k join that emits no other left rows.
    pub fn new(context: &JoinContext, left: &SpilledSide) -> Option<Self> {
        let top_k = context.join.mode.top_k().cloned().filter(|_| context.join.needs_only_top_k_rows())?;
        let summaries = left.files.iter().map(|_| OnceLock::new()).collect();
        Some(Self { top_k, summaries, memory: Arc::new(context.budget.top_k_memory()) })
    }

    /// Joins one partition's spilled `right` side with `left`.
    pub async fn join(
        &self,
        context: &JoinContext,
        partitioner: &RangePartitioner,
        [left, right]: [&SpilledSide; 2],
        sender: &mut BatchSender,
    ) -> Result<()> {
        let context = Arc::new(context.with_budget(context.budget.alone()));
        let most_probes = self.most_probes(left);
        for file in &right.files {
            let mut unread = Some(right.read(&[file]));
            while let Some(batches) = unread {
                let probes = Chunk::empty(context.budget.probe_memory());
                let (probes, rest) = probes.read_on(&context, Side::Right, batches, 0..most_probes).await?;
                if probes.rows > 0 {
                    let candidates = self.candidates(&context, partitioner, left, &file.bounding_box).await?;
                    join_probes(&context, candidates, &probes, sender).await?;
                }
                unread = rest;
            }
        }
        Ok(())
    }

    /// The top k of this many probes fill at most half of a left chunk.
    pub fn most_probes(&self, left: &SpilledSide) -> usize {
        left.most_rows() / (2 * self.top_k.count as usize)
    }

    /// A stream of left rows that includes the top k of every right row whose keys lie in the box `right`.
    pub async fn candidates(
        &self,
        context: &Arc<JoinContext>,
        partitioner: &RangePartitioner,
        left: &SpilledSide,
        right: &BoundingBox,
    ) -> Result<SendableRecordBatchStream> {
        let (mut summarized, mut whole) = (Vec::new(), Vec::new());
        for (file, summary) in left.files.iter().zip(&self.summaries) {
            if !partitioner.can_match(&file.bounding_box, right) {
                context.metrics().skipped_file_pairs.add(1);
                continue;
            }
            let summarize = || {
                let (context, top_k, memory) = (Arc::clone(context), Arc::clone(&self.top_k), Arc::clone(&self.memory));
                SharedWork::new(summarize(context, top_k, left.read(&[file]), memory))
            };
            let summary = match self.top_k.score.is_none() && partitioner.all_keys_match(&file.bounding_box, right) {
                true => Option::clone(&*summary.get_or_init(summarize).result().await?),
                false => None,
            };
            context.metrics().skipped_file_pairs.add(usize::from(summary.is_some()));
            summary.map_or_else(|| whole.push(file), |batches| summarized.extend(batches));
        }
        Ok(replay(&context.join.inputs.left, summarized, Some(left.read(&whole))))
    }
}

/// Prunes `candidates` to the top k of `probes`, joins the two, and emits the unpaired probes.
async fn join_probes(
    context: &Arc<JoinContext>,
    candidates: SendableRecordBatchStream,
    probes: &Chunk,
    sender: &mut BatchSender,
) -> Result<()> {
    let is_final = context.join.mode.top_k().is_some_and(|top_k| top_k.is_final);
    let read_chunk = |rows| async move {
        let first = Chunk::read(context, Side::Left, rows, context.budget.build_memory(1)).await?;
        prune_to_matches(context, first, &probes.batches, usize::MAX, is_final).await
    };
    let probe_rows = || stream_of(&context.join.inputs.right, probes.batches.clone());
    // Only the right side has flags, since no left row is emitted without a partner.
    let mut matched = MatchedRows::new(probes.rows);
    let report = |flags: MatchFlags| matched.add(flags.first_row, flags.marks);
    join_in_chunks(context, candidates, read_chunk, probe_rows, report, sender).await?;
    send_all_unpaired(context, Side::Right, probe_rows(), &matched.finish(), sender).await
}

/// Computes the summary of the left file whose batches are `rows`.
async fn summarize(
    context: Arc<JoinContext>,
    top_k: Arc<TopK>,
    rows: SendableRecordBatchStream,
    memory: Arc<Memory>,
) -> Result<Summary> {
    let (mut unread, mut summary) = (Some(rows), Vec::new());
    while let Some(rows) = unread {
        let (chunk, rest) = Chunk::read(&context, Side::Left, rows, context.budget.build_memory(1)).await?;
        if chunk.rows > 0 {
            let (moved_context, top_k) = (Arc::clone(&context), Arc::clone(&top_k));
            let work = offload(chunk.rows, 1, move |threads| {
                top_k_of_each_group(&moved_context.join, &top_k, &chunk, threads)
            });
            // After an error the whole file is read instead, which raises it again if it matters.
            match work.await.ok().flatten() {
                Some(batch) if memory.try_grow(batch.get_array_memory_size()) => summary.push(batch),
                _ => return Ok(None),
            }
        }
        unread = rest;
    }
    Ok(Some(summary))
}

/// The top k rows of each equality group of `chunk`. `None` if they are more than half of it, or a row overflows.
fn top_k_of_each_group(
    join: &JoinDefinition,
    top_k: &TopK,
    chunk: &Chunk,
    threads: &Threads,
) -> Result<Option<RecordBatch>> {
    let disjunct = &join.condition.disjuncts(KeyUse::Exact)[0];
    let Some(left) = BuildChunk::new(&join.condition, disjunct, &chunk.batches, threads)? else { return Ok(None) };
    let everywhere = BoundingBox::full(left.disjunct.keys.left.len());
    let rows = left.batches.iter().map(|keyed| Selection::within(&keyed.keys, &everywhere).rows()).collect();
    let (ranking, _) = rank(top_k, &left.disjunct, &left.batches, rows, left.encoders.groups(), threads)?;
    let origins = ranking.order.arrange(&|batch| move |row| (batch, row), threads)?;
    let kept =
        ranking.group_starts.windows(2).flat_map(|starts| ranking.ties.last_of(starts[0]..starts[1], top_k.count));
    let kept: Vec<_> = kept.map(|row| origins[row as usize]).collect();
    let batch = (2 * kept.len() <= chunk.rows).then(|| interleave_record_batch(&Vec::from_iter(&chunk.batches), &kept));
    Ok(batch.transpose()?.map(detach_all).transpose()?)
}
