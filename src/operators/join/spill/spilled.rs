//! Joins a spilled build side with the probe side, one pair of spill files at a time.
//!
//! This is a Grace join with range partitioning in place of hashing. Both sides are partitioned into files, each with
//! the bounding box (the min and max) of its keys. Every left file is then read back, and joined with the right files
//! whose box allows a match.
//!
//! ```text
//! ON l.x < r.x         right files
//!                      [0, 9]   [10, 19]   [20, 29]
//! left    [0, 9]       join     join       join
//! files   [10, 19]     skip     join       join
//!         [20, 29]     skip     skip       join
//! ```
//!
//! The build side is written once, and each output partition writes its own part of the probe side. Where too few pairs
//! of files can be skipped, a fused aggregate is computed by a [grid](super::grid) instead.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::buffer::ScalarBuffer;
use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;
use futures::TryStreamExt;

use super::grid::applicability::{AggregatedSide, side_to_aggregate};
use super::grid::grid_input::GridInput;
use super::grid::grid_join::aggregate_by_grid;
use super::range_partitioner::RangePartitioner;
use super::row_numbers::numbered;
use super::spilled_side::{SpilledFile, SpilledSide, max_buckets};
use super::spilled_top_k::SpilledTopK;
use crate::algorithm::Key;
use crate::algorithm::prefilter::BoundingBox;
use crate::condition::decomposed::KeyUse;
use crate::condition::disjunct::Disjunct;
use crate::operators::batches::sender::BatchSender;
use crate::operators::batches::source::stream_of;
use crate::operators::join::context::JoinContext;
use crate::operators::join::emit::marks::{MatchedRows, SharedMatchedRows};
use crate::operators::join::emit::per_row::send_all_unpaired;
use crate::operators::join::probe::driver::{MatchFlags, join_in_chunks};
use crate::operators::join::read::chunk::Chunk;
use crate::operators::partitions::handoff::Handoff;
use crate::output::kernels::can_always_concat;
use crate::side::{Side, Sides};

/// The number of buckets for a build side of unknown size.
const DEFAULT_BUCKETS: usize = 32;
/// The least rows that a chunk should give each bucket. Smaller writes would cost more than finer files save.
const MIN_WRITE_ROWS: usize = 16;

/// A build side on disk, and the state that the partitions which probe it share.
pub struct SpilledJoin {
    partitioner: RangePartitioner,
    left: SpilledSide,
    /// The build rows that have matched, if the join type emits unpaired left rows.
    matched_left: Option<SharedMatchedRows>,
    top_k: Option<SpilledTopK>,
    /// The left rows that a partition can index at a time, which is also the size that left files aim for.
    chunk_rows: usize,
    /// A grid partitions the left side again, so one partition runs it for the right rows of all.
    for_grid: Handoff<SpilledSide>,
}

impl SpilledJoin {
    /// Writes all of `left` to disk. The boundaries come from its first chunk, and their number from `expected_rows`.
    pub async fn new(
        context: &JoinContext,
        left: SendableRecordBatchStream,
        expected_rows: Option<usize>,
    ) -> Result<Self> {
        let (first, rest) =
            Chunk::read(context, Side::Left, left, context.budget.build_memory(context.budget.sharing)).await?;
        // `first` shows how many rows fit in memory. Each partition that shares this side gets an equal part of that,
        // less an eighth as a margin. A file should be read back as one chunk, so this is the file size too.
        let chunk_rows = (first.rows / context.budget.sharing * 7 / 8).max(1);
        // There is a bucket for each file's worth of rows, and an eighth more since the buckets will be uneven.
        let buckets =
            expected_rows.map_or(DEFAULT_BUCKETS, |rows| rows.max(first.rows).div_ceil(chunk_rows) * 9 / 8 + 1);
        let buckets = buckets.min(first.rows / MIN_WRITE_ROWS).clamp(2, max_buckets(&context.budget, Side::Left));

        let (partitioner, boundaries) = RangePartitioner::fit(&context.join, &first, buckets)?;
        let left =
            SpilledSide::write(context, Side::Left, &partitioner, &boundaries, (first, rest), chunk_rows).await?;
        let matched_left =
            context.join.unpaired_rows(Side::Left).map(|_| SharedMatchedRows::new(left.rows(), context.budget.sharing));
        let top_k = SpilledTopK::new(context, &left);
        Ok(Self { partitioner, left, matched_left, top_k, chunk_rows, for_grid: Handoff::default() })
    }

