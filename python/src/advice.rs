//! Warns of a join that makes a running query slow.
//!
//! The threads that run queries may all be busy in that join, and must not ask for the GIL. So the running plans are
//! listed here, for the Python threads that wait for a query to look at.

use std::ffi::CString;
use std::sync::{Arc, Mutex, PoisonError, Weak};

use arrow::array::RecordBatch;
use datafusion::error::Result;
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use datafusion::prelude::DataFrame;
use datafusion_prefap::slow_join_advice;
use futures::stream::BoxStream;
use futures::{StreamExt, TryStreamExt};
use pyo3::exceptions::PyRuntimeWarning;
use pyo3::prelude::*;

/// The running plans that have not been warned of.
static WATCHED: Mutex<Vec<Weak<dyn ExecutionPlan>>> = Mutex::new(Vec::new());

/// Runs `frame`, and watches its joins for as long as the stream exists.
pub async fn watched_stream(frame: DataFrame) -> Result<BoxStream<'static, Result<RecordBatch>>> {
    let (task, plan) = (frame.task_ctx(), frame.create_physical_plan().await?);
    let batches = execute_stream(Arc::clone(&plan), task.into())?;
    let mut watched = WATCHED.lock().unwrap_or_else(PoisonError::into_inner);
    watched.retain(|plan| plan.strong_count() > 0);
    watched.push(Arc::downgrade(&plan));
    Ok(batches
        .inspect(move |_| {
            let _kept_alive = &plan;
        })
        .boxed())
}

pub async fn watched_batches(frame: DataFrame) -> Result<Vec<RecordBatch>> {
    watched_stream(frame).await?.try_collect().await
}

/// Issues a `RuntimeWarning` for each query that has become slow. It is an error if the user has made warnings errors.
pub fn issue_warnings(py: Python) -> PyResult<()> {
    let mut pending = Vec::new();
    WATCHED.lock().unwrap_or_else(PoisonError::into_inner).retain(|plan| {
        let advice = plan.upgrade().and_then(|plan| slow_join_advice(plan.as_ref()));
        advice.map(|advice| pending.push(advice)).is_none()
    });
    let warn = |advice: String| {
        PyErr::warn(py, &py.get_type::<PyRuntimeWarning>(), &CString::new(advice.replace('\0', " "))?, 2)
    };
    pending.into_iter().try_for_each(warn)
}
