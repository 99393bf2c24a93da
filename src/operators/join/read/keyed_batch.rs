//! An input batch together with its encoded join keys.

use arrow::array::RecordBatch;

use crate::algorithm::keys::batch::BatchKeys;

/// A batch of a chunk, with the keys of one disjunct.
#[derive(Debug, Clone)]
pub struct KeyedBatch {
    pub batch: RecordBatch,
    pub keys: BatchKeys,
    /// The position of its first row in its chunk.
    pub first_row: usize,
}

impl KeyedBatch {
    /// The positions of its rows in its chunk.
    pub fn rows(&self) -> std::ops::Range<usize> {
        self.first_row..self.first_row + self.keys.rows
    }
}

pub fn keys_of_all(batches: &[KeyedBatch]) -> Vec<&BatchKeys> {
    batches.iter().map(|keyed| &keyed.keys).collect()
}
