//! Locates sorted upper bounds among sorted keys by merging, in place of one lookup for each.
//!
//! Probes often come in order, as the rows of a log do. All that fall between the same two indexed rows have the same
//! position, so two binary searches serve them all: one finds the position, and one finds the last probe that has it.
//!
//! ```text
//! keys            100                 200                 300
//! upper bounds         150 ... 199    200 ... 249
//! positions              1 ...   1      2 ...   2         two steps for 100 probes
//! ```

use crate::algorithm::Key;

/// An estimate of how many upper bounds for each indexed row repay a merge, whose steps are two binary searches each.
const UPPER_BOUNDS_PER_ROW: usize = 16;

/// One or more upper bounds that only rise or only fall.
#[derive(Debug, Clone, Copy)]
pub struct OrderedUpperBounds<'a>(&'a [Key]);

impl<'a> OrderedUpperBounds<'a> {
    /// `None` if `upper_bounds` is empty or not in order.
    pub fn new(upper_bounds: &'a [Key]) -> Option<Self> {
        let is_in_order = if upper_bounds.first()? <= upper_bounds.last()? {
            upper_bounds.is_sorted()
        } else {
            upper_bounds.is_sorted_by(|a, b| a >= b)
        };
        is_in_order.then_some(Self(upper_bounds))
    }

    /// For each upper bound, the number of `keys` for which `precedes(key, upper_bound)` holds. `locate` gives that
    /// number for a single bound. Returns `None` if too few bounds share a position for a merge to pay.
    pub fn merge(
        self,
        keys: &[Key],
        precedes: impl Fn(Key, Key) -> bool,
        locate: impl Fn(Key) -> usize,
    ) -> Option<Vec<u32>> {
        let Self(upper_bounds) = self;
        let (first, last) = (locate(upper_bounds[0]), locate(upper_bounds[upper_bounds.len() - 1]));
        let (skipped, keys) = (first.min(last), &keys[first.min(last)..first.max(last)]);
        if (keys.len() + 1) * UPPER_BOUNDS_PER_ROW > upper_bounds.len() {
            return None;
        }
        let mut positions = Vec::with_capacity(upper_bounds.len());
        while let Some(&upper_bound) = upper_bounds.get(positions.len()) {
            let (before, after) = keys.split_at(keys.partition_point(|&key| precedes(key, upper_bound)));
            let is_between = |&upper_bound: &Key| {
                before.last().is_none_or(|&key| precedes(key, upper_bound))
                    && after.first().is_none_or(|&key| !precedes(key, upper_bound))
            };
            let alike = upper_bounds[positions.len()..].partition_point(is_between);
            positions.resize(positions.len() + alike, (skipped + before.len()) as u32);
        }
        Some(positions)
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn agrees_with_a_lookup_for_each_upper_bound() {
        let mut rng = StdRng::seed_from_u64(3);
        for _ in 0..200 {
            let (rows, reverses) = (rng.random_range(0..30), rng.random());
            let mut sorted = |count: usize, limit: Key| {
                let mut keys = Vec::from_iter((0..count).map(|_| rng.random_range(-limit..limit)));
                keys.sort_unstable();
                keys
            };
            let (keys, mut upper_bounds) = (sorted(rows, 40), sorted(500, 30 + rows as Key));
            if reverses {
                upper_bounds.reverse();
            }
            let locate = |upper_bound: Key| keys.partition_point(|&key| key <= upper_bound);
            let merged = OrderedUpperBounds::new(&upper_bounds).unwrap().merge(
                &keys,
                |key, upper_bound| key <= upper_bound,
                locate,
            );
            assert_eq!(merged, Some(upper_bounds.iter().map(|&upper_bound| locate(upper_bound) as u32).collect()));
        }
        assert!(OrderedUpperBounds::new(&[1, 3, 2]).is_none() && OrderedUpperBounds::new(&[]).is_none());
    }
}
