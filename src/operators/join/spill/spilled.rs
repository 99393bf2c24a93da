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

use super::best_pieces::BestPieces;
use super::grid::applicability::{AggregatedSide, side_to_aggregate};
use super::grid::grid_input::GridInput;
use super::grid::grid_join::aggregate_by_grid;
use super::router::Router;
use super::row_numbers::numbered;
use super::store::{Piece, Store, max_buckets};
use crate::condition::alternative::Alternative;
use crate::condition::parts::Care;
use crate::operators::batches::outlet::Outlet;
use crate::operators::batches::source::stream_of;
use crate::operators::join::build::build_side::BuildSide;
use crate::operators::join::context::JoinContext;
use crate::operators::join::emit::marks::{MatchedRows, SharedMatches};
use crate::operators::join::probe::load_joiner::{Joined, LoadJoiner};
use crate::operators::join::read::load::Load;
use crate::operators::join::read::right::RightReader;
use crate::operators::partitions::handoff::Handoff;
use crate::output::kernels::batches_always_merge;
use crate::side::{Side, Sides};

/// For an input of unknown size.
const USUAL_BUCKETS: usize = 32;
/// Writing fewer rows at once would cost more than finer pieces save.
const MIN_WRITE_ROWS: usize = 16;

/// A left side on disk.
pub struct SpilledJoin {
    router: Router,
    left: Store,
    matches: Option<SharedMatches>,
    best: Option<BestPieces>,
    /// The left rows that a partition can index at a time.
    load_rows: usize,
    /// A grid partitions the left side again, so one partition runs it for the right rows of all.
    for_grid: Handoff<Store>,
}

impl SpilledJoin {
    pub async fn new(
        context: &JoinContext,
        left: SendableRecordBatchStream,
        expected_rows: Option<usize>,
    ) -> Result<Self> {
        let (first, rest) = Load::read(context, Side::Left, left, context.build_memory(context.sharing)).await?;
        // Each partition that shares this side will load its pieces into its own part of the memory.
        let piece_rows = (first.rows / context.sharing * 7 / 8).max(1);
        let buckets = expected_rows.map_or(USUAL_BUCKETS, |rows| rows.max(first.rows).div_ceil(piece_rows) * 9 / 8 + 1);
        let buckets = buckets.min(first.rows / MIN_WRITE_ROWS).clamp(2, max_buckets(context, Side::Left));

        let (router, boundaries) = Router::fit(context, &first, buckets)?;
        let left = Store::write(context, Side::Left, &router, &boundaries, (first, rest), piece_rows).await?;
        let matches = context.leftovers(Side::Left).map(|_| SharedMatches::new(left.rows(), context.sharing));
        let best = BestPieces::new(context, &left);
        Ok(Self { router, left, matches, best, load_rows: piece_rows, for_grid: Handoff::default() })
    }

    /// Joins one partition of the right side.
    pub async fn join(
        &self,
        context: &Arc<JoinContext>,
        mut right: SendableRecordBatchStream,
        outlet: &mut Outlet,
    ) -> Result<()> {
        if context.endless {
            while let Some(batch) = right.try_next().await? {
                self.join_bounded(context, stream_of(&right.schema(), vec![batch]), outlet).await?;
                outlet.flush().await?;
            }
        } else {
            self.join_bounded(context, right, outlet).await?;
        }
        match self.matches.as_ref().and_then(SharedMatches::finish_partition) {
            Some(matched) => context.send_all_leftovers(Side::Left, self.left.read_all(), &matched, outlet).await,
            None => Ok(()),
        }
    }

    async fn join_bounded(
        &self,
        context: &Arc<JoinContext>,
        right: SendableRecordBatchStream,
        outlet: &mut Outlet,
    ) -> Result<()> {
        let participant = self.for_grid.enter();
        // The left pieces' own boundaries fit them also if the left side came sorted, unlike its first rows.
        let boundaries = self
            .router
            .right_boundaries(self.left.pieces.iter().map(|piece| &piece.extent), max_buckets(context, Side::Right));
        let first = Load::read(context, Side::Right, right, context.build_memory(1)).await?;
        let right = Store::write(context, Side::Right, &self.router, &boundaries, first, self.left.most_rows()).await?;
        if let Some(best) = &self.best {
            return best.join(context, &self.router, [&self.left, &right], outlet).await;
        }

        let grid = self.plan_grid(context, &right).await?;
        let handed_off = if grid.is_some() && batches_always_merge(&context.inputs.right) {
            participant.leave(Some(right))
        } else {
            let handed_off = participant.leave(None);
            self.join_store(context, &right, grid, outlet).await?;
            handed_off
        };
        let Some(right) = handed_off.into_iter().reduce(Store::chain) else { return Ok(()) };
        let grid = self.plan_grid(context, &right).await?;
        self.join_store(context, &right, grid, outlet).await
    }

