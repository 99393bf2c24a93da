//! Writes one side of a join to range-partitioned spill files, and reads them back.
//!
//! The input is taken one chunk at a time. Its rows are scattered into buckets by the `RangePartitioner`'s key, and
//! each bucket is appended to its open file. A file that has grown large is closed, so a bucket may have several. Each
//! file records the bounding box of its keys, so whether it can be skipped never depends on how good the boundaries
//! were.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{RecordBatch, UInt32Array};
use arrow::compute::{concat_batches, take_record_batch};
use datafusion::common::Result;
use datafusion::execution::{SendableRecordBatchStream, SpillFile};
use datafusion::physical_plan::SpillManager;

use super::range_partitioner::RangePartitioner;
use crate::algorithm::Key;
use crate::algorithm::index::directory::{BucketDirectory, MAX_LOOKUPS};
use crate::algorithm::index::probe_stats::ProbeStats;
use crate::algorithm::parallel::jobs::into_jobs;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::prefilter::BoundingBox;
use crate::algorithm::sort::histogram::{HISTOGRAM_ROWS, Histogram};
use crate::operators::batches::yield_timer::YieldTimer;
use crate::operators::join::budget::Budget;
use crate::operators::join::context::JoinContext;
use crate::operators::join::read::chunk::Chunk;
use crate::operators::resources::metrics::Phase;
use crate::operators::resources::spill_files::{SpillFiles, spill_error, spill_manager};
use crate::output::kernels::detach_all;
use crate::side::Side;

/// The number of files that the writers of one side together aim to keep open.
const OPEN_FILES: usize = 256;

/// A writer may use this many buckets however many other writers there are.
const MIN_WRITER_BUCKETS: usize = 4;

/// No writer uses more buckets than this, even if it is the only one.
const MAX_WRITER_BUCKETS: usize = 128;

/// A file that has `file_rows` rows stays open until it also has this many times one bucket's even share of all rows so
/// far.
const BUCKET_SHARES_PER_FILE: usize = 4;

/// The most buckets that one writer of `side` may use. Each keeps a file open, so the writers share a budget of files.
pub fn max_buckets(budget: &Budget, side: Side) -> usize {
    let writers = if side == Side::Left { budget.partitions / budget.sharing } else { budget.partitions };
    (OPEN_FILES / writers).clamp(MIN_WRITER_BUCKETS, MAX_WRITER_BUCKETS)
}

/// A finished spill file, and what is known of its rows without reading it.
pub struct SpilledFile {
    file: Arc<dyn SpillFile>,
    /// The positions of its rows, counting through all files of the side in order.
    pub rows: Range<usize>,
    /// The min and max of each of the `RangePartitioner`'s keys.
    pub bounding_box: BoundingBox,
}

/// All spill files of one input, or of one partition of it.
pub struct SpilledSide {
    manager: SpillManager,
    pub files: Vec<SpilledFile>,
}

/// The rows of one chunk that fall between two boundaries.
#[derive(Clone)]
struct BucketRows {
    slices: Vec<RecordBatch>,
    bounding_box: BoundingBox,
}

impl SpilledSide {
    /// Writes `chunk` and then the `rest` of its input, one chunk at a time. No file is closed for its size before it
    /// has `file_rows` rows.
    pub async fn write(
        context: &JoinContext,
        side: Side,
        partitioner: &RangePartitioner,
        boundaries: &[Key],
        (mut chunk, mut rest): (Chunk, Option<SendableRecordBatchStream>),
        file_rows: usize,
    ) -> Result<Self> {
        let manager =
            spill_manager(&context.budget.task, &context.metrics().spill, Arc::clone(&context.join.inputs[side]));
        let mut spilled = Self { manager, files: Vec::new() };
        let mut open: Vec<_> = (0..=boundaries.len()).map(|_| None).collect();
        let directory = BucketDirectory::new(boundaries.to_vec(), &[0, boundaries.len() as u32], &Threads::new(1))?;
        let (mut timer, mut rows_so_far) = (YieldTimer::default(), 0);
        loop {
            let mut buckets =
                vec![
                    BucketRows { slices: Vec::new(), bounding_box: BoundingBox::empty(partitioner.columns(side)) };
                    open.len()
                ];
            for batch in std::mem::take(&mut chunk.batches) {
                context
                    .metrics()
                    .time(Phase::Partition, || route(partitioner, side, &directory, batch, &mut buckets))?;
                timer.yield_if_due().await;
            }
            // A file is closed at `file_rows`, or at a fixed share of all rows so far once that is more. Sorted input,
            // which all goes to one bucket, thus still gets files with narrow key ranges, and their number grows only
            // with the logarithm of the rows.
            rows_so_far += chunk.rows;
            let rows_to_close =
                file_rows.max(rows_so_far * BUCKET_SHARES_PER_FILE / max_buckets(&context.budget, side));

            for (slot, BucketRows { slices, bounding_box }) in open.iter_mut().zip(buckets) {
                let (mut file, mut rows, bounding_box) = match slot.take() {
                    Some((file, rows, earlier)) => (file, rows, bounding_box.union(&earlier)),
                    None if slices.is_empty() => continue,
                    None => {
                        (spilled.manager.create_in_progress_file("PrefapJoin").map_err(spill_error)?, 0, bounding_box)
                    }
                };
                for slices in into_jobs(slices, RecordBatch::num_rows, context.budget.batch_size()) {
                    let batch = context.metrics().time(Phase::Partition, || concatenate(&slices))?;
                    file.append_batch(&batch).map_err(spill_error)?;
                    rows += batch.num_rows();
                    timer.yield_if_due().await;
                }
                if rest.is_some() && rows < rows_to_close {
                    *slot = Some((file, rows, bounding_box));
                } else if let Some(file) = file.finish().map_err(spill_error)? {
                    spilled.files.push(SpilledFile { file, rows: spilled.rows()..spilled.rows() + rows, bounding_box });
                }
            }

            let Some(input) = rest else { return Ok(spilled) };
            (chunk, rest) = Chunk::read(context, side, input, chunk.memory).await?;
        }
    }

