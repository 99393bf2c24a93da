//! The left rows that loads of right rows are joined with, and the indexes over either.

use std::sync::{Arc, OnceLock};

use arrow::compute::concat_batches;
use datafusion::common::Result;

use super::indexed::{IndexRequest, IndexedRows};
use crate::algorithm::prefilter::Extent;
use crate::condition::parts::Condition;
use crate::operators::join::context::JoinContext;
use crate::operators::join::read::left::KeyedLeft;
use crate::operators::join::read::load::Load;
use crate::operators::join::read::right::KeyedLoad;
use crate::operators::partitions::shared::SharedWork;
use crate::operators::resources::memory::Memory;
use crate::operators::resources::metrics::Phase;
use crate::operators::resources::offload::offload;
use crate::side::Side;

/// So few rows become one batch, as a scan takes a step for each.
const MERGED_ROWS: usize = 32;

pub struct BuildSide {
    pub keyed: KeyedLeft,
    /// The number of partitions that use it.
    pub sharing: usize,
    /// Made when a load first needs it, which a small right side never does.
    index: OnceLock<SharedWork<IndexedRows>>,
    memory: Arc<Memory>,
    kept_bytes: usize,
}

impl BuildSide {
    pub async fn new(
        context: &Arc<JoinContext>,
        load: Load,
        condition: Arc<Condition>,
        sharing: usize,
    ) -> Result<Self> {
        let Load { mut batches, rows, kept_bytes, memory } = load;
        if rows <= MERGED_ROWS && batches.len() > 1 {
            batches = vec![concat_batches(&context.inputs.left, &batches)?];
        }
        let owner = Arc::clone(context);
        let keyed = offload(rows / 4, context.threads_for(sharing), move |threads| {
            owner.metrics.time(Phase::Prefilter, || {
                let keyed = KeyedLeft::new(condition, &batches, threads);
                keyed.or_else(|_| KeyedLeft::new(owner.cautious_condition(), &batches, threads))
            })
        });
        Ok(Self { keyed: keyed.await?, sharing, index: OnceLock::new(), memory: Arc::new(memory), kept_bytes })
    }

    /// The same rows under the cautious condition, for one partition whose keys raised an error.
    pub async fn cautious(&self, context: &Arc<JoinContext>) -> Result<Self> {
        let batches = self.keyed.batches.iter().map(|keyed| keyed.batch.clone()).collect();
        let memory = context.build_memory(1);
        memory.try_grow(self.memory.size().saturating_sub(self.kept_bytes));
        let load = Load { batches, rows: self.keyed.rows, kept_bytes: 0, memory };
        Self::new(context, load, context.cautious_condition(), 1).await
    }

    /// The index over the left side. The first load to ask decides its layout.
    pub async fn index(&self, context: &Arc<JoinContext>, load: &KeyedLoad) -> Result<Arc<IndexedRows>> {
        let work = self.index.get_or_init(|| {
            let KeyedLeft { condition, batches, encoders, .. } = &self.keyed;
            // The right side's min and max are known only if this load is all of it.
            let extent = match load.is_whole_input && self.sharing == 1 {
                true => load.reach(condition),
                false => Extent::full(condition.keys.left.len()),
            };
            let request = IndexRequest {
                context: Arc::clone(context),
                condition: Arc::clone(condition),
                side: Side::Left,
                batches: Arc::clone(batches),
                probing: Arc::clone(&load.batches),
                groups: encoders.groups(),
                extent,
                cache: self.memory.sibling(),
            };
            let (memory, threads) = (Arc::clone(&self.memory), context.threads_for(self.sharing));
            let held = self.kept_bytes + encoders.memory_size();
            let rows = self.keyed.rows;
            SharedWork::new(async move {
                let indexed = offload(rows, threads, |threads| request.run(threads)).await?;
                memory.shrink_to(held + indexed.memory_size());
                Ok(indexed)
            })
        });
        work.result().await
    }

    /// An index over one load of the right side, for the left rows to probe.
    pub async fn index_right(
        &self,
        context: &Arc<JoinContext>,
        load: &KeyedLoad,
        memory: &Memory,
    ) -> Result<IndexedRows> {
        let request = IndexRequest {
            context: Arc::clone(context),
            condition: Arc::clone(&self.keyed.condition),
            side: Side::Right,
            batches: Arc::clone(&load.batches),
            probing: Arc::clone(&self.keyed.batches),
            groups: self.keyed.encoders.groups(),
            extent: self.keyed.reach.clone(),
            cache: memory.sibling(),
        };
        offload(load.survivors, context.threads_for(1), |threads| request.run(threads)).await
    }
}
