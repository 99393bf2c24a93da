//! One side of the join on disk, in pieces.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{RecordBatch, UInt32Array};
use arrow::compute::{concat_batches, take_record_batch};
use datafusion::common::{DataFusionError, Result, resources_datafusion_err};
use datafusion::execution::{SendableRecordBatchStream, SpillFile};
use datafusion::physical_plan::SpillManager;
use futures::{StreamExt, TryStreamExt, stream};

use super::router::Router;
use crate::algorithm::Key;
use crate::algorithm::directory::{Directory, LOOKUPS};
use crate::algorithm::matches::Effort;
use crate::algorithm::partition::into_jobs;
use crate::algorithm::prefilter::Extent;
use crate::algorithm::workers::Workers;
use crate::operators::execution::collect::Collected;
use crate::operators::execution::task::Task;
use crate::operators::support::metrics::Phase;
use crate::operators::support::outlet::Pacer;
use crate::operators::support::source::boxed;
use crate::output::columns::detach;
use crate::output::side::Side;

/// Every piece keeps a file open, so the partitions that write one side share a budget of them.
pub fn max_buckets(task: &Task, side: Side) -> usize {
    let writers = if side == Side::Left { task.partitions / task.sharing } else { task.partitions };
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
struct Bucket {
    slices: Vec<RecordBatch>,
    extent: Extent,
}

impl Store {
    /// Writes a load of rows and the rest of their input, one memory load at a time.
    /// No file is ended for its size before it has `piece_rows` rows.
    pub async fn write(
        task: &Task,
        side: Side,
        router: &Router,
        boundaries: &[Key],
        (mut load, mut rest): (Collected, Option<SendableRecordBatchStream>),
        piece_rows: usize,
    ) -> Result<Self> {
        let manager =
            SpillManager::new(task.context.runtime_env(), task.metrics.spill.clone(), Arc::clone(&task.inputs[side]))
                .with_compression_type(task.context.session_config().spill_compression());
        let mut store = Self { manager, pieces: Vec::new() };
        let mut open: Vec<_> = (0..=boundaries.len()).map(|_| None).collect();
        let directory = Directory::new(boundaries.to_vec(), &[0, boundaries.len() as u32], &Workers::new(1))?;
        let (mut pacer, mut total) = (Pacer::default(), 0);
        loop {
            let mut buckets =
                vec![Bucket { slices: Vec::new(), extent: Extent::empty(router.columns(side)) }; open.len()];
            for batch in std::mem::take(&mut load.batches) {
                task.metrics.time(Phase::Partition, || route(router, side, &directory, batch, &mut buckets))?;
                pacer.yield_if_due().await;
            }
            // A file ends at a share of all rows so far. Sorted input, which all goes to one
            // bucket, so gets narrow pieces, and their number grows only with the logarithm.
            total += load.rows;
            let full_rows = piece_rows.max(total * 4 / max_buckets(task, side));

            for (slot, Bucket { slices, extent }) in open.iter_mut().zip(buckets) {
                let (mut file, mut rows, extent) = match slot.take() {
                    Some((file, rows, earlier)) => (file, rows, extent.union(&earlier)),
                    None if slices.is_empty() => continue,
                    None => (store.manager.create_in_progress_file("PrefapJoin").map_err(no_space)?, 0, extent),
                };
                for slices in into_jobs(slices, RecordBatch::num_rows, task.batch_size()) {
                    let batch = task.metrics.time(Phase::Partition, || concatenate(&slices))?;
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
            load.memory.shrink_to(0);
            (load, rest) = Collected::read(task, side, input, load.memory).await?;
        }
    }

    pub fn rows(&self) -> usize {
        self.pieces.last().map_or(0, |piece| piece.rows.end)
    }

    /// The rows of `pieces`, one after another.
    pub fn read(&self, pieces: &[&Piece]) -> SendableRecordBatchStream {
        let (manager, files): (_, Vec<_>) =
            (self.manager.clone(), pieces.iter().map(|piece| Arc::clone(&piece.file)).collect());
        let batches = stream::iter(files).map(move |file| manager.read_spill_as_stream(file, None)).try_flatten();
        boxed(Arc::clone(self.manager.schema()), batches)
    }
}

/// Puts the rows of `batch` in bucket order while it is in the cache, and gives each bucket its slice.
fn route(
    router: &Router,
    side: Side,
    boundaries: &Directory,
    batch: RecordBatch,
    buckets: &mut [Bucket],
) -> Result<()> {
    let Some(keys) = router.keys(side, &batch) else {
        buckets[0].slices.push(batch);
        buckets[0].extent = Extent::full(router.columns(side));
        return Ok(());
    };
    let mut members = vec![Vec::new(); buckets.len()];
    let places = keys.columns[router.axis(side)]
        .chunks(LOOKUPS)
        .flat_map(|keys| boundaries.locate_all(None, keys, &mut Effort::default()));
    places.zip(0..).for_each(|(bucket, row)| members[bucket as usize].push(row));

    let order = UInt32Array::from(members.concat());
    let (batch, keys, mut start) = (take_record_batch(&batch, &order)?, keys.take(order.values()), 0);
    for (bucket, rows) in buckets.iter_mut().zip(members.iter().map(Vec::len)).filter(|(_, rows)| *rows > 0) {
        bucket.slices.push(batch.slice(start, rows));
        bucket.extent = Extent::of(&keys.slice(start..start + rows)).union(&bucket.extent);
        start += rows;
    }
    Ok(())
}

/// One or more slices as a batch that shares little with them.
fn concatenate(slices: &[RecordBatch]) -> Result<RecordBatch> {
    let (schema, columns, _) = concat_batches(slices[0].schema_ref(), slices)?.into_parts();
    Ok(RecordBatch::try_new(schema, columns.into_iter().map(detach).collect())?)
}

/// A disk that is full, over its limit or missing is a lack of resources, however it was reported.
fn no_space(error: DataFusionError) -> DataFusionError {
    resources_datafusion_err!("a join is out of memory and cannot spill to disk: {}", error.find_root().message())
}
