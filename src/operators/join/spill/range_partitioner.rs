//! Range-partitions rows for spilling, and tells from the bounding boxes of two spill files whether they can match.
//!
//! The boundaries are quantiles of a sample of the build side, as in a sample sort. They are taken on the one key that
//! gives the most buckets, which may be the hash of the equality keys. Repeated quantiles and those at the minimum are
//! dropped:
//!
//! ```text
//! sample, sorted     1 1 1 1 2 5 7 9      4 buckets wanted
//! quantiles              1   2   7
//! boundaries                 2   7        3 buckets
//! ```

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::Result;
use datafusion::common::hash_utils::{RandomState, create_hashes};

use crate::algorithm::Key;
use crate::algorithm::keys::batch::BatchKeys;
use crate::algorithm::keys::inequality::Inequality;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::prefilter::BoundingBox;
use crate::algorithm::sort::layout::PairSample;
use crate::condition::decomposed::{Condition, KeyUse};
use crate::condition::disjunct::Disjunct;
use crate::operators::join::definition::JoinDefinition;
use crate::operators::join::read::chunk::Chunk;
use crate::operators::join::read::encoders::{Encoders, KeyValues};
use crate::side::{Side, Sides};

const SAMPLE_ROWS_PER_BUCKET: usize = 256;

/// Computes approximate keys, which place rows in buckets and make up the bounding boxes of files.
///
/// Its encoders have seen only a sample, so different values may share a key. Every inequality therefore counts as "or
/// equal" here. The hash of the equality keys is one more key, which must be both at most and at least the other
/// side's.
pub struct RangePartitioner {
    condition: Arc<Condition>,
    /// The inequalities that every match satisfies, whichever disjunct it comes from.
    common: Arc<Disjunct>,
    encoders: Encoders,
    hasher: RandomState,
    inequalities: Vec<Inequality>,
    /// The inequality whose keys decide a row's bucket.
    axis: Inequality,
}

impl RangePartitioner {
    /// Fits a partitioner to a sample of `first`, the build side's first chunk. Also returns boundaries that split such
    /// rows evenly into up to `buckets` buckets.
    pub fn fit(join: &JoinDefinition, first: &Chunk, buckets: usize) -> Result<(Self, Vec<Key>)> {
        let empty = || RecordBatch::new_empty(join.inputs.left.clone());
        let sample = first.sample(buckets * SAMPLE_ROWS_PER_BUCKET)?.unwrap_or_else(empty);
        let condition = Arc::clone(&join.condition);
        let evaluate = |common: &Arc<Disjunct>| {
            KeyValues::new(&condition, common, Side::Left, &sample).map(|values| (Arc::clone(common), values))
        };
        let (common, values) =
            evaluate(&condition.common).or_else(|_| evaluate(&condition.disjuncts(KeyUse::FilterOnly)[0]))?;

        // The hash is the column after each side's keys. Equal hashes are expressed as a pair of `<=` and `>=`.
        let (indexed, probing) = (common.keys.left.len(), common.keys.right.len());
        let by_hash = [false, true].map(|descending| Inequality { indexed, probing, descending, strict: false });
        let or_equal = common.inequalities.iter().map(|&inequality| Inequality { strict: false, ..inequality });
        let mut partitioner = Self {
            encoders: Encoders::without_groups(std::slice::from_ref(&values), &Threads::new(1))?,
            hasher: RandomState::default(),
            inequalities: or_equal.chain(by_hash).collect(),
            axis: by_hash[0],
            condition,
            common,
        };

        let keys = partitioner.encode(&values)?;
        let boundaries = |inequality: &Inequality| quantiles(keys.columns[inequality.indexed].to_vec(), buckets);
        // Take the key that gives the most buckets. In a tie, prefer one that is limited from both ends, as in a band.
        let is_two_sided = |inequality: &Inequality| {
            partitioner
                .inequalities
                .iter()
                .any(|other| other.opposes(*inequality) || other.mirrored().opposes(inequality.mirrored()))
        };
        let best_axis = partitioner
            .inequalities
            .iter()
            .max_by_key(|inequality| (boundaries(inequality).len(), is_two_sided(inequality)));
        partitioner.axis = best_axis.copied().unwrap_or(partitioner.axis);
        let boundaries = boundaries(&partitioner.axis);
        Ok((partitioner, boundaries))
    }

    /// The keys of `batch`. `None` if one raises an error: such rows may match anything, as far as partitioning knows.
    pub fn keys(&self, side: Side, batch: &RecordBatch) -> Option<BatchKeys> {
        self.encode(&KeyValues::new(&self.condition, &self.common, side, batch).ok()?).ok()
    }

    fn encode(&self, values: &KeyValues) -> Result<BatchKeys> {
        let mut keys = self.encoders.encode(values)?;
        let mut hashes = vec![0; values.rows];
        create_hashes(&values.equalities, &self.hasher, &mut hashes)?;
        keys.columns.push(hashes.into_iter().map(|hash| hash as Key).collect());
        Ok(keys)
    }

    /// The number of columns that `keys` gives.
    pub fn columns(&self, side: Side) -> usize {
        self.common.keys[side].len() + 1
    }

    /// The column of [`Self::keys`] that the boundaries apply to.
    pub fn axis(&self, side: Side) -> usize {
        if side == Side::Left { self.axis.indexed } else { self.axis.probing }
    }

    /// Boundaries for up to `buckets` buckets of the right side, placed where the `left` files start.
    pub fn right_boundaries<'a>(&self, left: impl Iterator<Item = &'a BoundingBox>, buckets: usize) -> Vec<Key> {
        quantiles(left.map(|bounding_box| bounding_box.0[self.axis.indexed].min).collect(), buckets)
    }

    /// Whether any row within the box `left` may match one within `right`.
    pub fn can_match(&self, left: &BoundingBox, right: &BoundingBox) -> bool {
        left.matching_box(&self.inequalities, right.0.len()).intersects(right)
    }

    /// The share of the pairs of two `samples` that the keys admit.
    pub fn match_rate(&self, samples: &Sides<RecordBatch>) -> f64 {
        let keys = self.keys(Side::Left, &samples.left).zip(self.keys(Side::Right, &samples.right));
        keys.map_or(1.0, |(left, right)| PairSample::new(&self.inequalities, &[&left], &[&right]).match_rate())
    }

    /// Whether every pair of rows within the two boxes matches, provided that they are in the same equality group and
    /// can match at all.
    pub fn all_keys_match(&self, left: &BoundingBox, right: &BoundingBox) -> bool {
        let [only] = self.condition.disjuncts(KeyUse::Exact) else { return false };
        let always_holds = |inequality: &Inequality| {
            let opposite = Inequality { descending: !inequality.descending, strict: false, ..*inequality };
            !opposite.can_hold(left.0[inequality.indexed], right.0[inequality.probing])
        };
        only.residuals.is_empty()
            && Arc::ptr_eq(&self.common, &self.condition.common)
            && only.keys.left.iter().all(|key| key.as_plain().is_some())
            && self.common.inequalities.iter().all(always_holds)
    }
}

/// The distinct keys that split `keys` into `parts` of equal size.
fn quantiles(mut keys: Vec<Key>, parts: usize) -> Vec<Key> {
    keys.sort_unstable();
    let mut boundaries: Vec<Key> = (1..parts).filter_map(|part| keys.get(part * keys.len() / parts).copied()).collect();
    boundaries.dedup();
    boundaries.retain(|&key| key > keys[0]);
    boundaries
}
