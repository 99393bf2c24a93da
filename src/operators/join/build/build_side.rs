//! The left rows that loads of right rows are joined with, and the indexes over either.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use arrow::compute::concat_batches;
use datafusion::common::Result;

use super::indexed::{IndexRequest, IndexedRows};
use crate::algorithm::prefilter::Extent;
use crate::condition::parts::Care;
use crate::operators::join::context::JoinContext;
use crate::operators::join::read::keyed_batch::KeyedBatch;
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
    pub care: Care,
    /// The same rows, for each alternative. There is at least one.
    pub keyed: Vec<KeyedLeft>,
    /// The number of partitions that use it.
    pub sharing: usize,
    /// The most rows that one partition's pre-filter has dropped.
    prefiltered_rows: AtomicUsize,
    /// Beside `keyed`. Each is made when a load first needs it, which a small right side never does.
    indexes: Vec<OnceLock<SharedWork<IndexedRows>>>,
    /// The same rows under more care, for the partitions whose right rows call for it.
    fallbacks: [OnceLock<SharedWork<Self>>; 3],
    memory: Arc<Memory>,
    kept_bytes: usize,
}

impl BuildSide {
    pub async fn new(context: &Arc<JoinContext>, load: Load, sharing: usize) -> Result<Self> {
        Self::with_care(Arc::clone(context), load, Care::Trusting, sharing).await
    }

    /// Takes more care than it is told to if the rows call for it.
    async fn with_care(context: Arc<JoinContext>, load: Load, mut care: Care, sharing: usize) -> Result<Self> {
        let Load { mut batches, rows, kept_bytes, memory } = load;
        if rows <= MERGED_ROWS && batches.len() > 1 {
            batches = vec![concat_batches(&context.inputs.left, &batches)?];
        }
        let work = offload(rows / 4, context.threads_for(sharing), move |threads| {
            loop {
                let alternatives = context.condition.alternatives(care).iter();
                let keyed =
                    alternatives.map(|alternative| KeyedLeft::new(&context.condition, alternative, &batches, threads));
                care = match context.metrics.time(Phase::Prefilter, || keyed.collect::<Result<Option<Vec<_>>>>()) {
                    Ok(Some(keyed)) => return Ok((care, keyed)),
                    Ok(None) => Care::Checking,
                    Err(error) if care == Care::Cautious => return Err(error),
                    Err(_) => Care::Cautious,
                };
            }
        });
        let (care, keyed) = work.await?;
        let indexes = keyed.iter().map(|_| OnceLock::new()).collect();
        Ok(Self {
            care,
            keyed,
            sharing,
            prefiltered_rows: AtomicUsize::new(0),
            indexes,
            fallbacks: Default::default(),
            memory: Arc::new(memory),
            kept_bytes,
        })
    }

    pub async fn fallback(&self, context: &Arc<JoinContext>, care: Care) -> Result<Arc<Self>> {
        let work = self.fallbacks[care as usize].get_or_init(|| {
            let batches = self.batches().iter().map(|keyed| keyed.batch.clone()).collect();
            let memory = context.build_memory(self.sharing);
            memory.try_grow(self.memory.size().saturating_sub(self.kept_bytes));
            let load = Load { batches, rows: self.rows(), kept_bytes: 0, memory };
            SharedWork::new(Self::with_care(Arc::clone(context), load, care, self.sharing))
        });
        work.result().await
    }

    /// How many of the `dropped` rows of one partition's pre-filter are still to be counted. Partitions filter the same
    /// rows, and some may get no input, so the metric takes their maximum.
    pub fn newly_prefiltered(&self, dropped: usize) -> usize {
        dropped.saturating_sub(self.prefiltered_rows.fetch_max(dropped, Ordering::Relaxed))
    }

    pub fn rows(&self) -> usize {
        self.keyed[0].rows
    }

    pub fn batches(&self) -> &[KeyedBatch] {
        &self.keyed[0].batches
    }

    /// The index over the left side for the alternative at `position`. The first load to ask decides its layout.
    pub async fn index(
        &self,
        context: &Arc<JoinContext>,
        position: usize,
        load: &KeyedLoad,
    ) -> Result<Arc<IndexedRows>> {
        let work = self.indexes[position].get_or_init(|| {
            let KeyedLeft { alternative, batches, encoders, .. } = &self.keyed[position];
            // The right side's min and max are known only if this load is all of it.
            let extent = match load.is_whole_input && self.sharing == 1 {
                true => load.reach(alternative),
                false => Extent::full(alternative.keys.left.len()),
            };
            let request = IndexRequest {
                context: Arc::clone(context),
                alternative: Arc::clone(alternative),
                side: Side::Left,
                batches: Arc::clone(batches),
                probing: Arc::clone(&load.batches),
                groups: encoders.groups(),
                extent,
                cache: self.memory.sibling(),
            };
            let (memory, threads) = (Arc::clone(&self.memory), context.threads_for(self.sharing));
            let held = self.kept_bytes + encoders.memory_size();
            let (rows, is_only_index) = (self.rows(), self.keyed.len() == 1);
            SharedWork::new(async move {
                let indexed = offload(rows, threads, |threads| request.run(threads)).await?;
                if is_only_index {
                    memory.shrink_to(held + indexed.memory_size());
                }
                Ok(indexed)
            })
        });
        work.result().await
    }
}

/// An index over one load of the right side, for the left rows to probe.
pub async fn index_right(
    context: &Arc<JoinContext>,
    left: &KeyedLeft,
    load: &KeyedLoad,
    memory: &Memory,
) -> Result<IndexedRows> {
    let request = IndexRequest {
        context: Arc::clone(context),
        alternative: Arc::clone(&left.alternative),
        side: Side::Right,
        batches: Arc::clone(&load.batches),
        probing: Arc::clone(&left.batches),
        groups: left.encoders.groups(),
        extent: left.reach.clone(),
        cache: memory.sibling(),
    };
    offload(load.survivors, context.threads_for(1), |threads| request.run(threads)).await
}
