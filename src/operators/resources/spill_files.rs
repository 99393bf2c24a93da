//! Partitions rows into spill files, and reads them back.
//!
//! This is the partitioning pass of a Grace hash join. The caller chooses each row's partition. Rows are buffered
//! across batches, so that each file gets a few large writes and not many small ones.
//!
//! ```text
//! rows         a  b  c  d  e
//! partitions   1  0  -  1  0        file 0: b e     file 1: a d     c is dropped
//! ```

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::compute::interleave_record_batch;
use arrow::datatypes::SchemaRef;
use datafusion::common::utils::memory::RecordBatchMemoryCounter;
use datafusion::common::{DataFusionError, Result, resources_datafusion_err};
use datafusion::execution::{SendableRecordBatchStream, SpillFile, TaskContext};
use datafusion::physical_plan::SpillManager;
use datafusion::physical_plan::metrics::SpillMetrics;
use futures::{Stream, StreamExt, TryStreamExt, stream};

use super::memory::Memory;
use crate::operators::batches::source::boxed;
use crate::operators::batches::yield_timer::YieldTimer;
use crate::output::kernels::detach_all;

/// With this many rows for each file, buffering more would not make the writes cheaper.
const BUFFERED_ROWS_PER_FILE: usize = 4096;

/// Rows on disk, which can be read any number of times.
#[derive(Clone)]
pub struct SpillFiles {
    pub manager: SpillManager,
    pub files: Vec<Arc<dyn SpillFile>>,
    pub rows: usize,
}

/// A batch, and the partition of each of its rows; `None` for a row that is dropped.
pub type RoutedBatch = (RecordBatch, Vec<Option<u8>>);

impl SpillFiles {
    /// Writes each row of `input` to its partition, and returns all `count` partitions. An empty one has no file. Rows
    /// are buffered as far as `memory` allows.
    pub async fn partitioned(
        manager: SpillManager,
        mut input: impl Stream<Item = Result<RoutedBatch>> + Unpin,
        count: usize,
        batch_size: usize,
        memory: &Memory,
    ) -> Result<Vec<Self>> {
        let mut writers: Vec<_> = (0..count).map(|_| (None, 0)).collect();
        let (mut timer, mut has_more) = (YieldTimer::default(), true);
        while has_more {
            let (mut batches, mut positions) = (Vec::new(), vec![Vec::new(); count]);
            let (mut counter, mut rows, mut fits) = (RecordBatchMemoryCounter::new(), 0, true);
            while fits && rows < count * BUFFERED_ROWS_PER_FILE {
                let Some((batch, partitions)) = input.try_next().await? else {
                    has_more = false;
                    break;
                };
                for (row, partition) in partitions.into_iter().enumerate() {
                    if let Some(partition) = partition {
                        positions[usize::from(partition)].push((batches.len(), row));
                    }
                }
                fits = memory.try_grow(counter.count_batch(&batch) + batch.num_rows() * size_of::<(usize, usize)>());
                rows += batch.num_rows();
                batches.push(batch);
                timer.yield_if_due().await;
            }

            let batches = Vec::from_iter(&batches);
            for ((writer, rows), positions) in writers.iter_mut().zip(positions) {
                for positions in positions.chunks(batch_size) {
                    let writer = match writer {
                        Some(writer) => writer,
                        None => writer.insert(manager.create_in_progress_file("Prefap").map_err(spill_error)?),
                    };
                    let batch = detach_all(interleave_record_batch(&batches, positions)?)?;
                    writer.append_batch(&batch).map_err(spill_error)?;
                    *rows += positions.len();
                    timer.yield_if_due().await;
                }
            }
            memory.shrink_to(0);
        }

        let mut partitions = Vec::with_capacity(count);
        for (writer, rows) in writers {
            let file = writer.map(|mut writer| writer.finish().map_err(spill_error)).transpose()?.flatten();
            partitions.push(Self { manager: manager.clone(), files: Vec::from_iter(file), rows });
        }
        Ok(partitions)
    }

    /// The rows of all files, one after another.
    pub fn read(&self) -> SendableRecordBatchStream {
        let manager = self.manager.clone();
        let batches = stream::iter(self.files.clone()).map(move |file| manager.read_spill_as_stream(file, None));
        boxed(Arc::clone(self.manager.schema()), batches.try_flatten())
    }
}

/// A spill manager that uses the session's compression.
pub fn spill_manager(task: &TaskContext, metrics: &SpillMetrics, schema: SchemaRef) -> SpillManager {
    SpillManager::new(task.runtime_env(), metrics.clone(), schema)
        .with_compression_type(task.session_config().spill_compression())
}

/// Turns a failure to spill into `ResourcesExhausted`. A disk that is full, over its limit or missing is a lack of
/// resources, however it was reported.
pub fn spill_error(error: DataFusionError) -> DataFusionError {
    resources_datafusion_err!("a join is out of memory and cannot spill to disk: {}", error.find_root().message())
}
