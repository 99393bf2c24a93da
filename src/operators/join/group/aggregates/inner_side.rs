//! Inner rows that are in memory, with the indexes and the sources that the partitions share.

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::Result;
use parking_lot::Mutex;

use super::block::{Block, Job, take_rows};
use super::pass::Pass;
use super::sources::IndexedSources;
use crate::algorithm::keys::batch::BatchKeys;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::prefilter::Selection;
use crate::algorithm::probe::probes::Probes;
use crate::condition::disjunct::Disjunct;
use crate::operators::join::build::build_side::BuildSide;
use crate::operators::join::build::indexed::IndexedRows;
use crate::operators::join::cost_model::{may_miss_the_cache, probes_to_sort, work_of_block};
use crate::operators::join::read::build_chunk::BuildChunk;
use crate::operators::join::read::chunk::Chunk;
use crate::operators::join::read::keyed_batch::KeyedBatch;
use crate::operators::join::read::probe_reader::ProbeChunk;
use crate::operators::partitions::shared::SharedWork;
use crate::operators::resources::memory::Memory;
use crate::operators::resources::metrics::Phase;
use crate::operators::resources::offload::offload;

pub struct InnerSide {
    build: Arc<BuildSide>,
    /// Whether these are all the inner rows that the outer rows can match.
    is_whole: bool,
    /// The sources over each index that has been used, built by the first partition that needs them.
    sources: Mutex<Vec<(Arc<IndexedRows>, SharedWork<IndexedSources>)>>,
    memory: Arc<Memory>,
}

/// An index, and the keys of the outer rows that can match in it.
struct Lookup {
    indexed: Arc<IndexedRows>,
    disjunct: Arc<Disjunct>,
    keys: BatchKeys,
    selection: Selection,
}

/// The passes of one block, each with the sources over its index.
pub type Passes = Vec<(Pass, Arc<IndexedSources>)>;

impl InnerSide {
    pub async fn new(job: &Job, chunk: Chunk, sharing: usize, is_whole: bool) -> Result<Self> {
        let build = Arc::new(BuildSide::new(&job.context, chunk, sharing).await?);
        Ok(Self {
            build,
            is_whole,
            sources: Mutex::default(),
            memory: Arc::new(job.context.budget.build_memory(sharing)),
        })
    }

    pub fn rows(&self) -> usize {
        self.build.rows()
    }

    /// A lookup for each disjunct under which some of the `outer` rows may match. Also returns the number of disjuncts.
    async fn lookups(&self, job: &Job, outer: &RecordBatch) -> Result<(Vec<Lookup>, usize)> {
        let (context, mut build) = (&job.context, Arc::clone(&self.build));
        let keys = loop {
            let keys_for = |chunk: &BuildChunk| chunk.probe_keys(&context.join.condition, outer);
            match context
                .metrics()
                .time(Phase::Prefilter, || build.by_disjunct.iter().map(keys_for).collect::<Result<Vec<_>, _>>())
            {
                Ok(keys) => break keys,
                Err(failure) => {
                    build = build.fallback(context, failure.weaker_key_use(&context.join, build.key_use)?).await?
                }
            }
        };
        let mut lookups = Vec::new();
        for (position, (keys, selection)) in
            keys.into_iter().enumerate().filter(|(_, (_, selection))| selection.count() > 0)
        {
            let chunk = ProbeChunk {
                batches: Arc::new([KeyedBatch { batch: outer.clone(), keys: keys.clone(), first_row: 0 }]),
                rows: outer.num_rows(),
                survivors: selection.count(),
                selections: Vec::new(),
                // A chunk of the inner side meets just one block.
                is_whole_input: !self.is_whole,
            };
            let (indexed, disjunct) =
                (build.index(context, position, &chunk).await?, Arc::clone(&build.by_disjunct[position].disjunct));
            lookups.push(Lookup { indexed, disjunct, keys, selection });
        }
        Ok((lookups, build.by_disjunct.len()))
    }

