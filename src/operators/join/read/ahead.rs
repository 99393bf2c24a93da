//! Reads the right side before its partitions ask for it, to see whether all of it is small.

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

/// The right partitions that have been started, each from its first batch.
#[derive(Default)]
pub struct ReadAhead(Mutex<HashMap<usize, SendableRecordBatchStream>>);

impl ReadAhead {
    /// All batches of `partitions`, unless they have more than `most_rows` rows or the memory is refused.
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

    pub fn take(&self, partition: usize) -> Option<SendableRecordBatchStream> {
        self.0.lock().remove(&partition)
    }
}