    pub fn rows(&self) -> usize {
        self.files.last().map_or(0, |file| file.rows.end)
    }

    /// The number of rows in the largest file.
    pub fn most_rows(&self) -> usize {
        self.files.iter().map(|file| file.rows.len()).max().unwrap_or(1)
    }

    /// Appends the files of `other`, and renumbers their rows.
    pub fn chain(mut self, other: Self) -> Self {
        for file in other.files {
            self.files.push(SpilledFile { rows: self.rows()..self.rows() + file.rows.len(), ..file });
        }
        self
    }

    pub fn all_files(&self) -> SpillFiles {
        self.files(&Vec::from_iter(&self.files))
    }

    pub fn read_all(&self) -> SendableRecordBatchStream {
        self.all_files().read()
    }

    /// The rows of `files`, one after another.
    pub fn read(&self, files: &[&SpilledFile]) -> SendableRecordBatchStream {
        self.files(files).read()
    }

    fn files(&self, files: &[&SpilledFile]) -> SpillFiles {
        SpillFiles {
            manager: self.manager.clone(),
            files: files.iter().map(|file| Arc::clone(&file.file)).collect(),
            rows: files.iter().map(|file| file.rows.len()).sum(),
        }
    }
}

/// Puts the rows of `batch` in bucket order while it is in the cache, and gives each bucket its slice.
///
/// If a key raises an error, the batch goes to the first bucket, whose file may then match any other.
fn route(
    partitioner: &RangePartitioner,
    side: Side,
    boundaries: &BucketDirectory,
    batch: RecordBatch,
    buckets: &mut [BucketRows],
) -> Result<()> {
    let Some(keys) = partitioner.keys(side, &batch) else {
        buckets[0].slices.push(batch);
        buckets[0].bounding_box = BoundingBox::full(partitioner.columns(side));
        return Ok(());
    };
    for first in (0..keys.rows).step_by(HISTOGRAM_ROWS) {
        let block = first..keys.rows.min(first + HISTOGRAM_ROWS);
        let lookups = keys.columns[partitioner.axis(side)][block.clone()].chunks(MAX_LOOKUPS);
        let found = lookups.flat_map(|keys| boundaries.locate_all(None, keys, &mut ProbeStats::default()));
        let order = Histogram::new(found.map(|bucket| bucket as u16).collect(), buckets.len());
        let rows = UInt32Array::from(order.rows());
        let batch = take_record_batch(&batch.slice(first, block.len()), &rows)?;
        let keys = keys.slice(block).take(rows.values());
        for (bucket, rows) in buckets.iter_mut().zip(order.buckets()).filter(|(_, rows)| !rows.is_empty()) {
            bucket.slices.push(batch.slice(rows.start, rows.len()));
            bucket.bounding_box = BoundingBox::of(&keys.slice(rows)).union(&bucket.bounding_box);
        }
    }
    Ok(())
}

/// Copies one or more slices into a batch that does not keep their large buffers alive.
fn concatenate(slices: &[RecordBatch]) -> Result<RecordBatch> {
    Ok(detach_all(concat_batches(slices[0].schema_ref(), slices)?)?)
}
