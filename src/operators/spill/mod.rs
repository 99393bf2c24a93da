//! Joins inputs that do not fit in memory: Prefap's steps again, with files for partitions.
//!
//! Both sides are cut on shared boundaries and written in pieces, each with its min and
//! max. Every left piece is then loaded and joined with the right pieces that can match it.

mod router;
pub mod sorted;
mod store;

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;

use arrow::buffer::BooleanBuffer;
use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;
use futures::{TryStreamExt, stream};

use self::router::Router;
use self::store::{Piece, Store, max_buckets};
use super::execution::build::Build;
use super::execution::collect::Collected;
use super::execution::joiner::{Joined, Joiner};
use super::execution::marks::{MatchedRows, SharedMatches};
use super::execution::task::Task;
use super::execution::window::WindowReader;
use super::support::outlet::Outlet;
use super::support::source::boxed;
use crate::output::side::Side;

/// For an input of unknown size.
const USUAL_BUCKETS: usize = 32;
/// Writing fewer rows at once would cost more than finer pieces save.
const MIN_WRITE_ROWS: usize = 16;

/// A left side on disk.
pub struct Spilled {
    router: Router,
    left: Store,
    matches: Option<SharedMatches>,
}

impl Spilled {
    pub async fn new(task: &Task, left: SendableRecordBatchStream, expected_rows: Option<usize>) -> Result<Self> {
        let (first, rest) = Collected::read(task, Side::Left, left, task.build_memory(task.sharing)).await?;
        // Each partition that shares this side will load its pieces into its own part of the memory.
        let piece_rows = (first.rows / task.sharing * 7 / 8).max(1);
        let buckets = expected_rows.map_or(USUAL_BUCKETS, |rows| rows.max(first.rows).div_ceil(piece_rows) * 9 / 8 + 1);
        let buckets = buckets.min(first.rows / MIN_WRITE_ROWS).clamp(2, max_buckets(task, Side::Left));

        let (router, boundaries) = Router::fit(task, &first, buckets)?;
        let left = Store::write(task, Side::Left, &router, &boundaries, (first, rest), piece_rows).await?;
        let matches = task.leftovers(Side::Left).map(|_| SharedMatches::new(left.rows(), task.sharing));
        Ok(Self { router, left, matches })
    }

    /// Joins one partition of the right side.
    pub async fn join(
        &self,
        task: &Arc<Task>,
        mut right: SendableRecordBatchStream,
        outlet: &mut Outlet,
    ) -> Result<()> {
        if task.endless {
            while let Some(batch) = right.try_next().await? {
                self.join_bounded(task, boxed(right.schema(), stream::iter([Ok(batch)])), outlet).await?;
                outlet.flush().await?;
            }
        } else {
            self.join_bounded(task, right, outlet).await?;
        }
        match self.matches.as_ref().and_then(SharedMatches::finish_partition) {
            Some(matched) => send_leftovers(task, Side::Left, &self.left, &matched, outlet).await,
            None => Ok(()),
        }
    }

    async fn join_bounded(
        &self,
        task: &Arc<Task>,
        right: SendableRecordBatchStream,
        outlet: &mut Outlet,
    ) -> Result<()> {
        // The left pieces' own edges fit them also if the left side came sorted, unlike its first rows.
        let edges =
            self.router.edges(self.left.pieces.iter().map(|piece| &piece.extent), max_buckets(task, Side::Right));
        let first = Collected::read(task, Side::Right, right, task.build_memory(1)).await?;
        let piece_rows = self.left.pieces.iter().map(|piece| piece.rows.len()).max().unwrap_or(1);
        let right = Store::write(task, Side::Right, &self.router, &edges, first, piece_rows).await?;

        let memory = task.window_memory();
        let mut matched = task.leftovers(Side::Right).map(|_| MatchedRows::new(right.rows()));
        memory.try_grow(matched.as_ref().map_or(0, |_| right.rows() / 8));
        for piece in &self.left.pieces {
            let partners: Vec<&Piece> =
                right.pieces.iter().filter(|other| self.router.can_match(&piece.extent, &other.extent)).collect();
            task.metrics.skipped_piece_pairs.add(right.pieces.len() - partners.len());
            let (mut unread, mut first_row) =
                ((!partners.is_empty()).then(|| self.left.read(&[piece])), piece.rows.start);
            // A piece of one repeated key, or of wide rows, may take several loads.
            while let Some(batches) = unread {
                let (load, rest) = Collected::read(task, Side::Left, batches, task.build_memory(1)).await?;
                let rows = load.rows;
                if rows > 0 {
                    let build = Build::new(task, load, Arc::clone(&task.condition), 1).await?;
                    let left_marks = join_load(task, build, &right, &partners, matched.as_mut(), outlet).await?;
                    self.matches.iter().for_each(|matches| matches.add(first_row, &left_marks));
                }
                (unread, first_row) = (rest, first_row + rows);
            }
        }
        match matched {
            Some(mut matched) => send_leftovers(task, Side::Right, &right, &matched.finish(), outlet).await,
            None => Ok(()),
        }
    }
}

/// Joins one load of left rows with the `partners` among the right pieces. Returns the left marks.
async fn join_load(
    task: &Arc<Task>,
    build: Build,
    right: &Store,
    partners: &[&Piece],
    mut matched: Option<&mut MatchedRows>,
    outlet: &mut Outlet,
) -> Result<Vec<bool>> {
    let mut joiner = Joiner::new(Arc::clone(task), Arc::new(build));
    let mut reader = WindowReader::new(task, right.read(partners));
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

async fn send_leftovers(
    task: &Task,
    side: Side,
    store: &Store,
    matched: &BooleanBuffer,
    outlet: &mut Outlet,
) -> Result<()> {
    let (mut batches, mut first_row) = (store.read(&Vec::from_iter(&store.pieces)), 0);
    while let Some(batch) = batches.try_next().await? {
        task.send_leftovers(side, &batch, &matched.slice(first_row, batch.num_rows()), outlet).await?;
        first_row += batch.num_rows();
    }
    Ok(())
}
