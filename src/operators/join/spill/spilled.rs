//! Joins inputs that do not fit in memory: Prefap's steps again, with files for buckets.
//!
//! Both sides are cut on shared boundaries and written in pieces, each with its min and
//! max. Every left piece is then loaded and joined with the right pieces that can match it.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;
use futures::TryStreamExt;

use super::best_pieces::BestPieces;
use super::router::Router;
use super::store::{Piece, Store, max_buckets};
use crate::operators::batches::outlet::Outlet;
use crate::operators::batches::source::stream_of;
use crate::operators::join::build::build_side::BuildSide;
use crate::operators::join::context::JoinContext;
use crate::operators::join::emit::marks::{MatchedRows, SharedMatches};
use crate::operators::join::probe::load_joiner::{Joined, LoadJoiner};
use crate::operators::join::read::load::Load;
use crate::operators::join::read::right::RightReader;
use crate::side::Side;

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
        Ok(Self { router, best: BestPieces::new(context, &left), left, matches })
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
        // The left pieces' own boundaries fit them also if the left side came sorted, unlike its first rows.
        let boundaries = self
            .router
            .right_boundaries(self.left.pieces.iter().map(|piece| &piece.extent), max_buckets(context, Side::Right));
        let first = Load::read(context, Side::Right, right, context.build_memory(1)).await?;
        let right = Store::write(context, Side::Right, &self.router, &boundaries, first, self.left.most_rows()).await?;
        if let Some(best) = &self.best {
            return best.join(context, &self.router, [&self.left, &right], outlet).await;
        }

        let memory = context.right_memory();
        let mut matched = context.leftovers(Side::Right).map(|_| MatchedRows::new(right.rows()));
        memory.try_grow(matched.as_ref().map_or(0, |_| right.rows() / 8));
        for piece in &self.left.pieces {
            let partners: Vec<&Piece> =
                right.pieces.iter().filter(|other| self.router.can_match(&piece.extent, &other.extent)).collect();
            context.metrics.skipped_piece_pairs.add(right.pieces.len() - partners.len());
            let (mut unread, mut first_row) =
                ((!partners.is_empty()).then(|| self.left.read(&[piece])), piece.rows.start);
            // A piece of one repeated key, or of wide rows, may take several loads.
            while let Some(batches) = unread {
                let (load, rest) = Load::read(context, Side::Left, batches, context.build_memory(1)).await?;
                let rows = load.rows;
                if rows > 0 {
                    let build = BuildSide::new(context, load, 1).await?;
                    let left_marks = join_load(context, build, &right, &partners, matched.as_mut(), outlet).await?;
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