    /// Reorders the `outer` rows so that their lookups hit the cache, if the index is too large for that otherwise. For
    /// a k-d tree, it puts neighbours together.
    pub async fn in_visiting_order(&self, job: &Job, outer: RecordBatch) -> Result<RecordBatch> {
        let may_have_tree = self.build.by_disjunct[0].disjunct.evaluator.is_some();
        if job.context.join.takes_rows_in_order() || !(may_have_tree || may_miss_the_cache(self.rows())) {
            return Ok(outer);
        }
        let Some(Lookup { indexed, keys, selection, .. }) = self.lookups(job, &outer).await?.0.into_iter().next()
        else {
            return Ok(outer);
        };
        if indexed.kd_tree.is_none() && probes_to_sort(&job.context, &indexed.index, &keys) == 0 {
            return Ok(outer);
        }
        job.context.metrics().time(Phase::Partition, || {
            let (threads, mut is_selected) = (&Threads::new(1), vec![false; outer.num_rows()]);
            selection.write_flags(&mut is_selected);
            let order = match &indexed.kd_tree {
                Some(tree) => {
                    let keyed = KeyedBatch { batch: outer.clone(), keys, first_row: 0 };
                    tree.order_probes(&[keyed], vec![selection.rows()], threads)?.0
                }
                None => Probes::visiting_order(&indexed.index, &[&keys], vec![selection.rows()], true, threads)?,
            };
            let mut rows = order.arrange(&|_| |row| row as u32, threads)?;
            rows.extend((0..outer.num_rows() as u32).filter(|&row| !is_selected[row as usize]));
            take_rows(&outer, rows)
        })
    }

    pub async fn passes(&self, job: &Job, block: &Arc<Block>) -> Result<Passes> {
        let ((lookups, disjuncts), metrics) = (self.lookups(job, &block.batch).await?, job.context.metrics());
        let most_selected = lookups.iter().map(|lookup| lookup.selection.count()).max().unwrap_or(0);
        metrics.prefiltered_rows.add(if self.is_whole { block.batch.num_rows() - most_selected } else { 0 });
        let mut passes = Vec::new();
        for Lookup { indexed, disjunct, keys, selection } in lookups {
            metrics.input_rows.add(selection.count());
            let sources = self.sources_over(job, &indexed, self.is_whole && disjuncts == 1).await?;
            let (outer, work) = (
                (job.clone(), Arc::clone(block)),
                if job.plan.limit.is_some() { work_of_block(keys.rows, self.rows()) } else { keys.rows },
            );
            let pass = offload(work, 1, move |threads| {
                Pass::new(outer, (indexed, disjunct), (keys, selection.rows()), threads)
            });
            passes.push((pass.await?, sources));
        }
        Ok(passes)
    }

    fn sources_over(
        &self,
        job: &Job,
        indexed: &Arc<IndexedRows>,
        has_all_matches: bool,
    ) -> impl Future<Output = Result<Arc<IndexedSources>>> + use<> {
        let mut known = self.sources.lock();
        if let Some((_, sources)) = known.iter().find(|(other, _)| Arc::ptr_eq(other, indexed)) {
            return sources.result();
        }
        let (job, moved, memory) = (job.clone(), Arc::clone(indexed), Arc::clone(&self.memory));
        let threads = job.context.budget.threads_for(self.build.sharing);
        let work = SharedWork::new(offload(indexed.index.rows(), threads, move |threads| {
            let build = || IndexedSources::new(&job.plan.shortcuts, &moved, has_all_matches, threads);
            let sources = job.context.metrics().time(Phase::Partition, build)?;
            // The room for them was reserved while the rows were read, and has been given back since.
            memory.try_grow(sources.memory_size());
            Ok(sources)
        }));
        let result = work.result();
        known.push((Arc::clone(indexed), work));
        result
    }
}
