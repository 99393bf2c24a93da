//! A planned query, which runs anew each time that it is read.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, Field, SchemaRef};
use arrow::error::ArrowError;
use datafusion::common::Column;
use datafusion::error::Result;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::displayable;
use datafusion::prelude::{DataFrame, Expr};
use futures::future::BoxFuture;
use futures::{FutureExt, TryStreamExt};
use pyo3::prelude::*;
use pyo3::types::PyCapsule;
use tokio::runtime::Runtime;
use tokio::sync::mpsc::{Receiver, channel};

use crate::advice::{watched_batches, watched_stream};
use crate::capsules::{Batches, export};
use crate::runtime::{raised, run, runtime, spawn, wait};

/// A logical plan. Python holds both its input tables and its results as these.
#[pyclass(frozen, module = "prefap._native")]
pub struct Query {
    pub frame: DataFrame,
}

impl Query {
    /// Qualifies columns that share a name with their table's, since the names in a Python frame have to differ.
    pub fn new(frame: DataFrame) -> Result<Self> {
        let frame = with_final_types(frame)?;
        let schema = frame.schema();
        let is_shared = |column: &Column| schema.fields_with_unqualified_name(column.name()).len() > 1;
        if !schema.columns().iter().any(is_shared) {
            return Ok(Self { frame });
        }
        let name = |column: Column| {
            if is_shared(&column) { Expr::from(column.clone()).alias(column.flat_name()) } else { column.into() }
        };
        let columns = Vec::from_iter(schema.columns().into_iter().map(name));
        Ok(Self { frame: frame.select(columns)? })
    }

    pub fn schema(&self) -> SchemaRef {
        Arc::clone(self.frame.schema().inner())
    }
}

fn is_explanation(plan: &LogicalPlan) -> bool {
    matches!(plan, LogicalPlan::Explain(_) | LogicalPlan::Analyze(_))
}

/// Runs the analyzer, so that the schema is that of the rows. Before it, a `UNION` or `CASE` has its first branch's
/// type.
fn with_final_types(frame: DataFrame) -> Result<DataFrame> {
    if is_explanation(frame.logical_plan()) {
        return Ok(frame);
    }
    let (state, plan) = frame.into_parts();
    let plan = state.analyzer().execute_and_check(plan, state.config_options(), |_, _| {})?;
    Ok(DataFrame::new(state, plan))
}

/// The name of a field's type, and its kind (see `kind_of`).
///
/// A pandas Period is an integer that counts days, months or the like, so each frequency is a kind of its own.
fn describe(field: &Field) -> (String, String) {
    match (field.extension_type_name(), field.extension_type_metadata()) {
        (Some("pandas.period"), Some(frequency)) => (format!("Period {frequency}"), format!("period {frequency}")),
        _ => (field.data_type().to_string(), kind_of(field.data_type()).to_owned()),
    }
}

/// Groups types into kinds. Python allows a join to compare only columns of the same kind.
fn kind_of(data_type: &DataType) -> &'static str {
    match data_type {
        DataType::Dictionary(_, values) => kind_of(values),
        DataType::Null => "null",
        DataType::Timestamp(_, Some(_)) => "instant",
        DataType::Timestamp(..) | DataType::Date32 | DataType::Date64 => "date",
        DataType::Time32(_) | DataType::Time64(_) => "time",
        DataType::Duration(_) | DataType::Interval(_) => "duration",
        other if other.is_numeric() => "number",
        other if other.is_string() => "text",
        DataType::Boolean => "boolean",
        _ => "other",
    }
}

#[pymethods]
impl Query {
    /// The name, the type and the kind of each column.
    fn columns(&self) -> Vec<(String, String, String)> {
        let fields = self.frame.schema().fields().iter().map(|field| (field.name().clone(), describe(field)));
        fields.map(|(name, (data_type, kind))| (name, data_type, kind)).collect()
    }

    fn collect(&self, py: Python, limit: Option<usize>) -> PyResult<Batches> {
        let limit = limit.filter(|_| !is_explanation(self.frame.logical_plan()));
        let frame = limit.map_or(Ok(self.frame.clone()), |_| self.frame.clone().limit(0, limit)).map_err(raised)?;
        Ok(Batches { schema: self.schema(), batches: run(py, watched_batches(frame))? })
    }

    fn explain(&self, py: Python) -> PyResult<String> {
        let frame = self.frame.clone();
        run(py, async move { Ok(displayable(frame.create_physical_plan().await?.as_ref()).indent(false).to_string()) })
    }

    fn cursor(&self) -> PyResult<Cursor> {
        let (frame, (sender, batches)) = (self.frame.clone(), channel(2));
        let produce = async move {
            let mut batches = watched_stream(frame).await?;
            while let Some(batch) = batches.try_next().await?
                && (batch.num_rows() == 0 || sender.send(batch).await.is_ok())
            {}
            Ok(())
        };
        Ok(Cursor {
            runtime: runtime()?,
            schema: self.schema(),
            batches,
            producer: std::sync::Mutex::new(Producer::Waiting(produce.boxed())),
        })
    }

    /// A stream capsule that runs the query as it is read, from any thread.
    fn stream<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyCapsule>> {
        let mut cursor = self.cursor()?;
        let next = move || {
            // SAFETY: this function may be called on any thread, with or without the GIL.
            let is_pythons_thread = unsafe { !pyo3::ffi::PyGILState_GetThisThreadState().is_null() };
            // Another library's thread must not ask for the GIL, which its caller may be holding.
            let batch = match is_pythons_thread {
                true => Python::try_attach(|py| match wait(py, cursor.next_batch()) {
                    Ok(batch) => batch.map_err(|error| error.strip_backtrace()),
                    Err(interrupt) => Err(interrupt.to_string()),
                })?,
                false => futures::executor::block_on(cursor.next_batch()).map_err(|error| error.strip_backtrace()),
            };
            batch.map_err(|message| ArrowError::ExternalError(message.replace('\0', " ").into())).transpose()
        };
        export(py, &self.schema(), std::iter::from_fn(next))
    }
}

/// One run of a query. It starts with the first batch, and stops when this is dropped.
#[pyclass(module = "prefap._native")]
pub struct Cursor {
    runtime: &'static Runtime,
    schema: SchemaRef,
    batches: Receiver<RecordBatch>,
    /// The lock only makes it `Sync`.
    producer: std::sync::Mutex<Producer>,
}

/// The task that runs the query and sends its batches to the cursor.
enum Producer {
    Waiting(BoxFuture<'static, Result<()>>),
    Running(BoxFuture<'static, Result<()>>),
    Done,
}

impl Cursor {
    async fn next_batch(&mut self) -> Result<Option<RecordBatch>> {
        let producer = self.producer.get_mut().unwrap_or_else(|poisoned| poisoned.into_inner());
        *producer = match std::mem::replace(producer, Producer::Done) {
            Producer::Waiting(work) => Producer::Running(spawn(self.runtime, work).boxed()),
            other => other,
        };
        if let Some(batch) = self.batches.recv().await {
            return Ok(Some(batch));
        }
        if let Producer::Running(task) = std::mem::replace(producer, Producer::Done) {
            task.await?;
        }
        Ok(None)
    }
}

#[pymethods]
impl Cursor {
    fn fetch(&mut self, py: Python) -> PyResult<Option<Batches>> {
        let batch = wait(py, self.next_batch())?.map_err(raised)?;
        Ok(batch.map(|batch| Batches { schema: Arc::clone(&self.schema), batches: vec![batch] }))
    }
}
