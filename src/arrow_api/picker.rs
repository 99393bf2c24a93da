//! Gathers rows by number from an input of several batches, like Arrow's `take` without concatenating them first.
//!
//! ```text
//! batches of 3 and 2 rows, and an extra one that holds a NULL
//! row numbers            4        NULL     0
//! (batch, row in it)     (1, 1)   (2, 0)   (0, 0)     passed to `interleave`
//! ```

use arrow::array::{Array, ArrayRef, RecordBatch, UInt64Array, new_null_array};
use arrow::compute::interleave;
use datafusion::common::Result;

use crate::output::kernels::detach;

/// The right input of an as-of join, arranged for gathering.
pub struct RowPicker {
    /// For each column, its array in each batch, and then an array of one NULL.
    columns: Vec<Vec<ArrayRef>>,
    /// The row number after the last row of each batch.
    ends: Vec<u64>,
}

impl RowPicker {
    /// `batches` must not be empty, and all must have the same types.
    pub fn new(batches: &[RecordBatch]) -> Self {
        let column = |(position, first): (usize, &ArrayRef)| {
            let parts = batches.iter().map(|batch| ArrayRef::clone(batch.column(position)));
            parts.chain([new_null_array(first.data_type(), 1)]).collect()
        };
        let ends = batches.iter().scan(0, |end, batch| {
            *end += batch.num_rows() as u64;
            Some(*end)
        });
        Self { columns: batches[0].columns().iter().enumerate().map(column).collect(), ends: ends.collect() }
    }

    /// The columns of these rows. A NULL row number gives a row of NULLs.
    pub fn pick(&self, rows: &UInt64Array) -> Result<Vec<ArrayRef>> {
        let place = |row: u64| {
            let batch = self.ends.partition_point(|&end| end <= row);
            (batch, (row - batch.checked_sub(1).map_or(0, |before| self.ends[before])) as usize)
        };
        let places: Vec<_> = rows.iter().map(|row| row.map_or((self.ends.len(), 0), place)).collect();
        let pick = |parts: &Vec<ArrayRef>| {
            let parts: Vec<&dyn Array> = parts.iter().map(AsRef::as_ref).collect();
            Ok(detach(interleave(&parts, &places)?))
        };
        self.columns.iter().map(pick).collect()
    }
}
