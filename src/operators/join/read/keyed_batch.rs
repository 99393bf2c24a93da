//! Input batches with their keys.

use arrow::array::RecordBatch;

use crate::algorithm::keys::batch::BatchKeys;

#[derive(Debug, Clone)]
pub struct KeyedBatch {
    pub batch: RecordBatch,
    pub keys: BatchKeys,
    /// The number of its first row among those of its load.
    pub first_row: usize,
}

impl KeyedBatch {
    pub fn rows(&self) -> std::ops::Range<usize> {
        self.first_row..self.first_row + self.keys.rows
    }
}

pub fn keys_of_all(batches: &[KeyedBatch]) -> Vec<&BatchKeys> {
    batches.iter().map(|keyed| &keyed.keys).collect()
}
