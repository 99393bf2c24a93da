//! Reads all partitions of an input ahead of their turn, to find out something about the whole of it.
//!
//! Top-k pruning needs every probe row while the build side is still being read, and a group join has to see all keys
//! before it emits a group. An input can be executed only once, so the batches that are read here are kept. They are
//! later replayed, followed by the unread rest.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::common::utils::memory::RecordBatchMemoryCounter;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::{Partitioning, execute_stream};
use futures::future::{Either, select, try_join_all};
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::operators::batches::source::{boxed, plan_of_partitions, repartitioned, stream_of};
use crate::operators::partitions::shared::spawn;
use crate::operators::resources::memory::Memory;

/// The partitions of an input, of which the first batches are in memory.
pub struct ReadAhead {
    schema: SchemaRef,
    partitions: Vec<Partition>,
    progress: Arc<Progress>,
}

struct Partition {
    batches: Vec<RecordBatch>,
    /// `None` once the partition has ended.
    rest: Option<SendableRecordBatchStream>,
}

/// What all partitions together have read.
struct Progress {
    memory: Memory,
    /// The rows, their buffers, and whether the memory for all of them was granted.
    read: Mutex<(usize, RecordBatchMemoryCounter, bool)>,
}

impl Progress {
    /// Counts a batch, and returns whether to read on.
    fn add(&self, batch: &RecordBatch, most_rows: usize) -> bool {
        let (rows, counter, fits) = &mut *self.read.lock();
        *rows += batch.num_rows();
        *fits &= self.memory.try_grow(counter.count_batch(batch));
        *fits && *rows <= most_rows
    }
}

impl ReadAhead {
    /// Reads nothing yet. There is at least one partition.
    pub fn new(partitions: Vec<SendableRecordBatchStream>, memory: Memory) -> Self {
        Self {
            schema: partitions[0].schema(),
            partitions: partitions
                .into_iter()
                .map(|rest| Partition { batches: Vec::new(), rest: Some(rest) })
                .collect(),
            progress: Arc::new(Progress { memory, read: Mutex::new((0, RecordBatchMemoryCounter::new(), true)) }),
        }
    }

    /// Reads on, until there are more than `most_rows` rows or memory is refused. Returns [`Self::is_whole`].
    pub async fn read_up_to(&mut self, most_rows: usize) -> Result<bool> {
        if self.rows() > most_rows || !self.progress.read.lock().2 {
            return Ok(self.is_whole());
        }
        // All partitions stop together, since one may get no more batches while another is not being read.
        let (stop, _) = watch::channel(false);
        let read = |mut partition: Partition| {
            let (progress, stop, mut stopped) = (Arc::clone(&self.progress), stop.clone(), stop.subscribe());
            spawn(async move {
                let mut stopped = std::pin::pin!(stopped.wait_for(|&stopped| stopped).map(drop));
                while let Some(rest) = &mut partition.rest {
                    let Either::Right((next, _)) = select(&mut stopped, rest.try_next()).await else { break };
                    match next? {
                        None => partition.rest = None,
                        Some(batch) if batch.num_rows() == 0 => {}
                        Some(batch) => {
                            if !progress.add(&batch, most_rows) {
                                stop.send_replace(true);
                            }
                            partition.batches.push(batch);
                        }
                    }
                }
                Ok(partition)
            })
        };
        self.partitions =
            try_join_all(Vec::from_iter(std::mem::take(&mut self.partitions).into_iter().map(read))).await?;
        Ok(self.is_whole())
    }

    /// Whether all of the input is in memory.
    pub fn is_whole(&self) -> bool {
        self.partitions.iter().all(|partition| partition.rest.is_none())
    }

    pub fn rows(&self) -> usize {
        self.progress.read.lock().0
    }

    pub fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    /// The reservation, which lasts until the batches have been replayed.
    pub fn memory(&self) -> &Memory {
        &self.progress.memory
    }

    /// The batches so far.
    pub fn batches(&self) -> Vec<RecordBatch> {
        self.partitions.iter().flat_map(|partition| &partition.batches).cloned().collect()
    }

    /// Lets `sort` put the batches of an input that is wholly in memory in another order, as one partition.
    pub fn reorder(&mut self, sort: impl FnOnce(&mut [RecordBatch])) {
        let mut batches = self.batches();
        sort(&mut batches);
        self.partitions = vec![Partition { batches, rest: None }];
    }

    /// Each partition, from its first batch on.
    pub fn into_partitions(self) -> Vec<SendableRecordBatchStream> {
        let replay = |Partition { batches, rest }| {
            let progress = Arc::clone(&self.progress);
            let release = stream::once(async move { drop(progress) }).flat_map(|()| stream::empty());
            let batches = stream_of(&self.schema, batches).chain(release).chain(stream::iter(rest).flatten());
            boxed(Arc::clone(&self.schema), batches)
        };
        self.partitions.into_iter().map(replay).collect()
    }

    /// All rows as one stream. The reservation is released, so that whoever reads the stream can reserve them.
    pub fn into_stream(self, task: &Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        self.progress.memory.shrink_to(0);
        if self.is_whole() {
            return Ok(stream_of(&self.schema, self.batches()));
        }
        execute_stream(plan_of_partitions(self.into_partitions())?, Arc::clone(task))
    }

    /// All rows in `count` streams. If they are in memory, the first `busy` streams get equal shares.
    pub fn into_shares(
        mut self,
        count: usize,
        busy: usize,
        task: &Arc<TaskContext>,
    ) -> Result<Vec<SendableRecordBatchStream>> {
        if self.is_whole() {
            let (share, mut first_row, batches) = (self.rows().div_ceil(busy), 0, self.batches());
            self.partitions = (0..count).map(|_| Partition { batches: Vec::new(), rest: None }).collect();
            for mut batch in batches {
                while batch.num_rows() > 0 {
                    let rows = batch.num_rows().min(share - first_row % share);
                    self.partitions[first_row / share].batches.push(batch.slice(0, rows));
                    (batch, first_row) = (batch.slice(rows, batch.num_rows() - rows), first_row + rows);
                }
            }
        }
        match self.into_partitions() {
            partitions if partitions.len() == count => Ok(partitions),
            partitions => repartitioned(partitions, Partitioning::RoundRobinBatch(count), task),
        }
    }
}

/// A stream for each output partition, which that partition takes when it starts.
#[derive(Default)]
pub struct PartitionStreams(Mutex<Vec<Option<SendableRecordBatchStream>>>);

impl PartitionStreams {
    pub fn new(streams: Vec<SendableRecordBatchStream>) -> Self {
        Self(Mutex::new(streams.into_iter().map(Some).collect()))
    }

    /// `None` if there is none for `partition`.
    pub fn take(&self, partition: usize) -> Option<SendableRecordBatchStream> {
        self.0.lock().get_mut(partition)?.take()
    }
}
