//! Picks rows of an input by their numbers.

use arrow::array::{Array, ArrayRef, RecordBatch, UInt64Array, new_null_array};
use arrow::compute::interleave;
use datafusion::common::Result;

use crate::output::kernels::detach;

pub struct RowPicker {
    /// Each column batch by batch, and then one NULL.
    columns: Vec<Vec<ArrayRef>>,
    /// Where the rows of each batch end.
    ends: Vec<u64>,
}

impl RowPicker {
    /// There is at least one batch, and all have the same types.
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

    /// A NULL number gives a row of NULLs.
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
