//! Runs queries on background threads, while the caller waits without the GIL and heeds Ctrl-C.

use std::pin::{Pin, pin};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll, Wake, Waker};
use std::thread::{self, Thread};
use std::time::Duration;

use datafusion::common::runtime::SpawnedTask;
use datafusion::error::{DataFusionError, Result};
use pyo3::exceptions::PyRuntimeError;
use pyo3::prelude::*;
use tokio::runtime::{Builder, Runtime};

use crate::advice::issue_warnings;

pyo3::create_exception!(prefap, Error, PyRuntimeError, "A query has failed. The message names the cause.");

const SIGNAL_PERIOD: Duration = Duration::from_millis(50);
/// DataFusion plans and polls recursively, and each subquery makes a plan several nodes deeper.
/// Only the pages that are used take memory.
const STACK_BYTES: usize = 64 << 20;

/// Converts an error to a `prefap.Error`.
pub fn raised(error: impl Into<DataFusionError>) -> PyErr {
    Error::new_err(error.into().strip_backtrace())
}

/// The process's Tokio runtime, started at first use. It is an error in a process that was forked after that.
pub fn runtime() -> PyResult<&'static Runtime> {
    static RUNTIME: OnceLock<(u32, std::io::Result<Runtime>)> = OnceLock::new();
    let start = || {
        (
            std::process::id(),
            Builder::new_multi_thread().thread_name("prefap").thread_stack_size(STACK_BYTES).enable_all().build(),
        )
    };
    match RUNTIME.get_or_init(start) {
        (process, _) if *process != std::process::id() => Err(Error::new_err(
            "this process was forked after prefap had started its threads, and a fork has none of them. \
             Use multiprocessing's 'spawn' start method, or fork before the first use of prefap",
        )),
        (_, runtime) => runtime.as_ref().map_err(|error| Error::new_err(format!("cannot start threads: {error}"))),
    }
}

/// Starts `work` on `runtime`. Dropping the returned future stops it.
pub fn spawn<T: Send + 'static>(
    runtime: &'static Runtime,
    work: impl Future<Output = Result<T>> + Send + 'static,
) -> impl Future<Output = Result<T>> + Send + 'static {
    let _runtime = runtime.enter();
    let task = SpawnedTask::spawn(work);
    async { task.join().await.map_err(|error| DataFusionError::ExecutionJoin(error.into()))? }
}

/// Polls `event`, and if it is pending, sleeps until it wakes or for `SIGNAL_PERIOD`.
///
/// Tokio's timers would not do: they stand still while a nested loop keeps all the runtime's threads busy.
fn poll_or_park<T>(runtime: &Runtime, event: Pin<&mut impl Future<Output = T>>) -> Poll<T> {
    struct Unparker(Thread);
    impl Wake for Unparker {
        fn wake(self: Arc<Self>) {
            self.0.unpark();
        }
    }
    let (_runtime, waker) = (runtime.enter(), Waker::from(Arc::new(Unparker(thread::current()))));
    let outcome = event.poll(&mut Context::from_waker(&waker));
    if outcome.is_pending() {
        thread::park_timeout(SIGNAL_PERIOD);
    }
    outcome
}

/// Blocks on `event` without the GIL, and checks for Ctrl-C every `SIGNAL_PERIOD`.
///
/// `event` is polled on this thread, so it must do no long work itself.
pub fn wait<T: Send>(py: Python, event: impl Future<Output = T> + Send) -> PyResult<T> {
    let (runtime, mut event) = (runtime()?, pin!(event));
    loop {
        if let Poll::Ready(outcome) = py.detach(|| poll_or_park(runtime, event.as_mut())) {
            return Ok(outcome);
        }
        py.check_signals()?;
        issue_warnings(py)?;
    }
}

/// Runs `work` in the background and waits for it. Ctrl-C stops it.
pub fn run<T: Send + 'static>(py: Python, work: impl Future<Output = Result<T>> + Send + 'static) -> PyResult<T> {
    wait(py, spawn(runtime()?, work))?.map_err(raised)
}
