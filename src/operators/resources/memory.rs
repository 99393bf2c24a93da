//! Memory reservations that leave room for the rest of the query.
//!
//! With a pool of 80 MB and a share of 1/2, a reservation may grow
//!
//! ```text
//! up to 10 MB (a quarter of its share)   whenever the pool has room
//! up to 40 MB (its share)                while the pool's total stays within 60 MB (three quarters)
//! ```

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
    /// Its share of the pool, in bytes.
    ceiling: usize,
    /// Beyond a quarter of its share, it grows only while the whole pool stays within this many bytes.
    pool_ceiling: usize,
    peak: Gauge,
}

impl Memory {
    /// A reservation that may grow to the fraction `share` of the pool. Beyond a quarter of that, it leaves a quarter
    /// of the pool free. Its largest size is recorded in `peak`.
    pub fn new(name: &str, pool: &Arc<dyn MemoryPool>, share: f64, peak: Gauge) -> Self {
        let part = |share: f64| match pool.memory_limit() {
            MemoryLimit::Finite(limit) => (limit as f64 * share) as usize,
            _ => usize::MAX,
        };
        let reservation = MemoryConsumer::new(name).register(pool);
        Self { reservation, pool: Arc::clone(pool), ceiling: part(share), pool_ceiling: part(0.75), peak }
    }

    /// Lets the reservation use the last quarter of the pool too. For work that cannot do with less memory.
    pub fn without_headroom(self) -> Self {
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

    /// Asks for the rest of its share, and halves the request until it is granted. Returns the new size.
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

    /// An empty reservation of the same consumer, outside the share. For a cache, which grows and shrinks by itself.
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
