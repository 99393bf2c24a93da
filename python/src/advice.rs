//! Warns of a join that makes a running query slow.
//!
//! Queries run on threads that must not ask for the GIL. So the advice waits here for a Python thread that is waiting
//! for a query.

use std::ffi::CString;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Duration;

use arrow::array::RecordBatch;
use datafusion::common::runtime::SpawnedTask;
use datafusion::error::Result;
use datafusion::physical_plan::execute_stream;
use datafusion::prelude::DataFrame;
use datafusion_prefap::slow_join_advice;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use pyo3::exceptions::PyRuntimeWarning;
use pyo3::prelude::*;

const PERIOD: Duration = Duration::from_millis(200);

static PENDING: Mutex<Vec<String>> = Mutex::new(Vec::new());

/// Runs `frame`, and watches its joins for as long as the stream exists.
pub async fn watched_stream(frame: DataFrame) -> Result<BoxStream<'static, Result<RecordBatch>>> {
    let (task, plan) = (frame.task_ctx(), frame.create_physical_plan().await?);
    let batches = execute_stream(Arc::clone(&plan), task.into())?;
    let watcher = SpawnedTask::spawn(async move {
        loop {
            tokio::time::sleep(PERIOD).await;
            if let Some(advice) = slow_join_advice(plan.as_ref()) {
                return PENDING.lock().unwrap_or_else(PoisonError::into_inner).push(advice);
            }
        }
    });
    Ok(batches
        .inspect(move |_| {
            let _kept_alive = &watcher;
        })
        .boxed())
}

pub async fn watched_batches(frame: DataFrame) -> Result<Vec<RecordBatch>> {
    watched_stream(frame).await?.try_collect().await
}

/// Issues a `RuntimeWarning` for each piece of advice. It is an error if the user has made warnings errors.
pub fn issue_warnings(py: Python) -> PyResult<()> {
    let pending = std::mem::take(&mut *PENDING.lock().unwrap_or_else(PoisonError::into_inner));
    let warn = |advice: String| {
        PyErr::warn(py, &py.get_type::<PyRuntimeWarning>(), &CString::new(advice.replace('\0', " "))?, 2)
    };
    pending.into_iter().try_for_each(warn)
}