    /// Joins one partition of the probe side. The last partition to finish also emits the unpaired build rows.
    pub async fn join(
        &self,
        context: &Arc<JoinContext>,
        mut right: SendableRecordBatchStream,
        sender: &mut BatchSender,
    ) -> Result<()> {
        if context.join.probe_is_unbounded {
            while let Some(batch) = right.try_next().await? {
                self.join_bounded(context, stream_of(&right.schema(), vec![batch]), sender).await?;
                sender.flush().await?;
            }
        } else {
            self.join_bounded(context, right, sender).await?;
        }
        match self.matched_left.as_ref().and_then(SharedMatchedRows::finish_partition) {
            Some(matched) => send_all_unpaired(context, Side::Left, self.left.read_all(), &matched, sender).await,
            None => Ok(()),
        }
    }

    async fn spill_probe_side(&self, context: &JoinContext, right: SendableRecordBatchStream) -> Result<SpilledSide> {
        // The right side is partitioned where the left files start. That also suits a left side that came sorted, whose
        // first chunk gave poor boundaries.
        let left_boxes = self.left.files.iter().map(|file| &file.bounding_box);
        let boundaries = self.partitioner.right_boundaries(left_boxes, max_buckets(&context.budget, Side::Right));
        let first_and_rest = Chunk::read(context, Side::Right, right, context.budget.build_memory(1)).await?;
        SpilledSide::write(context, Side::Right, &self.partitioner, &boundaries, first_and_rest, self.left.most_rows())
            .await
    }

    /// Spills all of `right`, and returns a stream for each of its files.
    pub async fn partition_probe_side(
        &self,
        context: &JoinContext,
        right: SendableRecordBatchStream,
    ) -> Result<Vec<SendableRecordBatchStream>> {
        let right = self.spill_probe_side(context, right).await?;
        Ok(right.files.iter().map(|file| right.read(&[file])).collect())
    }

    /// The key by which each row of a right batch is partitioned, unless that raises an error.
    pub fn partitioning_keys(&self, right: &RecordBatch) -> Option<ScalarBuffer<Key>> {
        Some(self.partitioner.keys(Side::Right, right)?.columns.swap_remove(self.partitioner.axis(Side::Right)))
    }

    /// The most right rows that [`Self::candidates`] should be asked about at once.
    pub fn most_probes(&self) -> usize {
        self.top_k.as_ref().map_or(usize::MAX, |top_k| top_k.most_probes(&self.left))
    }

    /// A stream of left rows that includes all that the rows of a `right` batch need.
    pub async fn candidates(
        &self,
        context: &Arc<JoinContext>,
        right: &RecordBatch,
    ) -> Result<SendableRecordBatchStream> {
        let everywhere = || BoundingBox::full(self.partitioner.columns(Side::Right));
        let right = &self.partitioner.keys(Side::Right, right).map_or_else(everywhere, |keys| BoundingBox::of(&keys));
        if let Some(top_k) = &self.top_k {
            return top_k.candidates(context, &self.partitioner, &self.left, right).await;
        }
        let files =
            Vec::from_iter(self.left.files.iter().filter(|file| self.partitioner.can_match(&file.bounding_box, right)));
        context.metrics().skipped_file_pairs.add(self.left.files.len() - files.len());
        Ok(self.left.read(&files))
    }

    /// Spills all of `right`, which must end, and joins it.
    async fn join_bounded(
        &self,
        context: &Arc<JoinContext>,
        right: SendableRecordBatchStream,
        sender: &mut BatchSender,
    ) -> Result<()> {
        let participant = self.for_grid.enter();
        let right = self.spill_probe_side(context, right).await?;
        if let Some(top_k) = &self.top_k {
            return top_k.join(context, &self.partitioner, [&self.left, &right], sender).await;
        }

        // A grid partitions the whole left side again, so it should run once and not in each partition. A partition
        // that wants one hands off its right rows, and the last partition to leave gets them all. Rows whose batches
        // might not concatenate with another partition's are joined where they are.
        let grid = self.plan_grid(context, &right).await?;
        let handed_off = if grid.is_some() && can_always_concat(&context.join.inputs.right) {
            participant.leave(Some(right))
        } else {
            let handed_off = participant.leave(None);
            self.join_spilled_side(context, &right, grid, sender).await?;
            handed_off
        };
        // This is empty except in the last partition, which plans again for all the rows together.
        let Some(right) = handed_off.into_iter().reduce(SpilledSide::chain) else { return Ok(()) };
        let grid = self.plan_grid(context, &right).await?;
        self.join_spilled_side(context, &right, grid, sender).await
    }

    /// `None` unless this is a fused aggregate that a grid can compute, and faster than a join file by file.
    async fn plan_grid(&self, context: &JoinContext, right: &SpilledSide) -> Result<Option<AggregatedSide>> {
        let Some(aggregate) = context.join.mode.aggregate() else { return Ok(None) };
        if !self.grid_pays(context.join.condition.disjuncts(KeyUse::Exact), context.budget.sharing, right) {
            return Ok(None);
        }
        let inputs = Sides { left: GridInput::from(self.left.all_files()), right: GridInput::from(right.all_files()) };
        side_to_aggregate(
            &context.join,
            aggregate,
            &self.partitioner,
            &inputs,
            self.chunk_rows * context.budget.sharing,
        )
        .await
    }

