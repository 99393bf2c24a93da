//! Appends a row number column, which identifies rows after spilling has reordered them.

use std::sync::Arc;

use arrow::array::{RecordBatch, UInt64Array};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;
use futures::StreamExt;

use crate::operators::batches::source::boxed;

/// `batches` with a last column that counts their rows from 0.
pub fn numbered(batches: SendableRecordBatchStream) -> SendableRecordBatchStream {
    let (schema, mut next) = (with_number(&batches.schema()), 0);
    let number = {
        let schema = Arc::clone(&schema);
        move |batch: Result<RecordBatch>| {
            let (_, mut columns, rows) = batch?.into_parts();
            columns.push(Arc::new(UInt64Array::from_iter_values(next..next + rows as u64)));
            next += rows as u64;
            Ok(RecordBatch::try_new(Arc::clone(&schema), columns)?)
        }
    };
    boxed(schema, batches.map(number))
}

/// `schema` with the column that [`numbered`] appends.
pub fn with_number(schema: &Schema) -> SchemaRef {
    let number = Arc::new(Field::new(format!("row_number_{}", schema.fields().len()), DataType::UInt64, true));
    Arc::new(Schema::new([&schema.fields()[..], &[number]].concat()))
}
