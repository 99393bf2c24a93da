//! Gives each probe its range of indexed rows, and orders probes so that their lookups hit the cache.
//!
//! Every inequality has the form `sort_key <= upper_bound`, where the indexed row has the sort key and the probe has
//! the bound (see `keys::inequality`).
//!
//! The range starts as the probe's equality group. The primary inequality, which the rows are sorted by, sets its end.
//! An opposite inequality on the same key sets its start. *Monotone* inequalities, whose sort keys only rise or only
//! fall in that order, narrow it further. All others are left to the *tree* (`index::min_max_tree`). If there are none,
//! the range is exactly the probe's matches, as in a sort-based band join.
//!
//! ```text
//! position    0  1  2  3   4
//! a           2  4  7  9  12       a BETWEEN 4 AND 10
//! end         4 keys are <= 10
//! start       1 key is <= 3        the range is 1..4
//! ```
//!
//! To order probes, it is mostly enough to scatter them into *coarse buckets*: wide ranges of keys, within which they
//! stay unsorted. An index without a primary inequality may be divided into *tiles*, small boxes along several keys
//! (see `sort::layout`). Its probes are ordered along two of those keys.

use std::ops::Range;

use crate::algorithm::index::directory::MAX_LOOKUPS;
use crate::algorithm::index::probe_stats::ProbeStats;
use crate::algorithm::index::range_index::{PrimaryInequality, RangeIndex};
use crate::algorithm::keys::batch::BatchKeys;
use crate::algorithm::keys::inequality::Inequality;
use crate::algorithm::parallel::simd::vectorized;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::sort::boundaries::Boundaries;
use crate::algorithm::sort::permutation::{Groups, Permutation, sampled_boundaries};
use crate::algorithm::sort::scatter::{ValueSource, sort_keys_of};
use crate::algorithm::{Key, Result};

/// The least probes in a coarse bucket. Fewer would slow the scatter by more than they speed up the lookups.
const BUCKET_PROBES: usize = 1 << 11;
/// In a larger index, even the part that one coarse bucket visits outgrows the cache, so probes are fully sorted.
const MAX_COARSE_ROWS: usize = 1 << 23;
/// Sorted probes advance through each equality group, and the cache holds their place in up to this many groups.
const CACHED_GROUPS: usize = 1 << 10;
const ORDER_SAMPLE_ROWS: usize = 16;
/// A stripe of probes is about as wide as a square tile of this many indexed rows.
const STRIPE_TILE_ROWS: usize = 8;
/// Along a stripe, probes are ordered into up to `1 << STEP_BITS` steps.
const STEP_BITS: usize = 10;

/// Probes, each with the range of indexed rows that is left to search for it.
#[derive(Debug, Default, Clone)]
pub struct Probes {
    /// The row of each probe in its batch.
    pub rows: Vec<u32>,
    /// For each probe, the indexed rows of its equality group that satisfy all inequalities outside the tree.
    pub ranges: Vec<Range<u32>>,
    /// Probe by probe, an upper bound for each inequality that the tree decides.
    pub upper_bounds: Vec<Key>,
}

impl Probes {
    /// Looks up `rows`, which are the rows of `batch` that passed the pre-filter, in ascending order.
    pub fn new(index: &RangeIndex, batch: &BatchKeys, rows: Vec<u32>, stats: &mut ProbeStats) -> Self {
        let ranges = match &index.primary {
            Some(primary) => locate(index, primary, batch, &rows, stats),
            None => {
                let group_range = |group: usize| index.group_starts[group]..index.group_starts[group + 1];
                rows.iter()
                    .map(|&row| group_range(batch.groups.as_ref().map_or(0, |groups| groups[row as usize] as usize)))
                    .collect()
            }
        };
        let upper_bounds = match &index.tree_inequalities[..] {
            [only] => gather_upper_bounds(*only, batch, &rows),
            tree_inequalities => {
                let mut upper_bounds = vec![0; rows.len() * tree_inequalities.len()];
                for (offset, inequality) in tree_inequalities.iter().enumerate() {
                    upper_bounds
                        .chunks_exact_mut(tree_inequalities.len())
                        .zip(gather_upper_bounds(*inequality, batch, &rows))
                        .for_each(|(of_probe, upper_bound)| of_probe[offset] = upper_bound);
                }
                upper_bounds
            }
        };
        Self { rows, ranges, upper_bounds }
    }

