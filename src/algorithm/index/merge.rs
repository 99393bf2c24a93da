//! Locates sorted upper bounds among sorted keys by merging, in place of one lookup for each.
//!
//! Probes often come in order, as the rows of a log do. The method depends on how many there are for each key:
//!
//! | Upper bounds | Method |
//! |---|---|
//! | far more than keys | All that fall between the same two keys have the same position, which is searched for once. |
//! | about as many | Eight bounds are compared with eight keys at a time, and count those that they reach. |
//! | far fewer | An interpolation search for each. |
//!
//! ```text
//! keys            100                 200                 300
//! upper bounds         150 ... 199    200 ... 249
//! positions              1 ...   1      2 ...   2         two steps for 100 probes
//! ```

use crate::algorithm::Key;
use crate::algorithm::keys::key_order::KeyOrder;
use crate::algorithm::parallel::simd::{prefetch, vectorized};

/// An estimate of how many upper bounds for each indexed row repay a merge, whose steps are two binary searches each.
const UPPER_BOUNDS_PER_ROW: usize = 16;
/// With more keys than this for each upper bound, searching is faster than comparing them all.
const MAX_MERGED_ROWS: usize = 24;
const BLOCK: usize = 8;
const PREFETCHED_BLOCKS: usize = 48;

/// One or more upper bounds that only rise or only fall.
#[derive(Debug, Clone, Copy)]
pub struct OrderedUpperBounds<'a>(&'a [Key]);

impl<'a> OrderedUpperBounds<'a> {
    /// `None` if `upper_bounds` is empty or not in order.
    pub fn new(upper_bounds: &'a [Key]) -> Option<Self> {
        (!upper_bounds.is_empty() && KeyOrder::of(upper_bounds).is_some()).then_some(Self(upper_bounds))
    }

    /// For each upper bound, the number of `keys` that are at most that. `locate` gives that number for a single bound,
    /// and the keys ascend between its results. Returns `None` if the bounds are too far apart for a merge to pay.
    pub fn positions(self, keys: &[Key], locate: impl Fn(Key) -> usize) -> Option<Vec<u32>> {
        let Self(upper_bounds) = self;
        if let Some(positions) = self.merge(keys, |key, upper_bound| key <= upper_bound, &locate) {
            return Some(positions);
        }
        let (first, last) = (upper_bounds[0], upper_bounds[upper_bounds.len() - 1]);
        let rows = locate(first.min(last))..locate(first.max(last));
        if rows.len() > MAX_MERGED_ROWS * upper_bounds.len() {
            return None;
        }
        let (mut positions, skipped) = (vec![0; upper_bounds.len()], rows.start as u32);
        if first <= last {
            count_at_most(&keys[rows], upper_bounds, skipped, &mut positions);
        } else {
            count_at_most(&keys[rows], &Vec::from_iter(upper_bounds.iter().rev().copied()), skipped, &mut positions);
            positions.reverse();
        }
        Some(positions)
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

/// Sets each of `counts` to `skipped` plus the number of `keys` that are at most its upper bound. Both ascend.
pub fn count_at_most(keys: &[Key], upper_bounds: &[Key], skipped: u32, counts: &mut [u32]) {
    let merged = match keys.len() <= MAX_MERGED_ROWS * upper_bounds.len() {
        true => merge_blocks(keys, upper_bounds, skipped, counts),
        false => 0,
    };
    let (Some(&first), Some(&last)) = (keys.first(), keys.last()) else { return counts.fill(skipped) };
    let (counts, rows_per_key) = (&mut counts[merged..], keys.len() as f64 / (last.abs_diff(first) as f64 + 1.0));
    // All guesses are made first, so that their cache misses overlap.
    for (guess, &upper_bound) in counts.iter_mut().zip(&upper_bounds[merged..]) {
        *guess = ((upper_bound.max(first).abs_diff(first) as f64 * rows_per_key) as usize).min(keys.len() - 1) as u32;
        prefetch(keys, *guess as usize);
    }
    for (count, &upper_bound) in counts.iter_mut().zip(&upper_bounds[merged..]) {
        *count = skipped + gallop_from(keys, *count as usize, upper_bound) as u32;
    }
}

/// The number of `keys` that are at most `upper_bound`, in time logarithmic in its distance from `guess`.
fn gallop_from(keys: &[Key], guess: usize, upper_bound: Key) -> usize {
    let (mut start, mut end, mut step) = (guess, guess + 1, 2);
    while start > 0 && keys[start] > upper_bound {
        (start, end, step) = (start.saturating_sub(step), start, 4 * step);
    }
    while end < keys.len() && keys[end - 1] <= upper_bound {
        (start, end, step) = (end, keys.len().min(end + step), 4 * step);
    }
    start + keys[start..end].partition_point(|&key| key <= upper_bound)
}

vectorized! {
    // Does `count_at_most` for as many whole blocks of upper bounds as it can, and returns how many bounds those are.
    // The only branch is whether a block of bounds reaches past a block of keys, so that few are mispredicted.
    fn merge_blocks(keys: &[Key], upper_bounds: &[Key], skipped: u32, counts: &mut [u32]) -> usize {
        let (blocks, rest) = keys.as_chunks::<BLOCK>();
        let mut last_block = [Key::MAX; BLOCK];
        last_block[..rest.len()].copy_from_slice(rest);
        let (mut block, mut merged) = (0, 0);
        for (&upper_bounds, counts) in upper_bounds.as_chunks::<BLOCK>().0.iter().zip(counts.as_chunks_mut::<BLOCK>().0) {
            // Such a bound would count the padding.
            if upper_bounds[BLOCK - 1] == Key::MAX {
                break;
            }
            let mut reached = [Key::from(skipped) + (block * BLOCK) as Key; BLOCK];
            let count = |reached: [Key; BLOCK], key: Key| -> [Key; BLOCK] {
                std::array::from_fn(|lane| reached[lane] + Key::from(key <= upper_bounds[lane]))
            };
            loop {
                let keys = blocks.get(block).unwrap_or(&last_block);
                // Written as a loop, this is vectorized across the keys rather than the bounds, and is 3 times slower.
                let [a, b, c, d, e, f, g, h] = *keys;
                reached = count(count(count(count(reached, a), b), c), d);
                reached = count(count(count(count(reached, e), f), g), h);
                if keys[BLOCK - 1] > upper_bounds[BLOCK - 1] {
                    break;
                }
                block += 1;
                prefetch(blocks, block + PREFETCHED_BLOCKS);
            }
            *counts = reached.map(|count| count as u32);
            merged += BLOCK;
        }
        merged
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
            let (rows, reverses) = (rng.random_range(0..30) << rng.random_range(0..6), rng.random());
            let mut sorted = |count: usize, limit: Key| {
                let mut keys = Vec::from_iter((0..count).map(|_| rng.random_range(-limit..limit)));
                keys.sort_unstable();
                keys
            };
            let (keys, mut upper_bounds) = (sorted(rows, 40), sorted(500, 50));
            upper_bounds.extend([Key::MAX; 9].iter().take(rows % 10));
            if reverses {
                upper_bounds.reverse();
            }
            let locate = |upper_bound: Key| keys.partition_point(|&key| key <= upper_bound);
            let merged = OrderedUpperBounds::new(&upper_bounds).unwrap().positions(&keys, locate);
            assert_eq!(merged, Some(upper_bounds.iter().map(|&upper_bound| locate(upper_bound) as u32).collect()));
        }
        assert!(OrderedUpperBounds::new(&[1, 3, 2]).is_none() && OrderedUpperBounds::new(&[]).is_none());
    }
}
