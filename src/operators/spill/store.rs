//! One side of the join on disk, in pieces.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::{DataFusionError, Result, resources_datafusion_err};
use datafusion::execution::{SendableRecordBatchStream, SpillFile};
use datafusion::physical_plan::SpillManager;
use futures::{StreamExt, TryStreamExt, stream};

use super::router::Router;
use crate::algorithm::Key;
use crate::algorithm::inequality::KeyRange;
use crate::algorithm::prefilter::Extent;
use crate::operators::execution::collect::Collected;
use crate::operators::execution::task::Task;
use crate::operators::support::metrics::Phase;
use crate::operators::support::outlet::Pacer;
use crate::operators::support::source::boxed;
use crate::output::columns::gather_batch;
use crate::output::side::Side;

/// A file ends once it has this share of all rows so far. Sorted input, which all goes
/// to one bucket, so gets narrow pieces, and their number grows only with the logarithm.
const PIECES_PER_INPUT: usize = 32;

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
    /// Each as its batch and its row there.
    entries: Vec<(usize, usize)>,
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
        let (mut pacer, mut total) = (Pacer::default(), 0);
        loop {
            let mut buckets =
                vec![Bucket { entries: Vec::new(), extent: Extent::empty(router.columns(side)) }; open.len()];
            for (block, batch) in load.batches.iter().enumerate() {
                task.metrics.time(Phase::Partition, || route(router, side, boundaries, (block, batch), &mut buckets));
                pacer.yield_if_due().await;
            }
            total += load.rows;

            for (slot, Bucket { entries, extent }) in open.iter_mut().zip(buckets) {
                let (mut file, mut rows, extent) = match slot.take() {
                    Some((file, rows, earlier)) => (file, rows, extent.union(&earlier)),
                    None if entries.is_empty() => continue,
                    None => (store.manager.create_in_progress_file("PrefapJoin").map_err(no_space)?, 0, extent),
                };
                for entries in entries.chunks(task.batch_size()) {
                    let batch = task.metrics.time(Phase::Partition, || gather_batch(&load.batches, entries))?;
                    file.append_batch(&batch).map_err(no_space)?;
                    rows += entries.len();
                    pacer.yield_if_due().await;
                }
                if rest.is_some() && rows < piece_rows.max(total / PIECES_PER_INPUT) {
                    *slot = Some((file, rows, extent));
                } else if let Some(file) = file.finish().map_err(no_space)? {
                    store.pieces.push(Piece { file, rows: store.rows()..store.rows() + rows, extent });
                }
            }

            let Some(input) = rest else { return Ok(store) };
            let Collected { memory, batches, .. } = load;
            drop(batches);
            memory.shrink_to(0);
            (load, rest) = Collected::read(task, side, input, memory).await?;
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

fn route(
    router: &Router,
    side: Side,
    boundaries: &[Key],
    (block, batch): (usize, &RecordBatch),
    buckets: &mut [Bucket],
) {
    let entry = |row: usize| (block, row);
    let Some(keys) = router.keys(side, batch) else {
        buckets[0].entries.extend((0..batch.num_rows()).map(entry));
        buckets[0].extent = Extent::full(router.columns(side));
        return;
    };
    let bucket_of = |key: &Key| boundaries.partition_point(|boundary| boundary <= key);
    let places: Vec<usize> = keys.columns[router.axis(side)].iter().map(bucket_of).collect();
    places.iter().enumerate().for_each(|(row, &bucket)| buckets[bucket].entries.push(entry(row)));
    for (column, values) in keys.columns.iter().enumerate() {
        for (row, (&bucket, &key)) in places.iter().zip(values).enumerate() {
            if keys.nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row)) {
                let range = &mut buckets[bucket].extent.0[column];
                *range = range.union(KeyRange { min: key, max: key });
            }
        }
    }
}

/// A disk that is full, over its limit or missing is a lack of resources, however it was reported.
fn no_space(error: DataFusionError) -> DataFusionError {
    resources_datafusion_err!("a join is out of memory and cannot spill to disk: {}", error.find_root().message())
}
