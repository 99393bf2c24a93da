//! Joins inputs that do not fit in memory: Prefap's steps again, with files for buckets.
//!
//! Both sides are cut on shared boundaries and written in pieces, each with its min and
//! max. Every left piece is then loaded and joined with the right pieces that can match it.
//! Where those are too many, a fused aggregate goes by a [grid](super::grid) instead.

use std::sync::Arc;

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
use crate::condition::decomposed::KeyUse;
use crate::condition::disjunct::Disjunct;
use crate::operators::batches::sender::BatchSender;
use crate::operators::batches::source::stream_of;
use crate::operators::join::context::JoinContext;
use crate::operators::join::emit::marks::{MatchedRows, SharedMatches};
use crate::operators::join::emit::per_row::send_all_unpaired;
use crate::operators::join::probe::driver::{MatchFlags, join_in_chunks};
use crate::operators::join::read::chunk::Chunk;
use crate::operators::partitions::handoff::Handoff;
use crate::output::kernels::batches_always_merge;
use crate::side::{Side, Sides};

/// For an input of unknown size.
const USUAL_BUCKETS: usize = 32;
/// Writing fewer rows at once would cost more than finer pieces save.
const MIN_WRITE_ROWS: usize = 16;

/// A left side on disk.
pub struct SpilledJoin {
    partitioner: RangePartitioner,
    left: SpilledSide,
    matches: Option<SharedMatches>,
    top_k: Option<SpilledTopK>,
    /// The left rows that a partition can index at a time.
    chunk_rows: usize,
    /// A grid partitions the left side again, so one partition runs it for the right rows of all.
    for_grid: Handoff<SpilledSide>,
}

impl SpilledJoin {
    pub async fn new(
        context: &JoinContext,
        left: SendableRecordBatchStream,
        expected_rows: Option<usize>,
    ) -> Result<Self> {
        let (first, rest) =
            Chunk::read(context, Side::Left, left, context.budget.build_memory(context.budget.sharing)).await?;
        // Each partition that shares this side will load its pieces into its own part of the memory.
        let file_rows = (first.rows / context.budget.sharing * 7 / 8).max(1);
        let buckets = expected_rows.map_or(USUAL_BUCKETS, |rows| rows.max(first.rows).div_ceil(file_rows) * 9 / 8 + 1);
        let buckets = buckets.min(first.rows / MIN_WRITE_ROWS).clamp(2, max_buckets(&context.budget, Side::Left));

        let (partitioner, boundaries) = RangePartitioner::fit(&context.join, &first, buckets)?;
        let left = SpilledSide::write(context, Side::Left, &partitioner, &boundaries, (first, rest), file_rows).await?;
        let matches =
            context.join.unpaired_rows(Side::Left).map(|_| SharedMatches::new(left.rows(), context.budget.sharing));
        let top_k = SpilledTopK::new(context, &left);
        Ok(Self { partitioner, left, matches, top_k, chunk_rows: file_rows, for_grid: Handoff::default() })
    }

    /// Joins one partition of the right side.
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
        match self.matches.as_ref().and_then(SharedMatches::finish_partition) {
            Some(matched) => send_all_unpaired(context, Side::Left, self.left.read_all(), &matched, sender).await,
            None => Ok(()),
        }
    }

    async fn join_bounded(
        &self,
        context: &Arc<JoinContext>,
        right: SendableRecordBatchStream,
        sender: &mut BatchSender,
    ) -> Result<()> {
        let participant = self.for_grid.enter();
        // The left pieces' own boundaries fit them also if the left side came sorted, unlike its first rows.
        let boundaries = self.partitioner.right_boundaries(
            self.left.files.iter().map(|file| &file.bounding_box),
            max_buckets(&context.budget, Side::Right),
        );
        let first = Chunk::read(context, Side::Right, right, context.budget.build_memory(1)).await?;
        let right =
            SpilledSide::write(context, Side::Right, &self.partitioner, &boundaries, first, self.left.most_rows())
                .await?;
        if let Some(top_k) = &self.top_k {
            return top_k.join(context, &self.partitioner, [&self.left, &right], sender).await;
        }

        let grid = self.plan_grid(context, &right).await?;
        let handed_off = if grid.is_some() && batches_always_merge(&context.join.inputs.right) {
            participant.leave(Some(right))
        } else {
            let handed_off = participant.leave(None);
            self.join_spilled_side(context, &right, grid, sender).await?;
            handed_off
        };
        let Some(right) = handed_off.into_iter().reduce(SpilledSide::chain) else { return Ok(()) };
        let grid = self.plan_grid(context, &right).await?;
        self.join_spilled_side(context, &right, grid, sender).await
    }

    /// `None` unless this is a fused aggregate that a grid can compute, and faster than piece by piece.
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

    /// Compares the rows that either way reads. A grid reads both sides for each dimension and once for its cells.
    fn grid_pays(&self, searches: &[Arc<Disjunct>], sharing: usize, right: &SpilledSide) -> bool {
        let joined_rows = |file: &SpilledFile| {
            let partners: usize = self.partners(file, right).map(|partner| partner.rows.len()).sum();
            partners * file.rows.len().div_ceil(self.chunk_rows * 5 / 4)
        };
        let by_files = searches.len() * self.left.files.iter().map(joined_rows).sum::<usize>();
        let passes: usize = searches.iter().map(|search| search.inequalities.len() + search.residuals.len() + 1).sum();
        by_files > passes * (self.left.rows() / sharing + right.rows())
    }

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
        let stores = Sides { left: &self.left, right };
        let inputs = Sides::from_fn(|side| {
            let input = GridInput::from(stores[side].all_files());
            if context.join.unpaired_rows(side).is_some() { input.map(numbered) } else { input }
        });
        let Some(matched) = aggregate_by_grid(context, aggregate, aggregated, &inputs, sender).await? else {
            return Ok(());
        };
        match &self.matches {
            Some(matches) => matches.add_rows(matched.set_indices()),
            None => send_all_unpaired(context, Side::Right, right.read_all(), &matched, sender).await?,
        }
        Ok(())
    }

    /// The pieces of `right` that can match a left `file`.
    fn partners<'a>(&self, file: &SpilledFile, right: &'a SpilledSide) -> impl Iterator<Item = &'a SpilledFile> {
        right.files.iter().filter(|other| self.partitioner.can_match(&file.bounding_box, &other.bounding_box))
    }

    async fn join_files(
        &self,
        context: &Arc<JoinContext>,
        right: &SpilledSide,
        sender: &mut BatchSender,
    ) -> Result<()> {
        let memory = context.budget.probe_memory();
        let mut matched = context.join.unpaired_rows(Side::Right).map(|_| MatchedRows::new(right.rows()));
        memory.try_grow(matched.as_ref().map_or(0, |_| right.rows() / 8));
        for file in &self.left.files {
            let partners = Vec::from_iter(self.partners(file, right));
            context.metrics().skipped_piece_pairs.add(right.files.len() - partners.len());
            if partners.is_empty() {
                continue;
            }
            let report = |MatchFlags { side, first_row, marks, .. }: MatchFlags| match side {
                Side::Left => self.matches.iter().for_each(|matches| matches.add(file.rows.start + first_row, marks)),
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
