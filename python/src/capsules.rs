//! Trades batches with other libraries by the Arrow PyCapsule interface.

use std::ffi::CStr;
use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchIterator, RecordBatchReader};
use arrow::datatypes::SchemaRef;
use arrow::error::ArrowError;
use arrow::ffi_stream::{ArrowArrayStreamReader, FFI_ArrowArrayStream};
use arrow::util::display::{ArrayFormatter, FormatOptions};
use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

use crate::runtime::raised;

const STREAM: &CStr = c"arrow_array_stream";

/// Rows in memory.
#[pyclass(frozen, module = "prefap._native")]
pub struct Batches {
    pub schema: SchemaRef,
    pub batches: Vec<RecordBatch>,
}

impl Batches {
    /// They share the buffers of `source`.
    pub fn import(source: &Bound<PyAny>) -> PyResult<Self> {
        let capsule = source.call_method0("__arrow_c_stream__")?.cast_into::<PyCapsule>()?;
        let stream = capsule.pointer_checked(Some(STREAM))?.cast();
        // SAFETY: a capsule of that name holds an `ArrowArrayStream`, which its consumer may move out.
        let mut reader = unsafe { ArrowArrayStreamReader::from_raw(stream.as_ptr()) }.map_err(|error| {
            PyTypeError::new_err(format!("cannot read a {} as a table: {error}", source.get_type()))
        })?;
        let (schema, mut batches) = (reader.schema(), Vec::new());
        while let Some(batch) = source.py().detach(|| reader.next()) {
            batches.push(batch.map_err(raised)?);
            source.py().check_signals()?;
        }
        Ok(Self { schema, batches })
    }
}

pub fn export<'py>(
    py: Python<'py>,
    schema: &SchemaRef,
    batches: impl Iterator<Item = Result<RecordBatch, ArrowError>> + Send + 'static,
) -> PyResult<Bound<'py, PyCapsule>> {
    let reader = RecordBatchIterator::new(batches, Arc::clone(schema));
    PyCapsule::new_with_value(py, FFI_ArrowArrayStream::new(Box::new(reader)), STREAM)
}

#[pymethods]
impl Batches {
    fn stream<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyCapsule>> {
        export(py, &self.schema, self.batches.clone().into_iter().map(Ok))
    }

    fn rows(&self) -> usize {
        self.batches.iter().map(RecordBatch::num_rows).sum()
    }

    /// Each row as text.
    fn cells(&self) -> PyResult<Vec<Vec<String>>> {
        let (options, mut rows) = (FormatOptions::new().with_null("null").with_display_error(true), Vec::new());
        for batch in &self.batches {
            let columns = batch.columns().iter().map(|column| ArrayFormatter::try_new(column, &options));
            let columns = columns.collect::<Result<Vec<_>, _>>().map_err(raised)?;
            rows.extend(
                (0..batch.num_rows()).map(|row| columns.iter().map(|own| own.value(row).to_string()).collect()),
            );
        }
        Ok(rows)
    }
}
