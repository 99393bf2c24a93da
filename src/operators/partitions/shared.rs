//! State and work that the output partitions of one execution share.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{DataFusionError, Result, exec_datafusion_err, internal_err};
use futures::FutureExt;
use futures::future::{BoxFuture, Shared};
use parking_lot::Mutex;

/// Hands the same value to each partition of one execution of a node.
///
/// The node lets go of it once every partition has it, so it is freed with the last
/// stream even if the plan lives on, and the next execution starts afresh.
pub struct PerExecution<T> {
    /// The value, and which partitions have claimed it.
    current: Mutex<Option<(Arc<T>, Vec<bool>)>>,
}

impl<T> PerExecution<T> {
    /// The value for `partition`. The first claim calls `create`, and so does a second claim by the same partition,
    /// which begins a new execution.
    pub fn claim(&self, partition: usize, partitions: usize, create: impl FnOnce() -> Result<T>) -> Result<Arc<T>> {
        if partition >= partitions {
            return internal_err!("cannot execute partition {partition} of {partitions}");
        }
        let mut current = self.current.lock();
        let (value, mut claimed) = match current.take() {
            Some((value, claimed)) if !claimed[partition] => (value, claimed),
            _ => (Arc::new(create()?), vec![false; partitions]),
        };
        claimed[partition] = true;
        if claimed.contains(&false) {
            *current = Some((Arc::clone(&value), claimed));
        }
        Ok(value)
    }
}

impl<T> Default for PerExecution<T> {
    fn default() -> Self {
        Self { current: Mutex::new(None) }
    }
}

/// A copy of a node is a new node, with an execution of its own.
impl<T> Clone for PerExecution<T> {
    fn clone(&self) -> Self {
        Self::default()
    }
}

impl<T> std::fmt::Debug for PerExecution<T> {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("PerExecution")
    }
}

/// Starts `work` on a task of its own, which is cancelled if the returned future is dropped.
pub fn spawn<T: Send + 'static, F: Future<Output = Result<T>> + Send + 'static>(
    work: F,
) -> impl Future<Output = Result<T>> + use<T, F> {
    let task = SpawnedTask::spawn(work);
    async { task.join_unwind().await.map_err(|error| DataFusionError::ExecutionJoin(Box::new(error)))? }
}

type SharedResult<T> = std::result::Result<Arc<T>, Arc<DataFusionError>>;

/// A future that runs once, driven by whichever partitions are waiting for it, like DataFusion's `OnceFut`. Its error
/// or panic reaches all of them.
pub struct SharedWork<T>(Shared<BoxFuture<'static, SharedResult<T>>>);

impl<T: Send + Sync + 'static> SharedWork<T> {
    pub fn new(work: impl Future<Output = Result<T>> + Send + 'static) -> Self {
        let outcome = AssertUnwindSafe(work).catch_unwind().map(|outcome| {
            let result = outcome.unwrap_or_else(|panic| {
                let message = panic.downcast_ref::<String>().map(String::as_str);
                let message = message.or_else(|| panic.downcast_ref::<&str>().copied()).unwrap_or("no message");
                Err(exec_datafusion_err!("panic while preparing a join's input: {message}"))
            });
            result.map(Arc::new).map_err(Arc::new)
        });
        Self(outcome.boxed().shared())
    }

    pub fn result(&self) -> impl Future<Output = Result<Arc<T>>> + use<T> {
        self.0.clone().map(|result| result.map_err(DataFusionError::Shared))
    }
}
