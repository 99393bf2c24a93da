//! Computes the keys of the build rows for one disjunct, and from them the pre-filter for the probe side.
//!
//! A *disjunct* is one branch of an `OR` in the join condition. [`super::probe_reader`] shows the pre-filter at work.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::buffer::BooleanBuffer;
use datafusion::common::{DataFusionError, Result};

use super::encoders::{Encoders, KeyValues};
use super::keyed_batch::KeyedBatch;
use crate::algorithm::keys::batch::BatchKeys;
use crate::algorithm::keys::inequality::Inequality;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::prefilter::{BoundingBox, Selection};
use crate::condition::decomposed::{Condition, KeyUse};
use crate::condition::disjunct::Disjunct;
use crate::operators::join::definition::JoinDefinition;
use crate::side::Side;

/// A chunk of the build side, with the keys of one disjunct of the condition.
pub struct BuildChunk {
    /// The disjunct, without the inequalities that all of these rows satisfy whatever the right row.
    pub disjunct: Arc<Disjunct>,
    pub batches: Arc<[KeyedBatch]>,
    pub rows: usize,
    /// Whether every row has a NULL key or fails a filter, and so cannot match.
    is_all_null: bool,
    /// Fitted to these rows. The probe side's keys must be encoded by them too.
    pub encoders: Encoders,
    /// The box that the keys of a right row must lie in for it to match anything.
    pub probe_box: BoundingBox,
}

/// Why the keys of a right batch cannot be used.
pub enum KeyFailure {
    /// Some rows overflow, and a disjunct needs exact keys.
    Inexact,
    Error(DataFusionError),
}

impl KeyFailure {
    /// How far to rely on the keys from now on, after this has happened under `key_use`.
    pub fn weaker_key_use(self, join: &JoinDefinition, key_use: KeyUse) -> Result<KeyUse> {
        match self {
            Self::Inexact if join.needs_one_search() => Ok(KeyUse::Recheck),
            Self::Inexact => Ok(KeyUse::Apart),
            Self::Error(error) if key_use == KeyUse::FilterOnly => Err(error),
            Self::Error(_) => Ok(KeyUse::FilterOnly),
        }
    }
}

impl BuildChunk {
    /// `None` if the disjunct needs exact keys, and some row overflows.
    pub fn new(
        condition: &Condition,
        disjunct: &Arc<Disjunct>,
        batches: &[RecordBatch],
        threads: &Threads,
    ) -> Result<Option<Self>> {
        let values = threads.map(batches, |batch| KeyValues::new(condition, disjunct, Side::Left, batch))?;
        let values = values.into_iter().collect::<Result<Vec<_>>>()?;
        if disjunct.needs_exact_keys && values.iter().any(KeyValues::has_inexact_keys) {
            return Ok(None);
        }
        let always_holds = |inequality: Inequality| {
            let always = |values: &KeyValues| {
                values.inequalities[inequality.indexed].always.as_ref().map(BooleanBuffer::count_set_bits)
            };
            !values.is_empty() && values.iter().all(|values| always(values) == Some(values.rows))
        };
        if disjunct.inequalities.iter().copied().any(always_holds) {
            return Self::new(
                condition,
                &Arc::new(disjunct.retaining(|inequality| !always_holds(inequality))),
                batches,
                threads,
            );
        }
        let encoders = Encoders::fit(condition, &values, threads)?;
        let encoded =
            threads.map(values, |values| encoders.encode(&values).map(|keys| (BoundingBox::of(&keys), keys)))?;

        let (mut keyed_batches, mut first_row) = (Vec::new(), 0);
        let mut bounding_box = BoundingBox::empty(disjunct.keys.left.len());
        for (batch, encoded) in batches.iter().zip(encoded) {
            let (batch_box, keys) = encoded?;
            bounding_box = bounding_box.union(&batch_box);
            keyed_batches.push(KeyedBatch { batch: batch.clone(), keys, first_row });
            first_row += batch.num_rows();
        }
        let is_all_null = keyed_batches
            .iter()
            .all(|keyed| keyed.keys.nulls.as_ref().is_some_and(|nulls| nulls.null_count() == nulls.len()));
        let probe_box = bounding_box.matching_box(&disjunct.inequalities, disjunct.keys.right.len());
        Ok(Some(Self {
            disjunct: Arc::clone(disjunct),
            batches: keyed_batches.into(),
            rows: first_row,
            is_all_null,
            encoders,
            probe_box,
        }))
    }

    /// The keys of a right `batch`, and its rows that pass the pre-filter.
    pub fn probe_keys(&self, condition: &Condition, batch: &RecordBatch) -> Result<(BatchKeys, Selection), KeyFailure> {
        let rows = batch.num_rows();
        if self.matches_nothing() {
            return Ok((BatchKeys { rows, columns: Vec::new(), groups: None, nulls: None }, Selection::none(rows)));
        }
        let values = KeyValues::new(condition, &self.disjunct, Side::Right, batch).map_err(KeyFailure::Error)?;
        if self.disjunct.needs_exact_keys && values.has_inexact_keys() {
            return Err(KeyFailure::Inexact);
        }
        let keys = self.encoders.encode(&values).map_err(KeyFailure::Error)?;
        let selection = Selection::within(&keys, &self.probe_box);
        Ok((keys, selection))
    }

    /// Whether it is certain that no right row can match.
    pub fn matches_nothing(&self) -> bool {
        self.is_all_null || self.probe_box.0.iter().any(|range| range.is_empty())
    }
}
