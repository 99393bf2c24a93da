//! Caps that come in order, as those of a log do, need one lookup for all that fall between the same two rows.

use crate::algorithm::Key;

/// An estimate of how many caps for each row repay a merge, whose steps are two binary searches each.
const CAPS_PER_ROW: usize = 16;

/// One or more caps that only rise or only fall.
#[derive(Debug, Clone, Copy)]
pub struct OrderedCaps<'a>(&'a [Key]);

impl<'a> OrderedCaps<'a> {
    pub fn new(caps: &'a [Key]) -> Option<Self> {
        let is_in_order =
            if caps.first()? <= caps.last()? { caps.is_sorted() } else { caps.is_sorted_by(|a, b| a >= b) };
        is_in_order.then_some(Self(caps))
    }

    /// For each cap, how many `keys` precede it, which `locate` tells for one cap. `None` if few caps share a position.
    pub fn merge(
        self,
        keys: &[Key],
        precedes: impl Fn(Key, Key) -> bool,
        locate: impl Fn(Key) -> usize,
    ) -> Option<Vec<u32>> {
        let Self(caps) = self;
        let (first, last) = (locate(caps[0]), locate(caps[caps.len() - 1]));
        let (skipped, keys) = (first.min(last), &keys[first.min(last)..first.max(last)]);
        if (keys.len() + 1) * CAPS_PER_ROW > caps.len() {
            return None;
        }
        let mut positions = Vec::with_capacity(caps.len());
        while let Some(&cap) = caps.get(positions.len()) {
            let (before, after) = keys.split_at(keys.partition_point(|&key| precedes(key, cap)));
            let is_between = |&cap: &Key| {
                before.last().is_none_or(|&key| precedes(key, cap))
                    && after.first().is_none_or(|&key| !precedes(key, cap))
            };
            let alike = caps[positions.len()..].partition_point(is_between);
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
    fn agrees_with_a_lookup_for_each_cap() {
        let mut rng = StdRng::seed_from_u64(3);
        for _ in 0..200 {
            let (rows, reverses) = (rng.random_range(0..30), rng.random());
            let mut sorted = |count: usize, limit: Key| {
                let mut keys = Vec::from_iter((0..count).map(|_| rng.random_range(-limit..limit)));
                keys.sort_unstable();
                keys
            };
            let (keys, mut caps) = (sorted(rows, 40), sorted(500, 30 + rows as Key));
            if reverses {
                caps.reverse();
            }
            let locate = |cap: Key| keys.partition_point(|&key| key <= cap);
            let merged = OrderedCaps::new(&caps).unwrap().merge(&keys, |key, cap| key <= cap, locate);
            assert_eq!(merged, Some(caps.iter().map(|&cap| locate(cap) as u32).collect()));
        }
        assert!(OrderedCaps::new(&[1, 3, 2]).is_none() && OrderedCaps::new(&[]).is_none());
    }
}