    /// Whether a grid reads fewer rows than a join file by file. A grid reads both sides once for each dimension, and
    /// once for its cells.
    fn grid_pays(&self, disjuncts: &[Arc<Disjunct>], sharing: usize, right: &SpilledSide) -> bool {
        let joined_rows = |file: &SpilledFile| {
            let partners: usize = self.partners(file, right).map(|partner| partner.rows.len()).sum();
            // The partners are read once for each chunk of the file. `chunk_rows` includes a margin, so a file that is
            // up to a quarter larger counts as one chunk.
            partners * file.rows.len().div_ceil(self.chunk_rows * 5 / 4)
        };
        let by_files = disjuncts.len() * self.left.files.iter().map(joined_rows).sum::<usize>();
        let passes: usize =
            disjuncts.iter().map(|disjunct| disjunct.inequalities.len() + disjunct.residuals.len() + 1).sum();
        by_files > passes * (self.left.rows() / sharing + right.rows())
    }

    /// Joins `right` by a grid if one is planned, and otherwise file by file.
    async fn join_spilled_side(
        &self,
        context: &Arc<JoinContext>,
        right: &SpilledSide,
        grid: Option<AggregatedSide>,
        sender: &mut BatchSender,
    ) -> Result<()> {
        let (Some(aggregate), Some(aggregated)) = (context.join.mode.aggregate(), grid) else {
            return self.join_files(context, right, sender).await;
        };
        let spilled = Sides { left: &self.left, right };
        let inputs = Sides::from_fn(|side| {
            let input = GridInput::from(spilled[side].all_files());
            if context.join.unpaired_rows(side).is_some() { input.map(numbered) } else { input }
        });
        let Some(matched) = aggregate_by_grid(context, aggregate, aggregated, &inputs, sender).await? else {
            return Ok(());
        };
        // A fused aggregate is never over a full join, so `matched` is about the one side that is preserved.
        match &self.matched_left {
            Some(matched_left) => matched_left.add_rows(matched.set_indices()),
            None => send_all_unpaired(context, Side::Right, right.read_all(), &matched, sender).await?,
        }
        Ok(())
    }

    /// The files of `right` that can match a left `file`.
    fn partners<'a>(&self, file: &SpilledFile, right: &'a SpilledSide) -> impl Iterator<Item = &'a SpilledFile> {
        right.files.iter().filter(|other| self.partitioner.can_match(&file.bounding_box, &other.bounding_box))
    }

    /// Joins each left file with its partners, and then emits the unpaired right rows.
    async fn join_files(
        &self,
        context: &Arc<JoinContext>,
        right: &SpilledSide,
        sender: &mut BatchSender,
    ) -> Result<()> {
        let memory = context.budget.probe_memory();
        let mut matched = context.join.unpaired_rows(Side::Right).map(|_| MatchedRows::new(right.rows()));
        memory.try_grow(matched.as_ref().map_or(0, |_| right.rows() / u8::BITS as usize));
        for file in &self.left.files {
            let partners = Vec::from_iter(self.partners(file, right));
            context.metrics().skipped_file_pairs.add(right.files.len() - partners.len());
            if partners.is_empty() {
                continue;
            }
            let report = |MatchFlags { side, first_row, marks, .. }: MatchFlags| match side {
                Side::Left => self
                    .matched_left
                    .iter()
                    .for_each(|matched_left| matched_left.add(file.rows.start + first_row, marks)),
                Side::Right => matched.iter_mut().for_each(|matched| add_marks(matched, &partners, first_row, marks)),
            };
            // A file of one repeated key, or of wide rows, may take several chunks.
            let read_chunk = |rows| Chunk::read(context, Side::Left, rows, context.budget.build_memory(1));
            join_in_chunks(context, self.left.read(&[file]), read_chunk, || right.read(&partners), report, sender)
                .await?;
        }
        match matched {
            Some(mut matched) => {
                send_all_unpaired(context, Side::Right, right.read_all(), &matched.finish(), sender).await
            }
            None => Ok(()),
        }
    }
}

/// Records `marks` in `matched`, which covers a whole side. They start at `first_row` of `files`, read end to end.
fn add_marks(matched: &mut MatchedRows, files: &[&SpilledFile], first_row: usize, marks: &[bool]) {
    let mut file_start = 0;
    for file in files {
        let (start, end) = (first_row.max(file_start), (first_row + marks.len()).min(file_start + file.rows.len()));
        if start < end {
            matched.add(file.rows.start + start - file_start, &marks[start - first_row..end - first_row]);
        }
        file_start += file.rows.len();
    }
}
