//! Reads the probe side ahead of its partitions, to find out whether all of it is small.
//!
//! Top-k pruning needs every probe row while the build side is still being read. An input can be executed only once, so
//! the batches that are read here are kept, and each partition later gets them back, followed by its unread rest.

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::Result;
use datafusion::common::utils::memory::RecordBatchMemoryCounter;
use datafusion::execution::SendableRecordBatchStream;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use crate::operators::batches::source::{boxed, stream_of};
use crate::operators::resources::memory::Memory;

/// For each right partition that has been read ahead, a stream that replays it from its first batch.
#[derive(Default)]
pub struct ReadAhead(Mutex<HashMap<usize, SendableRecordBatchStream>>);

impl ReadAhead {
    /// Returns all batches of `partitions`, unless they have more than `most_rows` rows or the memory is refused.
    /// Either way, [`Self::take`] then has every partition in full.
    pub async fn read(
        &self,
        mut partitions: Vec<SendableRecordBatchStream>,
        most_rows: usize,
        memory: Memory,
    ) -> Result<Option<Vec<RecordBatch>>> {
        let mut read = vec![Vec::new(); partitions.len()];
        let mut has_ended = vec![false; partitions.len()];
        let (mut rows, mut counter, mut fits) = (0, RecordBatchMemoryCounter::new(), true);
        let mut batches = stream::select_all(partitions.iter_mut().enumerate().map(|(partition, batches)| {
            batches.map_ok(Some).chain(stream::iter([Ok(None)])).map_ok(move |batch| (partition, batch))
        }));
        while fits && let Some((partition, batch)) = batches.try_next().await? {
            has_ended[partition] = batch.is_none();
            let Some(batch) = batch else { continue };
            rows += batch.num_rows();
            fits = memory.try_grow(counter.count_batch(&batch)) && rows <= most_rows;
            read[partition].push(batch);
        }
        drop(batches);

        let (all, memory) = (fits.then(|| read.concat()), Arc::new(memory));
        for (partition, (batches, rest)) in read.into_iter().zip(partitions).enumerate() {
            let (schema, memory) = (rest.schema(), Arc::clone(&memory));
            let release = stream::once(async move { drop(memory) }).flat_map(|()| stream::empty());
            let rest = stream::iter((!has_ended[partition]).then_some(rest)).flatten();
            let replayed = stream_of(&schema, batches).chain(release).chain(rest);
            self.0.lock().insert(partition, boxed(schema, replayed));
        }
        Ok(all)
    }

    /// The whole stream of `partition`, if it was read ahead.
    pub fn take(&self, partition: usize) -> Option<SendableRecordBatchStream> {
        self.0.lock().remove(&partition)
    }
}
