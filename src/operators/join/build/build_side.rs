//! The build side: the collected left rows with their keys, and the indexes that partitions share.
//!
//! Keys are computed at once, since the probe side is pre-filtered by their min and max. An index is built only when a
//! chunk first asks for it, because the cost model may choose a nested loop or [`index_right`] instead.
//!
//! Keys are at first assumed to decide the inequalities exactly ([`KeyUse::Exact`]). If a row of either side overflows,
//! or a key raises an error, the same rows are keyed again under a weaker [`KeyUse`].

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};

use arrow::compute::concat_batches;
use datafusion::common::Result;

use super::indexed::{IndexRequest, IndexedRows};
use crate::algorithm::prefilter::BoundingBox;
use crate::condition::decomposed::KeyUse;
use crate::operators::join::context::JoinContext;
use crate::operators::join::read::build_chunk::{BuildChunk, KeyFailure};
use crate::operators::join::read::chunk::Chunk;
use crate::operators::join::read::keyed_batch::KeyedBatch;
use crate::operators::join::read::probe_reader::ProbeChunk;
use crate::operators::partitions::shared::SharedWork;
use crate::operators::resources::memory::Memory;
use crate::operators::resources::metrics::Phase;
use crate::operators::resources::offload::offload;
use crate::side::Side;

/// Up to this many build rows are merged into one batch, since a nested loop has a fixed cost for each batch.
const MERGED_ROWS: usize = 32;

/// The left rows that are in memory together: the whole left input, or one chunk of it after a spill.
pub struct BuildSide {
    pub key_use: KeyUse,
    /// The same rows once for each disjunct, with that disjunct's keys. There is at least one.
    pub by_disjunct: Vec<BuildChunk>,
    /// The number of partitions that use it.
    pub sharing: usize,
    /// The most rows that one partition's pre-filter has dropped.
    prefiltered_rows: AtomicUsize,
    /// The index for each disjunct. It is built when a chunk first needs it, which a small right side never does.
    indexes: Vec<OnceLock<SharedWork<IndexedRows>>>,
    /// The same rows under each weaker [`KeyUse`], built for the partitions whose right rows call for it.
    fallbacks: [OnceLock<SharedWork<Self>>; 4],
    memory: Arc<Memory>,
    /// The part of `memory` that is for the batches, keys and match flags, and not for an index.
    kept_bytes: usize,
}

impl BuildSide {
    pub async fn new(context: &Arc<JoinContext>, chunk: Chunk, sharing: usize) -> Result<Self> {
        Self::with_key_use(Arc::clone(context), chunk, KeyUse::Exact, sharing).await
    }

    /// Computes the keys under `key_use`, or under a weaker one if some row overflows or raises an error.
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
        // Computing keys is lighter than indexing, so a row counts as a quarter when `offload` judges the work.
        let work = offload(rows / 4, context.budget.threads_for(sharing), move |threads| {
            loop {
                let disjuncts = context.join.condition.disjuncts(key_use).iter();
                let by_disjunct =
                    disjuncts.map(|disjunct| BuildChunk::new(&context.join.condition, disjunct, &batches, threads));
                key_use = match context
                    .metrics()
                    .time(Phase::Prefilter, || by_disjunct.collect::<Result<Option<Vec<_>>>>())
                {
                    Ok(Some(by_disjunct)) => return Ok((key_use, by_disjunct)),
                    Ok(None) => KeyFailure::Inexact.weaker_key_use(&context.join, key_use)?,
                    Err(error) => KeyFailure::Error(error).weaker_key_use(&context.join, key_use)?,
                };
            }
        });
        let (key_use, by_disjunct) = work.await?;
        let indexes = by_disjunct.iter().map(|_| OnceLock::new()).collect();
        Ok(Self {
            key_use,
            by_disjunct,
            sharing,
            prefiltered_rows: AtomicUsize::new(0),
            indexes,
            fallbacks: Default::default(),
            memory: Arc::new(memory),
            kept_bytes,
        })
    }

    /// The same rows under a weaker `key_use`. All partitions that ask for it share the result.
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
        self.by_disjunct[0].rows
    }

    pub fn batches(&self) -> &[KeyedBatch] {
        &self.by_disjunct[0].batches
    }

    /// The index over the build side for the disjunct at `position`. The first chunk to ask decides its layout.
    pub async fn index(
        &self,
        context: &Arc<JoinContext>,
        position: usize,
        chunk: &ProbeChunk,
    ) -> Result<Arc<IndexedRows>> {
        let work = self.indexes[position].get_or_init(|| {
            let BuildChunk { disjunct, batches, encoders, .. } = &self.by_disjunct[position];
            // The right side's min and max are known only if this chunk is all of it.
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
            let (rows, is_only_index) = (self.rows(), self.by_disjunct.len() == 1);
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

/// Indexes one chunk of the right input, for the left rows to be looked up in.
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
