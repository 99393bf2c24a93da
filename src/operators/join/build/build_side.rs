//! The left rows that loads of right rows are joined with, and the indexes over either.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use arrow::compute::concat_batches;
use datafusion::common::Result;

use super::indexed::{IndexRequest, IndexedRows};
use crate::algorithm::prefilter::BoundingBox;
use crate::condition::decomposed::KeyUse;
use crate::operators::join::context::JoinContext;
use crate::operators::join::read::build_chunk::BuildChunk;
use crate::operators::join::read::chunk::Chunk;
use crate::operators::join::read::keyed_batch::KeyedBatch;
use crate::operators::join::read::probe_reader::ProbeChunk;
use crate::operators::partitions::shared::SharedWork;
use crate::operators::resources::memory::Memory;
use crate::operators::resources::metrics::Phase;
use crate::operators::resources::offload::offload;
use crate::side::Side;

/// So few rows become one batch, as a scan takes a step for each.
const MERGED_ROWS: usize = 32;

pub struct BuildSide {
    pub key_use: KeyUse,
    /// The same rows, for each alternative. There is at least one.
    pub keyed: Vec<BuildChunk>,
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
    pub async fn new(context: &Arc<JoinContext>, chunk: Chunk, sharing: usize) -> Result<Self> {
        Self::with_key_use(Arc::clone(context), chunk, KeyUse::Exact, sharing).await
    }

    /// Takes more care than it is told to if the rows call for it.
    async fn with_key_use(
        context: Arc<JoinContext>,
        chunk: Chunk,
        mut key_use: KeyUse,
        sharing: usize,
    ) -> Result<Self> {
        let Chunk { mut batches, rows, kept_bytes, memory } = chunk;
        if rows <= MERGED_ROWS && batches.len() > 1 {
            batches = vec![concat_batches(&context.join.inputs.left, &batches)?];
        }
        let work = offload(rows / 4, context.budget.threads_for(sharing), move |threads| {
            loop {
                let disjuncts = context.join.condition.disjuncts(key_use).iter();
                let keyed =
                    disjuncts.map(|disjunct| BuildChunk::new(&context.join.condition, disjunct, &batches, threads));
                key_use = match context.metrics().time(Phase::Prefilter, || keyed.collect::<Result<Option<Vec<_>>>>()) {
                    Ok(Some(keyed)) => return Ok((key_use, keyed)),
                    Ok(None) => KeyUse::Recheck,
                    Err(error) if key_use == KeyUse::FilterOnly => return Err(error),
                    Err(_) => KeyUse::FilterOnly,
                };
            }
        });
        let (key_use, keyed) = work.await?;
        let indexes = keyed.iter().map(|_| OnceLock::new()).collect();
        Ok(Self {
            key_use,
            keyed,
            sharing,
            prefiltered_rows: AtomicUsize::new(0),
            indexes,
            fallbacks: Default::default(),
            memory: Arc::new(memory),
            kept_bytes,
        })
    }

    pub async fn fallback(&self, context: &Arc<JoinContext>, key_use: KeyUse) -> Result<Arc<Self>> {
        let work = self.fallbacks[key_use as usize].get_or_init(|| {
            let batches = self.batches().iter().map(|keyed| keyed.batch.clone()).collect();
            let memory = context.budget.build_memory(self.sharing);
            memory.try_grow(self.memory.size().saturating_sub(self.kept_bytes));
            let chunk = Chunk { batches, rows: self.rows(), kept_bytes: 0, memory };
            SharedWork::new(Self::with_key_use(Arc::clone(context), chunk, key_use, self.sharing))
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
        chunk: &ProbeChunk,
    ) -> Result<Arc<IndexedRows>> {
        let work = self.indexes[position].get_or_init(|| {
            let BuildChunk { disjunct, batches, encoders, .. } = &self.keyed[position];
            // The right side's min and max are known only if this load is all of it.
            let bounding_box = match chunk.is_whole_input && self.sharing == 1 {
                true => chunk.matching_box(disjunct),
                false => BoundingBox::full(disjunct.keys.left.len()),
            };
            let request = IndexRequest {
                context: Arc::clone(context),
                disjunct: Arc::clone(disjunct),
                side: Side::Left,
                batches: Arc::clone(batches),
                probing: Arc::clone(&chunk.batches),
                groups: encoders.groups(),
                bounding_box,
                cache: self.memory.sibling(),
            };
            let (memory, threads) = (Arc::clone(&self.memory), context.budget.threads_for(self.sharing));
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
    left: &BuildChunk,
    chunk: &ProbeChunk,
    memory: &Memory,
) -> Result<IndexedRows> {
    let request = IndexRequest {
        context: Arc::clone(context),
        disjunct: Arc::clone(&left.disjunct),
        side: Side::Right,
        batches: Arc::clone(&chunk.batches),
        probing: Arc::clone(&left.batches),
        groups: left.encoders.groups(),
        bounding_box: left.probe_box.clone(),
        cache: memory.sibling(),
    };
    offload(chunk.survivors, context.budget.threads_for(1), |threads| request.run(threads)).await
}
