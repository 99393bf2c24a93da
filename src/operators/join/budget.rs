//! The share of the threads and the memory pool that one output partition of a join may use.
//!
//! | Use | Share of the pool, for all partitions together |
//! |---|---|
//! | the build side and its index | 1/2 |
//! | the probe side's chunks | 1/4 |
//! | outer rows that a group join reads ahead, and the candidates that it ranks | 1/4 each |
//! | the inner rows that a merge holds | 3/8 |
//! | summaries of spill files, for a top-k | 1/8 |
//! | a build side that is held for DataFusion's hash join | 9/10 |

use std::sync::Arc;

use datafusion::execution::TaskContext;
use datafusion::physical_plan::metrics::Gauge;

use crate::operators::resources::memory::Memory;
use crate::operators::resources::metrics::JoinMetrics;

/// Input batches are not cut smaller than DataFusion's default batch size, however small the session's is.
const MIN_INPUT_BATCH_ROWS: usize = 8192;

/// The resources of one output partition. It holds no memory itself, but hands out reservations.
#[derive(Debug, Clone)]
pub struct Budget {
    pub task: Arc<TaskContext>,
    pub metrics: JoinMetrics,
    /// The number of output partitions.
    pub partitions: usize,
    /// How many partitions share one build side: all of them, or 1 if each has its own.
    pub sharing: usize,
    /// How many of the sharing partitions hold a probe chunk at a time: all, unless their rows are coalesced.
    pub active: usize,
    /// How many joins with a budget like this one run at a time, as those of a merge do.
    pub peers: usize,
    /// The most probe rows in a chunk.
    pub chunk_limit: usize,
}

impl Budget {
    /// For a join that has one partition.
    pub fn new(task: Arc<TaskContext>, metrics: JoinMetrics) -> Self {
        Self { task, metrics, partitions: 1, sharing: 1, active: 1, peers: 1, chunk_limit: usize::MAX }
    }

    /// For a partition that has a part of the build side to itself.
    pub fn alone(&self) -> Self {
        Self { sharing: 1, active: 1, ..self.clone() }
    }

    pub fn batch_size(&self) -> usize {
        self.task.session_config().batch_size()
    }

    /// Input batches are cut to this size, which bounds the work between two chances to yield.
    pub fn input_batch_rows(&self) -> usize {
        self.batch_size().max(MIN_INPUT_BATCH_ROWS)
    }

    /// The threads for work that `partitions` output partitions are waiting for.
    pub fn threads_for(&self, partitions: usize) -> usize {
        (self.task.session_config().target_partitions() * partitions / (self.partitions * self.peers)).max(1)
    }

    pub fn can_spill(&self) -> bool {
        self.task.runtime_env().disk_manager.tmp_files_enabled()
    }

    /// For a build side that `sharing` partitions use.
    pub fn build_memory(&self, sharing: usize) -> Memory {
        self.share_for_build(0.5, sharing)
    }

    /// Rows that are held for the hash join may fill most of the pool, as they would without Prefap.
    pub fn hash_join_memory(&self) -> Memory {
        self.share_for_build(0.9, self.sharing).without_headroom()
    }

    /// For the inner rows that a merge holds.
    pub fn band_memory(&self) -> Memory {
        self.memory("PrefapJoinMerge", 0.375, &self.metrics.build_memory)
    }

    /// For the right side of a self-join, while the left is read.
    pub fn recording_memory(&self) -> Memory {
        self.memory("PrefapSharedScan", 0.125, &self.metrics.probe_memory)
    }

    pub fn top_k_memory(&self) -> Memory {
        self.share_for_build(0.125, self.sharing)
    }

    /// For outer rows that all sharing partitions wait for.
    pub fn outer_memory(&self) -> Memory {
        self.memory("PrefapJoinProbe", 0.25, &self.metrics.probe_memory)
    }

    /// Without a disk the ranking cannot spill, and so may use the whole pool, like the window that it replaces.
    pub fn ranking_memory(&self) -> Memory {
        let share = if self.can_spill() { 0.25 } else { 1.0 } / self.partitions as f64;
        let memory = self.memory("PrefapRank", share, &self.metrics.probe_memory);
        if self.can_spill() { memory } else { memory.without_headroom() }
    }

    pub fn probe_memory(&self) -> Memory {
        let share = 0.25 / self.partitions as f64;
        self.memory("PrefapJoinProbe", share, &self.metrics.probe_memory)
    }

    fn share_for_build(&self, share_of_all: f64, sharing: usize) -> Memory {
        let share = share_of_all * sharing as f64 / self.partitions as f64;
        self.memory("PrefapJoinBuild", share, &self.metrics.build_memory)
    }

    fn memory(&self, name: &str, share: f64, peak: &Gauge) -> Memory {
        Memory::new(name, self.task.memory_pool(), share / self.peers as f64, peak.clone())
    }
}
