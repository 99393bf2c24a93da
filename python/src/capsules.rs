//! Imports and exports batches by the Arrow PyCapsule interface.

use std::ffi::CStr;
use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchIterator, RecordBatchOptions};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::{Schema, SchemaRef};
use arrow::error::ArrowError;
use arrow::ffi_stream::FFI_ArrowArrayStream;
use arrow::util::display::{ArrayFormatter, FormatOptions};
use pyo3::exceptions::PyTypeError;
use pyo3::prelude::*;
use pyo3::types::PyCapsule;

use crate::foreign::ForeignStream;
use crate::runtime::raised;

const STREAM: &CStr = c"arrow_array_stream";

/// Rows in memory.
#[pyclass(frozen, module = "prefap._native")]
pub struct Batches {
    pub schema: SchemaRef,
    pub batches: Vec<RecordBatch>,
}

impl Batches {
    /// Reads the whole stream in `capsule`, without copying its buffers. `kind` names its Python type in errors.
    ///
    /// The producer runs without the GIL, as it may itself read one of our results.
    pub fn import(capsule: &Bound<PyCapsule>, kind: &str) -> PyResult<Self> {
        let (py, stream) = (capsule.py(), capsule.pointer_checked(Some(STREAM))?.cast());
        // SAFETY: a capsule of that name holds an `ArrowArrayStream`, which its consumer may move out.
        let stream = unsafe { FFI_ArrowArrayStream::from_raw(stream.as_ptr()) };
        let unreadable = |error| PyTypeError::new_err(format!("cannot read a {kind} as a table: {error}"));
        let (mut stream, mut batches) = (py.detach(|| ForeignStream::new(stream)).map_err(unreadable)?, Vec::new());
        while let Some(batch) = py.detach(|| stream.next_batch()).map_err(raised)? {
            batches.push(batch);
            py.check_signals()?;
        }
        Ok(Self { schema: Arc::clone(&stream.schema), batches })
    }
}

/// The columns of `batch`, in the types of `schema`.
pub fn conform(batch: &RecordBatch, schema: &SchemaRef) -> Result<RecordBatch, ArrowError> {
    let columns = batch.columns().iter().zip(schema.fields());
    let strict = CastOptions { safe: false, ..CastOptions::default() };
    let columns = columns.map(|(column, field)| cast_with_options(column, field.data_type(), &strict));
    let options = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
    RecordBatch::try_new_with_options(Arc::clone(schema), columns.collect::<Result<_, _>>()?, &options)
}

/// Wraps `batches` in a stream capsule. Each is cast to `schema`, as the consumer reads its buffers by that alone.
pub fn export<'py>(
    py: Python<'py>,
    schema: &SchemaRef,
    batches: impl Iterator<Item = Result<RecordBatch, ArrowError>> + Send + 'static,
) -> PyResult<Bound<'py, PyCapsule>> {
    let fields = schema.fields().iter().map(|field| field.as_ref().clone().with_nullable(true));
    let schema = Arc::new(Schema::new_with_metadata(Vec::from_iter(fields), schema.metadata().clone()));
    let target = Arc::clone(&schema);
    let reader = RecordBatchIterator::new(batches.map(move |batch| conform(&batch?, &target)), schema);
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
                (0..batch.num_rows()).map(|row| columns.iter().map(|column| column.value(row).to_string()).collect()),
            );
        }
        Ok(rows)
    }
}