    /// The upper bounds of the probe at position `probe` of `rows`.
    pub fn upper_bounds_of(&self, probe: usize) -> &[Key] {
        let stride = self.upper_bounds.len() / self.rows.len();
        &self.upper_bounds[probe * stride..][..stride]
    }

    /// The probes at the given positions.
    pub fn take(&self, positions: impl Iterator<Item = usize>) -> Self {
        let mut taken = Self::default();
        for probe in positions {
            taken.rows.push(self.rows[probe]);
            taken.ranges.push(self.ranges[probe].clone());
            taken.upper_bounds.extend(self.upper_bounds_of(probe));
        }
        taken
    }

    /// Whether a sample of `batch` is sorted by the primary inequality's key, as the rows of a log are. Such probes go
    /// through the index from one end to the other, and need no reordering.
    pub fn come_in_order(index: &RangeIndex, batch: &BatchKeys) -> bool {
        let Some(primary) = index.primary.as_ref().filter(|_| index.group_starts.len() <= CACHED_GROUPS) else {
            return false;
        };
        let keys =
            || batch.columns[primary.inequality.probing].iter().step_by(batch.rows.div_ceil(ORDER_SAMPLE_ROWS).max(1));
        // A batch that does not fill one call of `BucketDirectory::locate_all` never counts as ordered.
        batch.rows >= MAX_LOOKUPS && (keys().is_sorted() || keys().is_sorted_by(|a, b| a >= b))
    }

    /// Orders the given rows of each batch by the part of the index that they will visit, so that each part of an index
    /// larger than the cache is fetched once. There must be at least one row.
    ///
    /// With `is_exact` they are fully sorted, so that their ranges slide through the index.
    pub fn visiting_order(
        index: &RangeIndex,
        batches: &[&BatchKeys],
        rows: Vec<Vec<u32>>,
        is_exact: bool,
        threads: &Threads,
    ) -> Result<Permutation> {
        let (group_ids, group_count) = (BatchKeys::groups_of(batches), index.group_starts.len() - 1);
        let groups = (!group_ids.is_empty()).then_some(Groups { numbers: &group_ids, count: group_count });
        // Without a primary inequality, ordering by any other still confines a bucket's probes to a stripe of the
        // index.
        let ordered_by =
            index.primary.as_ref().map(|primary| primary.inequality).or(index.tree_inequalities.first().copied());
        let keys_for = |inequality: Inequality| sort_keys_of(batches, inequality.mirrored().axis());
        Ok(match (ordered_by.map(keys_for), &index.tiled_by[..]) {
            (_, &[first, second, ..]) => {
                let keys = along_stripes(&rows, keys_for(first), keys_for(second), index.rows() / group_count.max(1));
                Permutation::sort(rows, groups, &keys, threads)?.order
            }
            (Some(keys), _) if is_exact || index.rows() > MAX_COARSE_ROWS => {
                Permutation::sort(rows, groups, &keys, threads)?.order
            }
            (Some(keys), _) => Permutation::coarse(rows, groups, &keys, BUCKET_PROBES, threads)?,
            // There is no inequality, so every row of every batch gets the key 0, and only the groups order them.
            (None, _) => Permutation::coarse(rows, groups, &|_| |_| 0, BUCKET_PROBES, threads)?,
        })
    }
}

/// Keys that order probes for a tiled index: by narrow stripes of `first`, and within a stripe by `second`. Each probe
/// then visits mostly the tiles that the one before it has brought into the cache.
fn along_stripes<S: ValueSource<Key>>(
    rows: &[Vec<u32>],
    first: S,
    second: S,
    tiled_rows: usize,
) -> impl ValueSource<Key> + use<S> {
    // A square of n tiles is the square root of n tiles wide.
    let stripes = sampled_boundaries(rows, &first, (tiled_rows / STRIPE_TILE_ROWS).isqrt());
    Stripes { steps: sampled_boundaries(rows, &second, 1 << STEP_BITS), stripes, first, second }
}

