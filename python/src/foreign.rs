//! Reads another library's stream of batches, by the Arrow C stream interface.

use std::ffi::{CStr, c_int};
use std::sync::Arc;

use arrow::array::{RecordBatch, RecordBatchOptions, StructArray};
use arrow::datatypes::{DataType, Schema, SchemaRef};
use arrow::error::{ArrowError, Result};
use arrow::ffi::{FFI_ArrowArray, FFI_ArrowSchema, from_ffi_and_data_type};
use arrow::ffi_stream::FFI_ArrowArrayStream;

/// Stands in for Arrow's `ArrowArrayStreamReader`, which refuses the buffer that Polars gives a column of type Null.
pub struct ForeignStream {
    stream: FFI_ArrowArrayStream,
    pub schema: SchemaRef,
}

impl ForeignStream {
    pub fn new(mut stream: FFI_ArrowArrayStream) -> Result<Self> {
        let get_schema = stream.release.and(stream.get_schema).ok_or_else(used_up)?;
        let mut schema = FFI_ArrowSchema::empty();
        // SAFETY: the stream has not been released.
        let status = unsafe { get_schema(&mut stream, &mut schema) };
        check(&mut stream, status)?;
        Ok(Self { schema: Arc::new(Schema::try_from(&schema)?), stream })
    }

    pub fn next_batch(&mut self) -> Result<Option<RecordBatch>> {
        let (get_next, mut array) = (self.stream.get_next.ok_or_else(used_up)?, FFI_ArrowArray::empty());
        // SAFETY: as in `new`.
        let status = unsafe { get_next(&mut self.stream, &mut array) };
        check(&mut self.stream, status)?;
        if array.is_released() {
            return Ok(None);
        }
        let data_type = DataType::Struct(self.schema.fields().clone());
        drop_null_buffers(&mut array, &data_type);
        // SAFETY: the arrays of a stream have its schema.
        let data = unsafe { from_ffi_and_data_type(array, data_type) }?;
        let options = RecordBatchOptions::new().with_row_count(Some(data.len()));
        RecordBatch::try_new_with_options(Arc::clone(&self.schema), StructArray::from(data).into_parts().1, &options)
            .map(Some)
    }
}

fn used_up() -> ArrowError {
    ArrowError::CDataInterface("the stream has been read already".into())
}

/// Turns the status of the last call on `stream` into an error with the producer's message.
fn check(stream: &mut FFI_ArrowArrayStream, status: c_int) -> Result<()> {
    if status == 0 {
        return Ok(());
    }
    // SAFETY: the last call has failed, so its message is NULL or text that lasts until the next one.
    let message = unsafe {
        let text = stream.get_last_error.map(|get| get(stream)).filter(|text| !text.is_null());
        text.map(|text| CStr::from_ptr(text).to_string_lossy().into_owned())
    };
    Err(ArrowError::CDataInterface(message.unwrap_or_else(|| format!("error {status}"))))
}

/// Sets the buffer count of each Null array to 0, also within structs, lists and maps.
fn drop_null_buffers(array: &mut FFI_ArrowArray, data_type: &DataType) {
    use DataType::*;
    let children = match data_type {
        Null => return array.n_buffers = 0,
        Struct(fields) => &fields[..],
        List(item) | LargeList(item) | FixedSizeList(item, _) | Map(item, _) => std::slice::from_ref(item),
        _ => return,
    };
    for (position, field) in children.iter().enumerate().take(array.num_children()) {
        // SAFETY: the array has so many children, and they belong to its consumer.
        drop_null_buffers(unsafe { &mut **array.children.add(position) }, field.data_type());
    }
}
