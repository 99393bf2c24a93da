//! An input batch together with its encoded join keys.

use arrow::array::{ArrayRef, RecordBatch};
use arrow::compute::interleave;
use datafusion::common::Result;

use crate::algorithm::keys::batch::BatchKeys;
use crate::algorithm::sort::sample::sample_positions;

/// One batch of a *chunk*, the batches of an input that are in memory together. Each *disjunct* (branch of an `OR`) of
/// the condition has different keys, so there is a `KeyedBatch` for each.
#[derive(Debug, Clone)]
pub struct KeyedBatch {
    pub batch: RecordBatch,
    pub keys: BatchKeys,
    /// The position of its first row in its chunk.
    pub first_row: usize,
}

impl KeyedBatch {
    /// The positions of its rows in its chunk.
    pub fn row_range(&self) -> std::ops::Range<usize> {
        self.first_row..self.first_row + self.keys.rows
    }
}

pub fn keys_of_all(batches: &[KeyedBatch]) -> Vec<&BatchKeys> {
    batches.iter().map(|keyed| &keyed.keys).collect()
}

/// The batch and the row of up to `count` rows from all over `batches`.
pub fn sampled_rows(batches: &[KeyedBatch], count: usize) -> Vec<(usize, usize)> {
    sample_positions(&Vec::from_iter(batches.iter().map(|keyed| keyed.keys.rows)), count)
}

/// The values of a `column` in the given `rows` of `batches`, which must not be empty.
pub fn gather_column(batches: &[KeyedBatch], column: usize, rows: &[(usize, usize)]) -> Result<ArrayRef> {
    Ok(interleave(&Vec::from_iter(batches.iter().map(|keyed| keyed.batch.column(column).as_ref())), rows)?)
}
