//! Runs long computations off the async threads, and stops them when the query is dropped.

use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{DataFusionError, Result};

use crate::algorithm::workers::Workers;

/// Fewer rows than this take under a millisecond, which starting threads would not shorten.
const PARALLEL_ROWS: usize = 1 << 15;
/// Fewer rows than this hold up an async thread for a few milliseconds at most.
const BLOCKING_ROWS: usize = 1 << 19;

/// Runs `work`, which handles about `rows` rows, on up to `threads` threads.
pub async fn offload<T: Send + 'static>(
    rows: usize,
    threads: usize,
    work: impl FnOnce(&Workers) -> Result<T> + Send + 'static,
) -> Result<T> {
    if rows < if threads > 1 { PARALLEL_ROWS } else { BLOCKING_ROWS } {
        return work(&Workers::new(1));
    }
    let workers = Workers::new(threads);
    let _cancel = CancelOnDrop(workers.clone());
    let task = SpawnedTask::spawn_blocking(move || work(&workers));
    task.join_unwind().await.map_err(|error| DataFusionError::ExecutionJoin(Box::new(error)))?
}

struct CancelOnDrop(Workers);

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        self.0.cancel();
    }
}
