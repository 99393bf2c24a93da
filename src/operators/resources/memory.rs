//! Reservations that leave room for the rest of the query.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::TaskContext;
use datafusion::execution::memory_pool::{
    GreedyMemoryPool, MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation,
};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::physical_plan::metrics::Gauge;

/// A reservation that asks for no more than its share of the pool.
///
/// Prefap trades memory for speed, and can do with less. Other operators often
/// cannot, so it must not take what they would have had beside DataFusion's join.
#[derive(Debug)]
pub struct Memory {
    reservation: MemoryReservation,
    pool: Arc<dyn MemoryPool>,
    ceiling: usize,
    /// Beyond a small part of its share, it grows only while the whole pool stays below this.
    pool_ceiling: usize,
    peak: Gauge,
}

impl Memory {
    /// May grow to that `share` of the pool. All such reservations together leave a quarter of it free.
    pub fn new(name: &str, pool: &Arc<dyn MemoryPool>, share: f64, peak: Gauge) -> Self {
        let part = |share: f64| match pool.memory_limit() {
            MemoryLimit::Finite(limit) => (limit as f64 * share) as usize,
            _ => usize::MAX,
        };
        let reservation = MemoryConsumer::new(name).register(pool);
        Self { reservation, pool: Arc::clone(pool), ceiling: part(share), pool_ceiling: part(0.75), peak }
    }

    /// For work that cannot do with less, and so takes its share however full the pool is.
    pub fn insisting(self) -> Self {
        Self { pool_ceiling: usize::MAX, ..self }
    }

    /// Returns whether the bytes were granted.
    pub fn try_grow(&self, bytes: usize) -> bool {
        let wanted = self.size().saturating_add(bytes);
        let leaves_room =
            || wanted <= self.ceiling / 4 || self.pool.reserved().saturating_add(bytes) <= self.pool_ceiling;
        let granted = wanted <= self.ceiling && leaves_room() && self.reservation.try_grow(bytes).is_ok();
        self.peak.set_max(self.size());
        granted
    }

    pub fn shrink_to(&self, bytes: usize) {
        self.reservation.resize(bytes.min(self.size()));
    }

    /// Grows to its ceiling, or else to the first of a half, a quarter and so on that is granted. Returns its size.
    pub fn grow_as_far_as_possible(&self) -> usize {
        let mut bytes = self.ceiling - self.size();
        while bytes > 0 && !self.try_grow(bytes) {
            bytes /= 2;
        }
        self.size()
    }

    /// The most that it may grow to, if the pool has a limit.
    pub fn ceiling(&self) -> Option<usize> {
        (self.ceiling < usize::MAX).then_some(self.ceiling)
    }

    pub fn size(&self) -> usize {
        self.reservation.size()
    }

    /// For a cache, which grows and shrinks by itself.
    pub fn sibling(&self) -> MemoryReservation {
        self.reservation.new_empty()
    }
}

/// `task` with a pool of `bytes` that no other operator can take from. The caller reserves them in the session's pool.
pub fn with_own_pool(task: &TaskContext, bytes: usize) -> Result<TaskContext> {
    let runtime = RuntimeEnvBuilder::from_runtime_env(&task.runtime_env());
    let runtime = runtime.with_memory_pool(Arc::new(GreedyMemoryPool::new(bytes))).build_arc()?;
    Ok(TaskContext::default().with_session_config(task.session_config().clone()).with_runtime(runtime))
}
