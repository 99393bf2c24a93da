//! Cancellable fork-join parallelism on one thread pool that all joins share.
//!
//! The long steps, such as sorting and indexing, take a [`Threads`]. It limits how many threads they use, and makes
//! them return an error between two jobs once the join is dropped. That is why they all return a `Result`.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, OnceLock};

use arrow::error::ArrowError;
use parking_lot::Mutex;
use rayon::{ThreadPool, ThreadPoolBuilder};

use super::jobs::{JOB_ROWS, into_jobs};
use crate::algorithm::Result;

/// An item that skew has made larger than this is shared out over the threads.
const OVERSIZED_ROWS: usize = 8 * JOB_ROWS;

/// The threads of all joins in the process, one for each core; `None` if the system refuses them.
///
/// It is not rayon's global pool, whose threads may all be waiting for a join.
pub fn pool() -> Option<&'static ThreadPool> {
    static POOL: OnceLock<Option<ThreadPool>> = OnceLock::new();
    POOL.get_or_init(|| ThreadPoolBuilder::new().thread_name(|index| format!("prefap-cpu-{index}")).build().ok())
        .as_ref()
}

/// A budget of threads, the calling one included, with a cancellation flag that its clones share.
#[derive(Debug, Clone)]
pub struct Threads {
    count: usize,
    cancelled: Arc<AtomicBool>,
}

impl Threads {
    pub fn new(count: usize) -> Self {
        Self { count: count.max(1), cancelled: Arc::default() }
    }

    /// The calling thread alone, for use inside a job.
    pub fn serial(&self) -> Self {
        Self { count: 1, cancelled: Arc::clone(&self.cancelled) }
    }

    /// Makes `map` fail before its next job, here and in every clone.
    pub fn cancel(&self) {
        self.cancelled.store(true, Ordering::Relaxed);
    }

    /// Fails if the work was cancelled. A long loop that cannot be divided into jobs calls this now and then.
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

    /// Runs two different jobs side by side, each with half of the threads.
    pub fn both<A: Send, B: Send>(
        &self,
        first: impl FnOnce(&Self) -> A + Send,
        second: impl FnOnce(&Self) -> B + Send,
    ) -> (A, B) {
        let Some(pool) = (self.count > 1).then(pool).flatten() else { return (first(self), second(self)) };
        let half = Self { count: self.count / 2, ..self.clone() };
        pool.join(|| first(&half), || second(&half))
    }

    /// Like `map`, for work that can fail. Returns the error of the first job that failed.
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

    /// Runs `work` on items of uneven size. Oversized items run one after another with all threads, and the others run
    /// side by side with one thread each.
    pub fn for_each_by_size<T: Send>(
        &self,
        items: impl Iterator<Item = T>,
        rows: impl Fn(&T) -> usize,
        work: impl Fn(T, &Self) -> Result<()> + Sync,
    ) -> Result<()> {
        let (oversized, small): (Vec<_>, Vec<_>) = items.partition(|item| rows(item) > OVERSIZED_ROWS);
        oversized.into_iter().try_for_each(|item| work(item, self))?;
        let (serial, jobs) = (self.serial(), into_jobs(small, rows, JOB_ROWS / 2));
        self.try_map(jobs, |job| job.into_iter().try_for_each(|item| work(item, &serial))).map(drop)
    }

    /// Runs `work` for each of `0..jobs`. The threads take jobs from one queue until it is empty or they are cancelled.
    fn run(&self, jobs: usize, work: &(dyn Fn(usize) + Sync)) {
        let queue = Mutex::new(0..jobs);
        let take_job = || queue.lock().next().filter(|_| self.check().is_ok());
        let drain = || std::iter::from_fn(take_job).for_each(work);
        let threads = self.count.min(jobs);
        let Some(pool) = (threads > 1).then(pool).flatten() else { return drain() };
        pool.in_place_scope(|scope| {
            (1..threads.min(pool.current_num_threads())).for_each(|_| scope.spawn(move |_| drain()));
            drain();
        });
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
        let squares = Threads::new(4).map(0..100, |n| n * n).unwrap();
        assert!(squares.into_iter().eq((0..100).map(|n| n * n)));
    }

    #[test]
    fn cancelling_skips_the_remaining_jobs() {
        let threads = Threads::new(1);
        let result = threads.map(0..100, |job| {
            assert_eq!(job, 0);
            threads.cancel();
        });
        assert!(result.is_err());
    }
}
