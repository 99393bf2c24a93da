//! A load of left rows with their keys.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::buffer::BooleanBuffer;
use datafusion::common::Result;

use super::encoders::{Encoders, KeyValues};
use super::keyed_batch::KeyedBatch;
use crate::algorithm::keys::inequality::Inequality;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::prefilter::Extent;
use crate::condition::alternative::Alternative;
use crate::condition::parts::Condition;
use crate::side::Side;

/// For one alternative of the condition.
pub struct KeyedLeft {
    /// Without the inequalities that these rows always satisfy.
    pub alternative: Arc<Alternative>,
    pub batches: Arc<[KeyedBatch]>,
    pub rows: usize,
    is_all_null: bool,
    pub encoders: Encoders,
    /// Where the keys of a right row must lie for it to match anything.
    pub reach: Extent,
}

impl KeyedLeft {
    /// `None` if the alternative needs tame rows, and these are not.
    pub fn new(
        condition: &Condition,
        alternative: &Arc<Alternative>,
        batches: &[RecordBatch],
        threads: &Threads,
    ) -> Result<Option<Self>> {
        let values = threads.map(batches, |batch| KeyValues::new(condition, alternative, Side::Left, batch))?;
        let values = values.into_iter().collect::<Result<Vec<_>>>()?;
        if alternative.needs_tame_rows && values.iter().any(KeyValues::has_wild_rows) {
            return Ok(None);
        }
        let always_holds = |inequality: Inequality| {
            let always = |values: &KeyValues| {
                values.inequalities[inequality.indexed].always.as_ref().map(BooleanBuffer::count_set_bits)
            };
            !values.is_empty() && values.iter().all(|values| always(values) == Some(values.rows))
        };
        if alternative.inequalities.iter().copied().any(always_holds) {
            return Self::new(condition, &Arc::new(alternative.retaining(|own| !always_holds(own))), batches, threads);
        }
        let encoders = Encoders::fit(condition, &values, threads)?;
        let encoded = threads.map(values, |values| encoders.encode(&values).map(|keys| (Extent::of(&keys), keys)))?;

        let (mut keyed, mut first_row) = (Vec::new(), 0);
        let mut extent = Extent::empty(alternative.keys.left.len());
        for (batch, encoded) in batches.iter().zip(encoded) {
            let (own_extent, keys) = encoded?;
            extent = extent.union(&own_extent);
            keyed.push(KeyedBatch { batch: batch.clone(), keys, first_row });
            first_row += batch.num_rows();
        }
        let is_all_null =
            keyed.iter().all(|own| own.keys.nulls.as_ref().is_some_and(|nulls| nulls.null_count() == nulls.len()));
        let reach = extent.reach(&alternative.inequalities, alternative.keys.right.len());
        Ok(Some(Self {
            alternative: Arc::clone(alternative),
            batches: keyed.into(),
            rows: first_row,
            is_all_null,
            encoders,
            reach,
        }))
    }

    pub fn matches_nothing(&self) -> bool {
        self.is_all_null || self.reach.0.iter().any(|range| range.is_empty())
    }
}
