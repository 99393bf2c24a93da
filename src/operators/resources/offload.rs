//! Runs long computations off the async threads, and stops them when the query is dropped.

use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};

use datafusion::common::{Result, internal_datafusion_err};
use tokio::runtime::Handle;
use tokio::sync::oneshot;

use crate::algorithm::parallel::threads::{Threads, pool};

/// Fewer rows than this take under a millisecond, which waking threads would not shorten.
const PARALLEL_ROWS: usize = 1 << 15;
/// Fewer rows than this hold up an async thread for a few milliseconds at most.
const BLOCKING_ROWS: usize = 1 << 19;

/// Runs `work`, which handles about `rows` rows, on up to `threads` threads of the shared rayon pool.
///
/// Small work runs on the calling thread instead. If the future is dropped, `work` is cancelled at its next
/// `Threads::check`. A panic in `work` is resumed in the caller.
pub async fn offload<T: Send + 'static>(
    rows: usize,
    threads: usize,
    work: impl FnOnce(&Threads) -> Result<T> + Send + 'static,
) -> Result<T> {
    let is_long = rows >= if threads > 1 { PARALLEL_ROWS } else { BLOCKING_ROWS };
    let Some(pool) = pool().filter(|_| is_long) else { return work(&Threads::new(1)) };
    let threads = Threads::new(threads);
    let _cancel = CancelOnDrop(threads.clone());
    let (sender, receiver) = oneshot::channel();
    // A user-defined function in a join key may expect to run inside the Tokio runtime.
    let runtime = Handle::try_current().ok();
    pool.spawn(move || {
        let _entered = runtime.as_ref().map(Handle::enter);
        drop(sender.send(catch_unwind(AssertUnwindSafe(|| work(&threads)))));
    });
    let outcome = receiver.await.map_err(|_| internal_datafusion_err!("the thread pool has dropped a join's work"))?;
    outcome.unwrap_or_else(|panic| resume_unwind(panic))
}

/// The number of threads that can work at once.
pub fn cores() -> usize {
    pool().map_or(1, rayon::ThreadPool::current_num_threads)
}

struct CancelOnDrop(Threads);

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        self.0.cancel();
    }
}
