//! Joins inputs that do not fit in memory: Prefap's steps again, with files for buckets.
//!
//! Both sides are cut on shared boundaries and written in pieces, each with its min and
//! max. Every left piece is then loaded and joined with the right pieces that can match it.
//! Where those are too many, a fused aggregate goes by a [grid](super::grid) instead.

use std::collections::VecDeque;
use std::ops::Range;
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
use crate::operators::join::build::build_side::BuildSide;
use crate::operators::join::context::JoinContext;
use crate::operators::join::emit::marks::{MatchedRows, SharedMatches};
use crate::operators::join::probe::chunk_joiner::{ChunkJoiner, Joined};
use crate::operators::join::read::chunk::Chunk;
use crate::operators::join::read::probe_reader::ProbeReader;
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
        let (first, rest) = Chunk::read(context, Side::Left, left, context.build_memory(context.sharing)).await?;
        // Each partition that shares this side will load its pieces into its own part of the memory.
        let file_rows = (first.rows / context.sharing * 7 / 8).max(1);
        let buckets = expected_rows.map_or(USUAL_BUCKETS, |rows| rows.max(first.rows).div_ceil(file_rows) * 9 / 8 + 1);
        let buckets = buckets.min(first.rows / MIN_WRITE_ROWS).clamp(2, max_buckets(context, Side::Left));

        let (partitioner, boundaries) = RangePartitioner::fit(context, &first, buckets)?;
        let left = SpilledSide::write(context, Side::Left, &partitioner, &boundaries, (first, rest), file_rows).await?;
        let matches = context.unpaired_rows(Side::Left).map(|_| SharedMatches::new(left.rows(), context.sharing));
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
        if context.probe_is_unbounded {
            while let Some(batch) = right.try_next().await? {
                self.join_bounded(context, stream_of(&right.schema(), vec![batch]), sender).await?;
                sender.flush().await?;
            }
        } else {
            self.join_bounded(context, right, sender).await?;
        }
        match self.matches.as_ref().and_then(SharedMatches::finish_partition) {
            Some(matched) => context.send_all_unpaired(Side::Left, self.left.read_all(), &matched, sender).await,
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
        let boundaries = self
            .partitioner
            .right_boundaries(self.left.files.iter().map(|file| &file.bounding_box), max_buckets(context, Side::Right));
        let first = Chunk::read(context, Side::Right, right, context.build_memory(1)).await?;
        let right =
            SpilledSide::write(context, Side::Right, &self.partitioner, &boundaries, first, self.left.most_rows())
                .await?;
        if let Some(top_k) = &self.top_k {
            return top_k.join(context, &self.partitioner, [&self.left, &right], sender).await;
        }

        let grid = self.plan_grid(context, &right).await?;
        let handed_off = if grid.is_some() && batches_always_merge(&context.inputs.right) {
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
        let Some(aggregate) = &context.aggregate else { return Ok(None) };
        if !self.grid_pays(context.condition.disjuncts(KeyUse::Exact), context.sharing, right) {
            return Ok(None);
        }
        let inputs = Sides { left: GridInput::from(self.left.all_files()), right: GridInput::from(right.all_files()) };
        side_to_aggregate(context, aggregate, &self.partitioner, &inputs, self.chunk_rows * context.sharing).await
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
        let (Some(aggregate), Some(aggregated)) = (&context.aggregate, grid) else {
            return self.join_files(context, right, sender).await;
        };
        let stores = Sides { left: &self.left, right };
        let inputs = Sides::from_fn(|side| {
            let input = GridInput::from(stores[side].all_files());
            if context.unpaired_rows(side).is_some() { input.map(numbered) } else { input }
        });
        let Some(matched) = aggregate_by_grid(context, aggregate, aggregated, &inputs, sender).await? else {
            return Ok(());
        };
        match &self.matches {
            Some(matches) => matches.add_rows(matched.set_indices()),
            None => context.send_all_unpaired(Side::Right, right.read_all(), &matched, sender).await?,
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
        let memory = context.probe_memory();
        let mut matched = context.unpaired_rows(Side::Right).map(|_| MatchedRows::new(right.rows()));
        memory.try_grow(matched.as_ref().map_or(0, |_| right.rows() / 8));
        for file in &self.left.files {
            let partners = Vec::from_iter(self.partners(file, right));
            context.metrics.skipped_piece_pairs.add(right.files.len() - partners.len());
            let (mut unread, mut first_row) =
                ((!partners.is_empty()).then(|| self.left.read(&[file])), file.rows.start);
            // A piece of one repeated key, or of wide rows, may take several loads.
            while let Some(batches) = unread {
                let (chunk, rest) = Chunk::read(context, Side::Left, batches, context.build_memory(1)).await?;
                let rows = chunk.rows;
                if rows > 0 {
                    let build = BuildSide::new(context, chunk, 1).await?;
                    let left_marks = join_chunk(context, build, right, &partners, matched.as_mut(), sender).await?;
                    self.matches.iter().for_each(|matches| matches.add(first_row, &left_marks));
                }
                (unread, first_row) = (rest, first_row + rows);
            }
        }
        match matched {
            Some(mut matched) => {
                context.send_all_unpaired(Side::Right, right.read_all(), &matched.finish(), sender).await
            }
            None => Ok(()),
        }
    }
}

/// Joins one load of left rows with the `partners` among the right pieces. Returns the left marks.
async fn join_chunk(
    context: &Arc<JoinContext>,
    build: BuildSide,
    right: &SpilledSide,
    partners: &[&SpilledFile],
    mut matched: Option<&mut MatchedRows>,
    sender: &mut BatchSender,
) -> Result<Vec<bool>> {
    let mut joiner = ChunkJoiner::new(Arc::clone(context), Arc::new(build));
    let mut reader = ProbeReader::new(context, right.read(partners));
    let mut unmarked: VecDeque<Range<usize>> = partners.iter().map(|file| file.rows.clone()).collect();
    while let Some(Joined { marks, .. }) = joiner.join_next(&mut reader, sender).await? {
        let mut marks = &marks[..];
        while let (Some(matched), Some(rows), false) = (&mut matched, unmarked.front_mut(), marks.is_empty()) {
            let own;
            (own, marks) = marks.split_at(marks.len().min(rows.len()));
            matched.add(rows.start, own);
            rows.start += own.len();
            unmarked.pop_front_if(|rows| rows.start == rows.end);
        }
    }
    Ok(joiner.finish().await)
}
