//! An input batch together with its encoded join keys.

use arrow::array::RecordBatch;

use crate::algorithm::keys::batch::BatchKeys;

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