struct Stripes<S> {
    first: S,
    second: S,
    stripes: Boundaries,
    steps: Boundaries,
}

impl<S: ValueSource<Key>> ValueSource<Key> for Stripes<S> {
    fn batch(&self, batch: usize) -> impl Fn(usize) -> Key {
        let (first, second, stripes, steps) =
            (self.first.batch(batch), self.second.batch(batch), self.stripes, self.steps);
        move |row| (stripes.bucket_of(first(row)) << STEP_BITS | steps.bucket_of(second(row))) as Key
    }
}

vectorized! {
    // The upper bound of each of `rows`, which must ascend. Consecutive rows are read without a gather.
    pub fn gather_upper_bounds(inequality: Inequality, batch: &BatchKeys, rows: &[u32]) -> Vec<Key> {
        let (keys, mut upper_bounds) = (&batch.columns[inequality.probing][..], vec![0; rows.len()]);
        match rows {
            &[first, .., last] if (last - first) as usize == rows.len() - 1 => {
                upper_bounds.iter_mut().zip(&keys[first as usize..]).for_each(|(upper_bound, &key)| *upper_bound = inequality.upper_bound(key));
            }
            _ => upper_bounds.iter_mut().zip(rows).for_each(|(upper_bound, &row)| *upper_bound = inequality.upper_bound(keys[row as usize])),
        }
        upper_bounds
    }
}

/// The range of each of `rows`, in an index that has a primary inequality.
fn locate(
    index: &RangeIndex,
    primary: &PrimaryInequality,
    batch: &BatchKeys,
    rows: &[u32],
    stats: &mut ProbeStats,
) -> Vec<Range<u32>> {
    let mut ranges = Vec::with_capacity(rows.len());
    for rows in rows.chunks(MAX_LOOKUPS) {
        let groups: Option<Vec<u32>> =
            batch.groups.as_ref().map(|groups| rows.iter().map(|&row| groups[row as usize] as u32).collect());
        let upper_bounds = |inequality: Inequality| gather_upper_bounds(inequality, batch, rows);
        let mut positions = |upper_bounds: &[Key]| primary.directory.locate_all(groups.as_deref(), upper_bounds, stats);
        let (first, ends) = (ranges.len(), positions(&upper_bounds(primary.inequality)));
        let group_start = |probe: usize| groups.as_ref().map_or(0, |groups| index.group_starts[groups[probe] as usize]);
        if let Some(opposite) = primary.opposite {
            // The opposite inequality's sort key is the bitwise NOT of the directory's key, which reverses the order.
            // It thus holds for the keys from NOT(bound) up, and the range starts after those up to NOT(bound) - 1.
            let opposite_bounds = upper_bounds(opposite);
            let starts =
                positions(&Vec::from_iter(opposite_bounds.iter().map(|upper_bound| (!upper_bound).saturating_sub(1))));
            ranges.extend(starts.into_iter().zip(&ends).map(|(start, &end)| start..end.max(start)));
            // Every key satisfies the greatest bound, but NOT(bound) - 1 has saturated, and would skip `Key::MIN`.
            if opposite_bounds.contains(&Key::MAX) {
                for probe in (0..rows.len()).filter(|&probe| opposite_bounds[probe] == Key::MAX) {
                    ranges[first + probe] = group_start(probe)..ends[probe].max(group_start(probe));
                }
            }
        } else if groups.is_none() {
            ranges.extend(ends.into_iter().map(|end| 0..end));
        } else {
            ranges.extend(ends.into_iter().enumerate().map(|(probe, end)| group_start(probe)..end));
        }
        for monotone in &index.monotones {
            monotone.narrow(&mut ranges[first..], &upper_bounds(monotone.inequality), stats);
        }
    }
    ranges
}
