//! One side of the join on disk, in pieces.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{RecordBatch, UInt32Array};
use arrow::compute::{concat_batches, take_record_batch};
use datafusion::common::Result;
use datafusion::execution::{SendableRecordBatchStream, SpillFile};
use datafusion::physical_plan::SpillManager;

use super::router::Router;
use crate::algorithm::Key;
use crate::algorithm::cut::counting::{CUT_ROWS, Cut};
use crate::algorithm::filter::directory::{Directory, LOOKUPS};
use crate::algorithm::filter::effort::Effort;
use crate::algorithm::parallel::jobs::into_jobs;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::prefilter::Extent;
use crate::operators::batches::pacer::Pacer;
use crate::operators::join::context::JoinContext;
use crate::operators::join::read::load::Load;
use crate::operators::resources::metrics::Phase;
use crate::operators::resources::spill_files::{SpillFiles, no_space, spill_manager};
use crate::output::kernels::detach_all;
use crate::side::Side;

/// Every piece keeps a file open, so the partitions that write one side share a budget of them.
pub fn max_buckets(context: &JoinContext, side: Side) -> usize {
    let writers = if side == Side::Left { context.partitions / context.sharing } else { context.partitions };
    (256 / writers).clamp(4, 128)
}

pub struct Piece {
    file: Arc<dyn SpillFile>,
    /// The numbers of its rows, counting through all pieces in order.
    pub rows: Range<usize>,
    /// Of the router's keys.
    pub extent: Extent,
}

pub struct Store {
    manager: SpillManager,
    pub pieces: Vec<Piece>,
}

/// The rows of one load that fall between two boundaries.
#[derive(Clone)]
struct BucketRows {
    slices: Vec<RecordBatch>,
    extent: Extent,
}

impl Store {
    /// Writes a load of rows and the rest of their input, one memory load at a time.
    /// No file is ended for its size before it has `piece_rows` rows.
    pub async fn write(
        context: &JoinContext,
        side: Side,
        router: &Router,
        boundaries: &[Key],
        (mut load, mut rest): (Load, Option<SendableRecordBatchStream>),
        piece_rows: usize,
    ) -> Result<Self> {
        let manager = spill_manager(&context.task, &context.metrics.spill, Arc::clone(&context.inputs[side]));
        let mut store = Self { manager, pieces: Vec::new() };
        let mut open: Vec<_> = (0..=boundaries.len()).map(|_| None).collect();
        let directory = Directory::new(boundaries.to_vec(), &[0, boundaries.len() as u32], &Threads::new(1))?;
        let (mut pacer, mut total) = (Pacer::default(), 0);
        loop {
            let mut buckets =
                vec![BucketRows { slices: Vec::new(), extent: Extent::empty(router.columns(side)) }; open.len()];
            for batch in std::mem::take(&mut load.batches) {
                context.metrics.time(Phase::Cut, || route(router, side, &directory, batch, &mut buckets))?;
                pacer.yield_if_due().await;
            }
            // A file ends at a share of all rows so far. Sorted input, which all goes to one
            // bucket, so gets narrow pieces, and their number grows only with the logarithm.
            total += load.rows;
            let full_rows = piece_rows.max(total * 4 / max_buckets(context, side));

            for (slot, BucketRows { slices, extent }) in open.iter_mut().zip(buckets) {
                let (mut file, mut rows, extent) = match slot.take() {
                    Some((file, rows, earlier)) => (file, rows, extent.union(&earlier)),
                    None if slices.is_empty() => continue,
                    None => (store.manager.create_in_progress_file("PrefapJoin").map_err(no_space)?, 0, extent),
                };
                for slices in into_jobs(slices, RecordBatch::num_rows, context.batch_size()) {
                    let batch = context.metrics.time(Phase::Cut, || concatenate(&slices))?;
                    file.append_batch(&batch).map_err(no_space)?;
                    rows += batch.num_rows();
                    pacer.yield_if_due().await;
                }
                if rest.is_some() && rows < full_rows {
                    *slot = Some((file, rows, extent));
                } else if let Some(file) = file.finish().map_err(no_space)? {
                    store.pieces.push(Piece { file, rows: store.rows()..store.rows() + rows, extent });
                }
            }

            let Some(input) = rest else { return Ok(store) };
            (load, rest) = Load::read(context, side, input, load.memory).await?;
        }
    }

    pub fn rows(&self) -> usize {
        self.pieces.last().map_or(0, |piece| piece.rows.end)
    }

    /// The rows of the largest piece.
    pub fn most_rows(&self) -> usize {
        self.pieces.iter().map(|piece| piece.rows.len()).max().unwrap_or(1)
    }

    /// The same with the pieces of `other` after its own.
    pub fn chain(mut self, other: Self) -> Self {
        for piece in other.pieces {
            self.pieces.push(Piece { rows: self.rows()..self.rows() + piece.rows.len(), ..piece });
        }
        self
    }

    pub fn all_files(&self) -> SpillFiles {
        self.files(&Vec::from_iter(&self.pieces))
    }

    pub fn read_all(&self) -> SendableRecordBatchStream {
        self.all_files().read()
    }

    /// The rows of `pieces`, one after another.
    pub fn read(&self, pieces: &[&Piece]) -> SendableRecordBatchStream {
        self.files(pieces).read()
    }

    fn files(&self, pieces: &[&Piece]) -> SpillFiles {
        SpillFiles {
            manager: self.manager.clone(),
            files: pieces.iter().map(|piece| Arc::clone(&piece.file)).collect(),
            rows: pieces.iter().map(|piece| piece.rows.len()).sum(),
        }
    }
}

/// Puts the rows of `batch` in bucket order while it is in the cache, and gives each bucket its slice.
fn route(
    router: &Router,
    side: Side,
    boundaries: &Directory,
    batch: RecordBatch,
    buckets: &mut [BucketRows],
) -> Result<()> {
    let Some(keys) = router.keys(side, &batch) else {
        buckets[0].slices.push(batch);
        buckets[0].extent = Extent::full(router.columns(side));
        return Ok(());
    };
    for first in (0..keys.rows).step_by(CUT_ROWS) {
        let own = first..keys.rows.min(first + CUT_ROWS);
        let lookups = keys.columns[router.axis(side)][own.clone()].chunks(LOOKUPS);
        let found = lookups.flat_map(|keys| boundaries.locate_all(None, keys, &mut Effort::default()));
        let order = Cut::new(found.map(|bucket| bucket as u16).collect(), buckets.len());
        let rows = UInt32Array::from(order.rows());
        let batch = take_record_batch(&batch.slice(first, own.len()), &rows)?;
        let keys = keys.slice(own).take(rows.values());
        for (bucket, rows) in buckets.iter_mut().zip(order.buckets()).filter(|(_, rows)| !rows.is_empty()) {
            bucket.slices.push(batch.slice(rows.start, rows.len()));
            bucket.extent = Extent::of(&keys.slice(rows)).union(&bucket.extent);
        }
    }
    Ok(())
}

/// One or more slices as a batch that shares little with them.
fn concatenate(slices: &[RecordBatch]) -> Result<RecordBatch> {
    Ok(detach_all(concat_batches(slices[0].schema_ref(), slices)?)?)
}
