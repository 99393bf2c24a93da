//! `cargo bench --bench resources`: a band join of 20M × 20M rows, with and without a memory
//! limit. Prints its real peak memory beside what it reserved, and how fast it stops when dropped.

mod counting;

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use datafusion::error::Result;
use datafusion::execution::memory_pool::{GreedyMemoryPool, MemoryLimit, MemoryPool, MemoryReservation};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::prelude::{SessionConfig, SessionContext};
use datafusion_prefap::PrefapSessionContextExt;

use crate::counting::{ALLOCATED, PEAK_ALLOCATED};

/// The rows are made as they are read, so that all memory beyond a few batches is the join's.
const QUERY: &str = "
    WITH t AS (SELECT (value * 2654435761) & 2147483647 AS k, value & 1023 AS w FROM range(20000000))
    SELECT count(*), sum(r.w & s.w) FROM t r JOIN t s ON s.k >= r.k - 500 AND s.k <= r.k + 500";

#[derive(Debug)]
struct PeakPool {
    inner: GreedyMemoryPool,
    peak: AtomicUsize,
}

impl std::fmt::Display for PeakPool {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.inner.fmt(f)
    }
}

impl MemoryPool for PeakPool {
    fn name(&self) -> &str {
        "peak"
    }

    fn grow(&self, reservation: &MemoryReservation, bytes: usize) {
        self.inner.grow(reservation, bytes);
        self.peak.fetch_max(self.reserved(), Relaxed);
    }

    fn shrink(&self, reservation: &MemoryReservation, bytes: usize) {
        self.inner.shrink(reservation, bytes);
    }

    fn try_grow(&self, reservation: &MemoryReservation, bytes: usize) -> Result<()> {
        self.inner.try_grow(reservation, bytes).inspect(|()| _ = self.peak.fetch_max(self.reserved(), Relaxed))
    }

    fn reserved(&self) -> usize {
        self.inner.reserved()
    }

    fn memory_limit(&self) -> MemoryLimit {
        self.inner.memory_limit()
    }
}

#[tokio::main]
async fn main() -> Result<()> {
    let mut answers = Vec::new();
    for (name, limit) in [("unlimited", usize::MAX), ("128M", 128 << 20)] {
        let pool = Arc::new(PeakPool { inner: GreedyMemoryPool::new(limit), peak: AtomicUsize::new(0) });
        let runtime = RuntimeEnvBuilder::new().with_memory_pool(pool.clone()).build_arc()?;
        let ctx = SessionContext::new_with_config_rt(SessionConfig::new(), runtime);
        ctx.enable_prefap();
        let query = ctx.sql(QUERY).await?;

        let (idle, start) = (ALLOCATED.load(Relaxed), Instant::now());
        PEAK_ALLOCATED.store(idle, Relaxed);
        answers.push(query.clone().collect().await?);
        let (elapsed, real, reserved) = (start.elapsed(), PEAK_ALLOCATED.load(Relaxed) - idle, pool.peak.load(Relaxed));

        // Stopped means that all its memory is free again, which no running thread would allow.
        let mut slowest_stop = Duration::ZERO;
        for sixteenths in 1..12 {
            let deadline = Instant::now() + elapsed * sixteenths / 16;
            let _ = tokio::time::timeout_at(deadline.into(), query.clone().collect()).await;
            while ALLOCATED.load(Relaxed) > idle + (1 << 20) {
                std::thread::sleep(Duration::from_millis(1));
            }
            slowest_stop = slowest_stop.max(deadline.elapsed());
        }
        println!(
            "{name}: {elapsed:.2?}, real peak {} MB, reserved {} MB, real/reserved {:.2}, slowest stop {slowest_stop:.0?}",
            real >> 20,
            reserved >> 20,
            real as f64 / reserved as f64
        );
    }
    assert_eq!(answers[0], answers[1]);
    Ok(())
}
