//! A load of left rows with their keys.

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::Result;

use super::encoders::{Encoders, KeyValues};
use super::keyed_batch::KeyedBatch;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::prefilter::Extent;
use crate::condition::parts::Condition;
use crate::side::Side;

pub struct KeyedLeft {
    /// The context's condition, or its cautious form if a key raised an error.
    pub condition: Arc<Condition>,
    pub batches: Arc<[KeyedBatch]>,
    pub rows: usize,
    pub encoders: Encoders,
    /// Where the keys of a right row must lie for it to match anything.
    pub reach: Extent,
}

impl KeyedLeft {
    pub fn new(condition: Arc<Condition>, batches: &[RecordBatch], threads: &Threads) -> Result<Self> {
        let values = threads.map(batches, |batch| KeyValues::new(&condition, Side::Left, batch))?;
        let values = values.into_iter().collect::<Result<Vec<_>>>()?;
        let encoders = Encoders::fit(&condition, &values, threads)?;
        let encoded = threads.map(values, |values| encoders.encode(&values).map(|keys| (Extent::of(&keys), keys)))?;

        let (mut keyed, mut first_row) = (Vec::new(), 0);
        let mut extent = Extent::empty(condition.keys.left.len());
        for (batch, encoded) in batches.iter().zip(encoded) {
            let (own_extent, keys) = encoded?;
            extent = extent.union(&own_extent);
            keyed.push(KeyedBatch { batch: batch.clone(), keys, first_row });
            first_row += batch.num_rows();
        }
        let reach = extent.reach(&condition.inequalities, condition.keys.right.len());
        Ok(Self { condition, batches: keyed.into(), rows: first_row, encoders, reach })
    }

    pub fn matches_nothing(&self) -> bool {
        self.rows == 0 || self.reach.0.iter().any(|range| range.is_empty())
    }
}