    /// `None` unless this is a fused aggregate that a grid can compute, and faster than piece by piece.
    async fn plan_grid(&self, context: &JoinContext, right: &Store) -> Result<Option<AggregatedSide>> {
        let Some(aggregate) = &context.aggregate else { return Ok(None) };
        if !self.grid_pays(context.condition.alternatives(Care::Trusting), context.sharing, right) {
            return Ok(None);
        }
        let inputs = Sides { left: GridInput::from(self.left.all_files()), right: GridInput::from(right.all_files()) };
        side_to_aggregate(context, aggregate, &self.router, &inputs, self.load_rows * context.sharing).await
    }

    /// Compares the rows that either way reads. A grid reads both sides for each dimension and once for its cells.
    fn grid_pays(&self, searches: &[Arc<Alternative>], sharing: usize, right: &Store) -> bool {
        let joined_rows = |piece: &Piece| {
            let partners: usize = self.partners(piece, right).map(|partner| partner.rows.len()).sum();
            partners * piece.rows.len().div_ceil(self.load_rows * 5 / 4)
        };
        let by_pieces = searches.len() * self.left.pieces.iter().map(joined_rows).sum::<usize>();
        let passes: usize = searches.iter().map(|search| search.inequalities.len() + search.residuals.len() + 1).sum();
        by_pieces > passes * (self.left.rows() / sharing + right.rows())
    }

    async fn join_store(
        &self,
        context: &Arc<JoinContext>,
        right: &Store,
        grid: Option<AggregatedSide>,
        outlet: &mut Outlet,
    ) -> Result<()> {
        let (Some(aggregate), Some(aggregated)) = (&context.aggregate, grid) else {
            return self.join_pieces(context, right, outlet).await;
        };
        let stores = Sides { left: &self.left, right };
        let inputs = Sides::from_fn(|side| {
            let input = GridInput::from(stores[side].all_files());
            if context.leftovers(side).is_some() { input.map(numbered) } else { input }
        });
        let Some(matched) = aggregate_by_grid(context, aggregate, aggregated, &inputs, outlet).await? else {
            return Ok(());
        };
        match &self.matches {
            Some(matches) => matches.add_rows(matched.set_indices()),
            None => context.send_all_leftovers(Side::Right, right.read_all(), &matched, outlet).await?,
        }
        Ok(())
    }

    /// The pieces of `right` that can match a left `piece`.
    fn partners<'a>(&self, piece: &Piece, right: &'a Store) -> impl Iterator<Item = &'a Piece> {
        right.pieces.iter().filter(|other| self.router.can_match(&piece.extent, &other.extent))
    }

    async fn join_pieces(&self, context: &Arc<JoinContext>, right: &Store, outlet: &mut Outlet) -> Result<()> {
        let memory = context.right_memory();
        let mut matched = context.leftovers(Side::Right).map(|_| MatchedRows::new(right.rows()));
        memory.try_grow(matched.as_ref().map_or(0, |_| right.rows() / 8));
        for piece in &self.left.pieces {
            let partners = Vec::from_iter(self.partners(piece, right));
            context.metrics.skipped_piece_pairs.add(right.pieces.len() - partners.len());
            let (mut unread, mut first_row) =
                ((!partners.is_empty()).then(|| self.left.read(&[piece])), piece.rows.start);
            // A piece of one repeated key, or of wide rows, may take several loads.
            while let Some(batches) = unread {
                let (load, rest) = Load::read(context, Side::Left, batches, context.build_memory(1)).await?;
                let rows = load.rows;
                if rows > 0 {
                    let build = BuildSide::new(context, load, 1).await?;
                    let left_marks = join_load(context, build, right, &partners, matched.as_mut(), outlet).await?;
                    self.matches.iter().for_each(|matches| matches.add(first_row, &left_marks));
                }
                (unread, first_row) = (rest, first_row + rows);
            }
        }
        match matched {
            Some(mut matched) => {
                context.send_all_leftovers(Side::Right, right.read_all(), &matched.finish(), outlet).await
            }
            None => Ok(()),
        }
    }
}

/// Joins one load of left rows with the `partners` among the right pieces. Returns the left marks.
async fn join_load(
    context: &Arc<JoinContext>,
    build: BuildSide,
    right: &Store,
    partners: &[&Piece],
    mut matched: Option<&mut MatchedRows>,
    outlet: &mut Outlet,
) -> Result<Vec<bool>> {
    let mut joiner = LoadJoiner::new(Arc::clone(context), Arc::new(build));
    let mut reader = RightReader::new(context, right.read(partners));
    let mut unmarked: VecDeque<Range<usize>> = partners.iter().map(|piece| piece.rows.clone()).collect();
    while let Some(Joined { marks, .. }) = joiner.join_next(&mut reader, outlet).await? {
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
