//! Where the columns of a joined row come from.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::physical_plan::joins::utils::ColumnIndex;

use crate::side::Side;

/// A schema whose columns come from the inputs of a join.
#[derive(Debug, Clone)]
pub struct Shape {
    pub schema: SchemaRef,
    pub columns: Vec<ColumnIndex>,
}

impl Shape {
    /// The input columns that it takes from `side`.
    pub fn columns_of(&self, side: Side) -> impl Iterator<Item = usize> {
        self.columns.iter().filter(move |column| Side::of(column.side) == Some(side)).map(|column| column.index)
    }

    pub fn batch(&self, columns: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch> {
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        Ok(RecordBatch::try_new_with_options(Arc::clone(&self.schema), columns, &options)?)
    }
}
