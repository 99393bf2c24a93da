//! The collected left side, or a piece of it, ready to be joined.

use std::sync::{Arc, OnceLock};

use arrow::array::RecordBatch;
use arrow::compute::concat_batches;
use datafusion::common::Result;

use super::chunk::{Chunk, Encoders, KeyValues};
use super::collect::Collected;
use super::indexed::{Indexed, Indexing};
use super::task::Task;
use super::window::Window;
use crate::algorithm::prefilter::Extent;
use crate::algorithm::scan::MAX_SCAN_PROBES;
use crate::algorithm::workers::Workers;
use crate::operators::condition::Condition;
use crate::operators::support::memory::Memory;
use crate::operators::support::metrics::Phase;
use crate::operators::support::offload::offload;
use crate::operators::support::shared::SharedWork;
use crate::output::side::Side;

pub struct Build {
    pub keyed: Keyed,
    pub rows: usize,
    /// The number of partitions that use it.
    pub sharing: usize,
    /// Made when a window first needs it, which a small right side never does.
    index: OnceLock<SharedWork<Indexed>>,
    memory: Arc<Memory>,
    kept_bytes: usize,
}

/// The left batches with their keys.
pub struct Keyed {
    /// The task's condition, or its cautious form if a key raised an error.
    pub condition: Arc<Condition>,
    pub chunks: Arc<[Chunk]>,
    pub encoders: Encoders,
    /// Where the keys of a right row must lie for it to match anything.
    pub reach: Extent,
}

impl Build {
    pub async fn new(
        task: &Arc<Task>,
        collected: Collected,
        condition: Arc<Condition>,
        sharing: usize,
    ) -> Result<Self> {
        let Collected { mut batches, rows, kept_bytes, memory } = collected;
        if rows <= MAX_SCAN_PROBES && batches.len() > 1 {
            batches = vec![concat_batches(&task.inputs.left, &batches)?];
        }
        let owner = Arc::clone(task);
        let keyed = offload(rows / 4, task.threads_for(sharing), move |workers| {
            owner.metrics.time(Phase::Prefilter, || {
                let keyed = Keyed::new(condition, &batches, workers);
                keyed.or_else(|_| Keyed::new(owner.cautious_condition(), &batches, workers))
            })
        });
        Ok(Self { keyed: keyed.await?, rows, sharing, index: OnceLock::new(), memory: Arc::new(memory), kept_bytes })
    }

    /// The same rows under the cautious condition, for one partition whose keys raised an error.
    pub async fn cautious(&self, task: &Arc<Task>) -> Result<Self> {
        let batches = self.keyed.chunks.iter().map(|chunk| chunk.batch.clone()).collect();
        let memory = task.build_memory(1);
        memory.try_grow(self.memory.size().saturating_sub(self.kept_bytes));
        let collected = Collected { batches, rows: self.rows, kept_bytes: 0, memory };
        Self::new(task, collected, task.cautious_condition(), 1).await
    }

    pub fn matches_nothing(&self) -> bool {
        self.rows == 0 || self.keyed.reach.0.iter().any(|range| range.is_empty())
    }

    /// The index over the left side. The first window to ask decides its layout.
    pub async fn index(&self, task: &Arc<Task>, window: &Window) -> Result<Arc<Indexed>> {
        let work = self.index.get_or_init(|| {
            let Keyed { condition, chunks, encoders, .. } = &self.keyed;
            // The right side's min and max are known only if this window is all of it.
            let extent = match window.is_whole_input && self.sharing == 1 {
                true => window.reach(condition),
                false => Extent::full(condition.keys.left.len()),
            };
            let indexing = Indexing {
                task: Arc::clone(task),
                condition: Arc::clone(condition),
                side: Side::Left,
                chunks: Arc::clone(chunks),
                probing: Arc::clone(&window.chunks),
                groups: encoders.groups(),
                extent,
                tiles: self.memory.sibling(),
            };
            let (memory, threads) = (Arc::clone(&self.memory), task.threads_for(self.sharing));
            let held = self.kept_bytes + encoders.memory_size();
            let rows = self.rows;
            SharedWork::new(async move {
                let indexed = offload(rows, threads, |workers| indexing.run(workers)).await?;
                memory.shrink_to(held + indexed.memory_size());
                Ok(indexed)
            })
        });
        work.result().await
    }

    /// An index over one window of the right side, for the left rows to probe.
    pub async fn index_window(&self, task: &Arc<Task>, window: &Window, memory: &Memory) -> Result<Indexed> {
        let indexing = Indexing {
            task: Arc::clone(task),
            condition: Arc::clone(&self.keyed.condition),
            side: Side::Right,
            chunks: Arc::clone(&window.chunks),
            probing: Arc::clone(&self.keyed.chunks),
            groups: self.keyed.encoders.groups(),
            extent: self.keyed.reach.clone(),
            tiles: memory.sibling(),
        };
        offload(window.survivors, task.threads_for(1), |workers| indexing.run(workers)).await
    }
}

impl Keyed {
    fn new(condition: Arc<Condition>, batches: &[RecordBatch], workers: &Workers) -> Result<Self> {
        let values = workers.map(batches, |batch| KeyValues::new(&condition, Side::Left, batch))?;
        let values = values.into_iter().collect::<Result<Vec<_>>>()?;
        let encoders = Encoders::fit(&condition, &values, workers)?;
        let blocks = workers.map(values, |values| encoders.encode(&values).map(|keys| (Extent::of(&keys), keys)))?;

        let (mut chunks, mut first_row) = (Vec::new(), 0);
        let mut extent = Extent::empty(condition.keys.left.len());
        for (batch, block) in batches.iter().zip(blocks) {
            let (own_extent, keys) = block?;
            extent = extent.union(&own_extent);
            chunks.push(Chunk { batch: batch.clone(), keys, first_row });
            first_row += batch.num_rows();
        }
        let reach = extent.reach(&condition.inequalities, condition.keys.right.len());
        Ok(Self { condition, chunks: chunks.into(), encoders, reach })
    }
}
