//! Finds the one range that holds each row, among a few ranges that do not overlap, such as price bands or age groups.
//!
//! `Scan` would make one pass over the batch for each range. This is histogram binning with a lookup table, and makes a
//! single pass. The table maps each equal-width bucket of keys to the probe whose range covers it. Only rows in a
//! bucket in which some range ends need a binary search.
//!
//! ```text
//! ranges     probe 0: 0..=17       probe 1: 18..=39       probe 2: 48..=63
//! bucket     8..=15    16..=23    24..=31    32..=39    40..=47    48..=55
//! table      0         MIXED      1          1          NONE       2
//! ```

use super::matches::Matches;
use crate::algorithm::Key;
use crate::algorithm::keys::range::KeyRange;
use crate::algorithm::sort::boundaries::Boundaries;

/// With fewer ranges, one pass for each is faster. With 3, 6 and 12 ranges that takes 1.8, 3.4 and 6.2 ns a row, and
/// the table takes 3.4.
const MIN_RANGES: usize = 6;
/// Fewer rows would not repay building the table.
const MIN_ROWS: usize = 1024;
const SAMPLE_ROWS: usize = 64;

/// The table entry of a bucket that no range overlaps.
const NONE: u32 = u32::MAX;
/// The table entry of a bucket in which some range starts or ends.
const MIXED: u32 = u32::MAX - 1;

/// The lookup table for some probes' ranges, over the keys of one batch.
#[derive(Debug)]
pub struct DisjointRanges<'a> {
    keys: &'a [Key],
    /// The ranges in ascending order, each with its probe.
    ranges: Vec<(KeyRange, u32)>,
    boundaries: Boundaries,
    /// For each bucket, the probe whose range has all its keys, or `NONE` or `MIXED`.
    probes: Vec<u32>,
}

impl<'a> DisjointRanges<'a> {
    /// `None` if the ranges overlap, or comparing each with all `keys` is faster.
    pub fn new(mut ranges: Vec<(KeyRange, u32)>, keys: &'a [Key]) -> Option<Self> {
        ranges.retain(|(range, _)| !range.is_empty());
        ranges.sort_unstable_by_key(|(range, _)| range.min);
        if ranges.len() < MIN_RANGES || keys.len() < MIN_ROWS || !ranges.is_sorted_by(|a, b| a.0.max < b.0.min) {
            return None;
        }
        let sample = || keys.iter().copied().step_by(keys.len().div_ceil(SAMPLE_ROWS));
        // The table has at most one bucket for every two rows, and stops growing at `8 * MIN_ROWS` rows.
        let boundaries = Boundaries::new(KeyRange::of(sample()), keys.len().min(8 * MIN_ROWS) / 2);
        let (bucket, mut probes) = (|key| boundaries.bucket_of(key), vec![NONE; boundaries.buckets()]);
        for &(KeyRange { min, max }, probe) in &ranges {
            probes[bucket(min)..=bucket(max)].fill(probe);
            for (inside, outside) in [(min, min.saturating_sub(1)), (max, max.saturating_add(1))] {
                if bucket(inside) == bucket(outside) {
                    probes[bucket(inside)] = MIXED;
                }
            }
        }

        let sampled = Vec::from_iter(sample().map(|key| probes[bucket(key)]));
        let mixed = sampled.iter().filter(|&&probe| probe == MIXED).count();
        // Where neighbours match alike, as in sorted rows, a comparison finds whole runs. So the table is used only if
        // the sample changes probe about every fourth row or more often, and at most an eighth needs a binary search.
        let is_scattered = sampled.chunk_by(|a, b| a == b).count() >= SAMPLE_ROWS / 4;
        (is_scattered && mixed <= SAMPLE_ROWS / 8).then_some(Self { keys, ranges, boundaries, probes })
    }

    /// Adds the match of each of `rows` that has one. `offset` is the position of the batch's first row in `matches`.
    pub fn join(&self, rows: &[u32], offset: u32, matches: &mut Matches) {
        let (buckets, probes) = (&self.boundaries.buckets_of(self.keys)[..], &self.probes[..]);
        matches.push_singles(rows.iter().map(|&row| {
            let probe = match probes[usize::from(buckets[row as usize])] {
                MIXED => self.search(row),
                probe => probe,
            };
            (probe, offset + row, probe != NONE)
        }));
    }

    /// The probe whose range holds the key of `row`, or `NONE`, by binary search.
    #[cold]
    fn search(&self, row: u32) -> u32 {
        let key = self.keys[row as usize];
        let first_reaching = self.ranges.get(self.ranges.partition_point(|(range, _)| range.max < key));
        first_reaching.filter(|(range, _)| range.min <= key).map_or(NONE, |&(_, probe)| probe)
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn each_row_gets_the_range_that_holds_it() {
        let mut rng = StdRng::seed_from_u64(1);
        for (span, gap) in [(200, 1), (200, 3), (50_000, 1), (50_000, 900), (Key::MAX, 1), (Key::MAX, 1 << 55)] {
            let edge = |number: Key| span / 6 * (number - 6);
            let mut ranges =
                Vec::from_iter((0..12).map(|n| (KeyRange { min: edge(n), max: edge(n + 1) - gap }, n as u32)));
            (ranges[0].0.min, ranges[11].0.max) = (Key::MIN, Key::MAX);
            ranges.shuffle(&mut rng);
            let mut keys = Vec::from_iter((0..8192).map(|_| rng.random_range(-span..span)));
            // These are between the sampled rows.
            let near_ends = ranges.iter().flat_map(|(range, _)| [range.min, range.max]);
            keys.splice(1..73, near_ends.flat_map(|end| [-1, 0, 1].map(|step| end.saturating_add(step))));

            let (rows, mut matches) = (Vec::from_iter((0..8192).filter(|row| row % 100 != 99)), Matches::new(1));
            DisjointRanges::new(ranges.clone(), &keys).unwrap().join(&rows, 5, &mut matches);
            let holder = |key: Key| ranges.iter().find(|(range, _)| range.min <= key && key <= range.max);
            let (probes, rows): (Vec<_>, Vec<_>) =
                rows.iter().filter_map(|&row| Some((holder(keys[row as usize])?.1, row + 5))).unzip();
            assert_eq!(matches.pairs(), (&probes[..], &rows[..]));

            ranges.push((KeyRange { min: edge(3), max: edge(3) }, 12));
            assert!(DisjointRanges::new(ranges, &keys).is_none());
        }
    }
}
