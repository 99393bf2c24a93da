//! Reservations that leave room for the rest of the query.

use std::sync::Arc;

use datafusion::execution::memory_pool::{MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation};
use datafusion::physical_plan::metrics::Gauge;

/// A reservation that asks for no more than its share of the pool.
///
/// Prefap trades memory for speed, and can do with less. Other operators often
/// cannot, so it must not take what they would have had beside DataFusion's join.
#[derive(Debug)]
pub struct Memory {
    reservation: MemoryReservation,
    ceiling: usize,
    peak: Gauge,
}

impl Memory {
    /// May grow to one `parts`-th of the pool.
    pub fn new(name: &str, pool: &Arc<dyn MemoryPool>, parts: usize, peak: Gauge) -> Self {
        let ceiling = match pool.memory_limit() {
            MemoryLimit::Finite(limit) => limit / parts,
            _ => usize::MAX,
        };
        Self { reservation: MemoryConsumer::new(name).register(pool), ceiling, peak }
    }

    /// Returns whether the bytes were granted.
    pub fn try_grow(&self, bytes: usize) -> bool {
        let granted = self.size().saturating_add(bytes) <= self.ceiling && self.reservation.try_grow(bytes).is_ok();
        self.peak.set_max(self.size());
        granted
    }

    pub fn shrink_to(&self, bytes: usize) {
        self.reservation.resize(bytes.min(self.size()));
    }

    pub fn size(&self) -> usize {
        self.reservation.size()
    }

    /// For a cache, which grows and shrinks by itself.
    pub fn sibling(&self) -> MemoryReservation {
        self.reservation.new_empty()
    }
}
