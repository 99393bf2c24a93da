//! Keeps the first rows of each group of one partition, in however little memory there is.
//!
//! Like a hash aggregate, it buffers its input, and has three remedies when its memory is full:
//!
//! 1. It drops the rows that are already outranked. With few groups, that is all it takes.
//! 2. It partitions the rows by the hash of their group into spill files, and starts again on each.
//! 3. It sorts a file that hashing cannot split, such as one huge group of tied rows.

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::utils::memory::RecordBatchMemoryCounter;
use datafusion::common::{Result, internal_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{LexOrdering, PhysicalSortExpr};
use datafusion::physical_plan::metrics::{BaselineMetrics, SpillMetrics};
use futures::{StreamExt, TryStreamExt};

use super::first_rows::{Ranker, TopKPerGroup, kept_rows};
use crate::algorithm::sort::sample::pseudo_random_below;
use crate::operators::batches::sender::BatchSender;
use crate::operators::batches::source::replay;
use crate::operators::join::budget::Budget;
use crate::operators::resources::external_sort::sorted;
use crate::operators::resources::memory::Memory;
use crate::operators::resources::offload::offload;
use crate::operators::resources::spill_files::{RoutedBatch, SpillFiles, spill_manager};
use crate::output::kernels::detach_all;

/// Rows are numbered in 32 bits.
const MAX_BUFFERED_ROWS: usize = 1 << 31;

/// The number of spill files that all partitions together aim to write at a time.
const MAX_OPEN_FILES: usize = 128;

/// Ranks the candidates of one output partition.
pub struct RankPartition {
    pub spec: Arc<TopKPerGroup>,
    task: Arc<TaskContext>,
    memory: Memory,
    /// The number of files that rows are split into at a time.
    fan_out: usize,
    baseline: BaselineMetrics,
    spill_metrics: SpillMetrics,
}

/// The outcome of reading an input into memory.
enum Buffered {
    /// The whole input fits, at least without the rows that are outranked.
    All(Vec<RecordBatch>),
    /// It does not fit. This is the input from its start, less some rows that are outranked.
    TooMany(SendableRecordBatchStream),
}

impl RankPartition {
    pub fn new(spec: TopKPerGroup, budget: &Budget) -> Self {
        Self {
            spec: Arc::new(spec),
            task: Arc::clone(&budget.task),
            memory: budget.ranking_memory(),
            fan_out: (MAX_OPEN_FILES / budget.partitions).clamp(4, 32),
            baseline: budget.metrics.baseline.clone(),
            spill_metrics: budget.metrics.spill.clone(),
        }
    }

    pub async fn run(&self, input: SendableRecordBatchStream, sender: &mut BatchSender) -> Result<()> {
        let mut unread = vec![(input, 0)];
        while let Some((input, depth)) = unread.pop() {
            match self.buffer(input).await? {
                Buffered::All(batches) => self.send_first_rows(batches, sender).await?,
                Buffered::TooMany(input) => match &self.spill(input, depth).await?[..] {
                    [only] => self.send_by_sorting(only.read(), sender).await?,
                    files => unread.extend(files.iter().map(|file| (file.read(), depth + 1))),
                },
            }
        }
        sender.flush().await
    }

    /// Reads `input` into memory, and drops the outranked rows each time that is full. Gives up if that frees too
    /// little.
    async fn buffer(&self, mut input: SendableRecordBatchStream) -> Result<Buffered> {
        // As everywhere in DataFusion, a batch or two need no reservation.
        let unreserved_rows = 2 * self.task.session_config().batch_size();
        let (mut batches, mut rows, mut counter) = (Vec::new(), 0, RecordBatchMemoryCounter::new());
        self.memory.shrink_to(0);
        while let Some(batch) = input.try_next().await? {
            let fits = self.reserve(&batch, &mut counter);
            rows += batch.num_rows();
            batches.push(batch);
            if (fits || rows <= unreserved_rows) && rows < MAX_BUFFERED_ROWS {
                continue;
            }
            let kept =
                self.with_ranks(batches).await?.map(|(batch, ranks)| Ok(detach_all(kept_rows(&batch, &ranks)?)?));
            batches = kept.collect::<Result<_>>()?;
            batches.retain(|batch| batch.num_rows() > 0);
            let kept = batches.iter().map(RecordBatch::num_rows).sum();
            self.memory.shrink_to(0);
            // Going on needs half of the rows to have been dropped, or just an eighth if there is no disk to spill to.
            let has_disk = self.task.runtime_env().disk_manager.tmp_files_enabled();
            if kept > if has_disk { rows / 2 } else { rows - rows / 8 } {
                return Ok(Buffered::TooMany(replay(&input.schema(), batches, Some(input))));
            }
            (rows, counter) = (kept, RecordBatchMemoryCounter::new());
            for batch in &batches {
                self.reserve(batch, &mut counter);
            }
        }
        Ok(Buffered::All(batches))
    }

    fn reserve(&self, batch: &RecordBatch, counter: &mut RecordBatchMemoryCounter) -> bool {
        // The sort keys may be another copy of a batch.
        self.memory.try_grow(2 * counter.count_batch(batch) + batch.num_rows() * TopKPerGroup::BYTES_PER_ROW)
    }

    async fn with_ranks(
        &self,
        batches: Vec<RecordBatch>,
    ) -> Result<impl Iterator<Item = (RecordBatch, Vec<u32>)> + use<>> {
        let (spec, time) = (Arc::clone(&self.spec), self.baseline.elapsed_compute().clone());
        let work = offload(batches.iter().map(RecordBatch::num_rows).sum(), 1, move |threads| {
            let _timer = time.timer();
            let ranks = spec.ranks(&batches, threads)?;
            Ok(batches.into_iter().zip(ranks))
        });
        work.await
    }

    async fn send_first_rows(&self, batches: Vec<RecordBatch>, sender: &mut BatchSender) -> Result<()> {
        let mut counter = RecordBatchMemoryCounter::new();
        let size = |batch: &RecordBatch| counter.count_batch(batch) + batch.num_rows() * size_of::<u32>();
        let sizes = Vec::from_iter(batches.iter().map(size));
        let mut reserved = sizes.iter().sum();
        // The nodes above start to take memory now, so each batch gives up its own as it leaves.
        for ((batch, ranks), size) in self.with_ranks(batches).await?.zip(sizes) {
            reserved -= size;
            self.memory.shrink_to(reserved);
            sender.send(self.spec.output(&batch, &ranks)?).await?;
            sender.yield_if_due().await;
        }
        Ok(())
    }

    /// Hash-partitions `input` by group, and returns the files that have rows. Each `depth` of recursion splits the
    /// groups in another way.
    async fn spill(&self, input: SendableRecordBatchStream, depth: usize) -> Result<Vec<SpillFiles>> {
        let manager = spill_manager(&self.task, &self.spill_metrics, input.schema());
        let route = |batch: Result<RecordBatch>| -> Result<RoutedBatch> {
            let batch = batch?;
            // `pseudo_random_below` adds one to its argument, and the shift keeps that from overflowing.
            let file_of = |hash: u64| Some(pseudo_random_below((hash >> 1) as usize ^ depth, self.fan_out) as u8);
            let files = self.spec.group_hashes(&batch)?.into_iter().map(file_of).collect();
            Ok((batch, files))
        };
        let batch_size = self.task.session_config().batch_size();
        let mut files =
            SpillFiles::partitioned(manager, input.map(route), self.fan_out, batch_size, &self.memory).await?;
        files.retain(|file| file.rows > 0);
        Ok(files)
    }

    async fn send_by_sorting(&self, input: SendableRecordBatchStream, sender: &mut BatchSender) -> Result<()> {
        let TopKPerGroup { groups, order, .. } = self.spec.as_ref();
        let keys = groups.iter().cloned().map(PhysicalSortExpr::new_default).chain(order.iter().cloned());
        let Some(ordering) = LexOrdering::new(keys) else { return internal_err!("ranks need groups") };
        let mut ranker = Ranker::new(&self.spec, &input.schema())?;
        let mut batches = sorted(input, ordering, &self.task, &self.memory).await?;
        while let Some(batch) = batches.try_next().await? {
            sender.send(self.spec.output(&batch, &ranker.ranks(&batch)?)?).await?;
            sender.yield_if_due().await;
        }
        Ok(())
    }
}
