//! Fork-join parallelism that can be called off.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use arrow::error::ArrowError;
use parking_lot::Mutex;

use super::Result;

/// Rows in one job: enough to hide the hand-over, few enough to notice a cancellation at once.
pub const JOB_ROWS: usize = 1 << 15;

#[derive(Debug, Clone)]
pub struct Workers {
    threads: usize,
    cancelled: Arc<AtomicBool>,
}

impl Workers {
    pub fn new(threads: usize) -> Self {
        Self { threads: threads.max(1), cancelled: Arc::default() }
    }

    /// The calling thread alone, for use inside a job.
    pub fn serial(&self) -> Self {
        Self { threads: 1, cancelled: Arc::clone(&self.cancelled) }
    }

    /// Makes `map` fail before its next job, here and in every clone.
    pub fn cancel(&self) {
        self.cancelled.store(true, Ordering::Relaxed);
    }

    /// For a long loop that cannot be cut into jobs.
    pub fn check(&self) -> Result<()> {
        if self.cancelled.load(Ordering::Relaxed) { Err(cancelled()) } else { Ok(()) }
    }

    /// Runs `work` on every job, and returns the results in the order of the jobs.
    pub fn map<J: Send, R: Send>(
        &self,
        jobs: impl IntoIterator<Item = J>,
        work: impl Fn(J) -> R + Sync,
    ) -> Result<Vec<R>> {
        let mut slots: Vec<_> = jobs.into_iter().map(|job| Mutex::new((Some(job), None))).collect();
        self.run(slots.len(), &|job| {
            let mut slot = slots[job].lock();
            slot.1 = slot.0.take().map(&work);
        });
        let results = slots.iter_mut().map(|slot| slot.get_mut().1.take());
        results.collect::<Option<_>>().ok_or_else(cancelled)
    }

    pub fn try_map<J: Send, R: Send>(
        &self,
        jobs: impl IntoIterator<Item = J>,
        work: impl Fn(J) -> Result<R> + Sync,
    ) -> Result<Vec<R>> {
        self.map(jobs, work)?.into_iter().collect()
    }

    /// Runs `work` on consecutive parts of `items`, giving it each part's offset.
    pub fn for_parts<T: Send>(&self, items: &mut [T], work: impl Fn(usize, &mut [T]) + Sync) -> Result<()> {
        if items.len() <= JOB_ROWS {
            return self.check().map(|()| work(0, items));
        }
        let parts = items.chunks_mut(JOB_ROWS).enumerate();
        self.map(parts, |(part, items)| work(part * JOB_ROWS, items)).map(drop)
    }

    fn run(&self, jobs: usize, work: &(dyn Fn(usize) + Sync)) {
        let queue = Mutex::new(0..jobs);
        let take_job = || queue.lock().next().filter(|_| self.check().is_ok());
        let drain = || std::iter::from_fn(take_job).for_each(work);
        match self.threads.min(jobs) {
            0 | 1 => drain(),
            threads => std::thread::scope(|scope| {
                for _ in 1..threads {
                    // If the system refuses a thread, the others do its share.
                    let _ = std::thread::Builder::new().spawn_scoped(scope, drain);
                }
                drain();
            }),
        }
    }
}

fn cancelled() -> ArrowError {
    ArrowError::ComputeError("the join was cancelled".into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn results_keep_the_order_of_the_jobs() {
        let squares = Workers::new(4).map(0..100, |n| n * n).unwrap();
        assert!(squares.into_iter().eq((0..100).map(|n| n * n)));
    }

    #[test]
    fn cancelling_skips_the_remaining_jobs() {
        let workers = Workers::new(1);
        let result = workers.map(0..100, |job| {
            assert_eq!(job, 0);
            workers.cancel();
        });
        assert!(result.is_err());
    }
}
