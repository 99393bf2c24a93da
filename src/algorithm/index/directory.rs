//! The shared boundaries: they send a probe's cap to the one bucket that it splits.
//!
//! Buckets before that one match entirely and those after it not at all, so only
//! its few rows are compared. A bucket that is too large has boundaries of its own.

use std::ops::Range;

use super::merge::OrderedUpperBounds;
use super::probe_stats::ProbeStats;
use crate::algorithm::parallel::jobs::JOB_ROWS;
use crate::algorithm::parallel::simd::{AHEAD, lanes_where, prefetch, vectorized, warm};
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::sort::boundaries::{Boundaries, central_range};
use crate::algorithm::{Key, Result};

/// The most rows that one lookup compares: a single AVX-512 instruction.
const BUCKET_ROWS: usize = 8;

/// The first few caps of a call stand for all.
const TRIAL_UPPER_BOUNDS: usize = 8;

/// Probes that are in visiting order need only a small part of the index for this many lookups.
pub const LOOKUPS: usize = 1024;

#[derive(Debug)]
pub struct BucketDirectory {
    /// Ascending within each group, then padding for one comparison.
    keys: Vec<Key>,
    /// First the root of each group, then the buckets that are cut again.
    nodes: Vec<Node>,
    /// For each node, the row at which each of its buckets starts, and the end of the last.
    starts: Vec<u32>,
    /// Beside `starts`: the node that cuts the bucket further, if it needs one.
    children: Vec<u32>,
}

#[derive(Debug, Clone, Copy)]
struct Node {
    boundaries: Boundaries,
    first_start: usize,
}

impl BucketDirectory {
    /// `keys` ascend within each group. `group_starts` ends with their number.
    pub fn new(mut keys: Vec<Key>, group_starts: &[u32], threads: &Threads) -> Result<Self> {
        keys.extend([0; BUCKET_ROWS]);
        let mut directory = Self { keys, nodes: Vec::new(), starts: Vec::new(), children: Vec::new() };

        let groups = group_starts.windows(2);
        let mut uncut: Vec<_> = groups.map(|ends| ends[0] as usize..ends[1] as usize).collect();
        while !uncut.is_empty() {
            uncut = directory.add_level(&uncut, threads)?;
        }
        Ok(directory)
    }

    /// Adds a node for each range of rows, and returns the buckets that need one in turn.
    fn add_level(&mut self, ranges: &[Range<usize>], threads: &Threads) -> Result<Vec<Range<usize>>> {
        let (first_node, first_start) = (self.nodes.len(), self.starts.len());
        let mut end = first_start;
        for rows in ranges {
            let keys = &self.keys[rows.start..];
            let range = central_range(rows.len().max(1), |row| keys[row]);
            let boundaries = Boundaries::new(range, rows.len() * 2 / 3);
            self.nodes.push(Node { boundaries, first_start: end });
            end += boundaries.buckets() + 1;
        }
        self.starts.reserve_exact(end - first_start);
        self.starts.resize(end, 0);
        self.children.reserve_exact(end - first_start);
        self.children.resize(end, 0);

        let (keys, nodes) = (&self.keys, &self.nodes[first_node..]);
        let jobs = self.starts[first_start..].chunks_mut(JOB_ROWS).zip((first_start..).step_by(JOB_ROWS));
        let oversized = threads.map(jobs, |(mut starts, mut slot)| {
            let mut oversized = Vec::new();
            let first = nodes.partition_point(|node| node.first_start <= slot) - 1;
            for (node, rows) in nodes.iter().zip(ranges).skip(first) {
                let bucket = slot - node.first_start;
                let count = starts.len().min(node.boundaries.buckets() + 1 - bucket);
                let (own, rest) = starts.split_at_mut(count);
                let end = find_starts(keys, rows.clone(), node.boundaries, bucket, own);
                let ends = own.iter().skip(1).copied().chain([end]);
                for (offset, (&start, end)) in own.iter().zip(ends).enumerate() {
                    let (start, end) = (start as usize, end as usize);
                    if end - start > BUCKET_ROWS && keys[start] != keys[end - 1] {
                        oversized.push((slot + offset, start..end));
                    }
                }
                (starts, slot) = (rest, slot + count);
                if starts.is_empty() {
                    break;
                }
            }
            oversized
        })?;

        let numbered = oversized.into_iter().flatten().zip(self.nodes.len() as u32..);
        Ok(numbered
            .map(|((slot, rows), node)| {
                self.children[slot] = node;
                rows
            })
            .collect())
    }

    /// The first row of `group` whose key is above `upper_bound`, or the group's end.
    pub fn locate(&self, group: usize, upper_bound: Key) -> u32 {
        let node = self.nodes[group];
        first_above(
            &self.keys,
            self.undecided(node.first_start + node.boundaries.bucket_of(upper_bound), upper_bound),
            upper_bound,
        )
    }

    /// `locate` for 1 to `LOOKUPS` caps.
    pub fn locate_all(&self, groups: Option<&[u32]>, upper_bounds: &[Key], stats: &mut ProbeStats) -> Vec<u32> {
        let merge = |upper_bounds: OrderedUpperBounds| {
            upper_bounds.merge(
                &self.keys,
                |key, upper_bound| key <= upper_bound,
                |upper_bound| self.locate(0, upper_bound) as usize,
            )
        };
        match groups.is_none().then(|| OrderedUpperBounds::new(upper_bounds).and_then(merge)).flatten() {
            Some(positions) => {
                stats.compared_pairs += upper_bounds.len() as u64;
                positions
            }
            None => locate_all(self, groups, upper_bounds, stats),
        }
    }

    /// The first of the few rows that are left to compare with `upper_bound`, and their number.
    #[inline(always)]
    fn undecided(&self, mut slot: usize, upper_bound: Key) -> (u32, u32) {
        loop {
            let (start, end) = (self.starts[slot], self.starts[slot + 1]);
            if end - start <= BUCKET_ROWS as u32 {
                return (start, end - start);
            }
            slot = match self.children[slot] {
                // The bucket holds one value, so its verdict is all or none.
                0 => return (if self.keys[start as usize] <= upper_bound { end } else { start }, 0),
                child => {
                    self.nodes[child as usize].first_start
                        + self.nodes[child as usize].boundaries.bucket_of(upper_bound)
                }
            };
        }
    }

    /// With padding after them.
    pub fn keys(&self) -> &[Key] {
        &self.keys
    }

    pub fn buckets(&self) -> usize {
        self.starts.len() - self.nodes.len()
    }

    pub fn memory_size(&self) -> usize {
        size_of_val(&self.keys[..]) + size_of_val(&self.nodes[..]) + 2 * size_of_val(&self.starts[..])
    }
}

vectorized! {
    fn locate_all(directory: &BucketDirectory, groups: Option<&[u32]>, upper_bounds: &[Key], stats: &mut ProbeStats) -> Vec<u32> {
        let slot_in = |node: Node, upper_bound: Key| (node.first_start + node.boundaries.bucket_of(upper_bound)) as u32;
        // The padding is for the loop that looks ahead.
        let mut slots = vec![0; upper_bounds.len() + 2 * AHEAD];
        match groups {
            None => {
                let root = directory.nodes[0];
                slots.iter_mut().zip(upper_bounds).for_each(|(slot, &upper_bound)| *slot = slot_in(root, upper_bound));
            }
            Some(groups) => {
                for ((slot, &upper_bound), &group) in slots.iter_mut().zip(upper_bounds).zip(groups) {
                    *slot = slot_in(directory.nodes[group as usize], upper_bound);
                }
            }
        }
        let (starts, keys, children) = (&directory.starts[..], &directory.keys[..], &directory.children[..]);
        // Where keys crowd, most caps go on to a child, and it is their buckets there that have to be fetched.
        while slots.iter().take(upper_bounds.len().min(TRIAL_UPPER_BOUNDS)).filter(|&&slot| children[slot as usize] != 0).count() > TRIAL_UPPER_BOUNDS / 2 {
            for (slot, &upper_bound) in slots.iter_mut().zip(upper_bounds) {
                if let child @ 1.. = children[*slot as usize] {
                    *slot = slot_in(directory.nodes[child as usize], upper_bound);
                }
            }
        }
        let (first, last) = slots[..upper_bounds.len()].iter().fold((u32::MAX, 0), |(first, last), &slot| (first.min(slot), last.max(slot)));
        let (first, last) = (first as usize, last as usize);
        let rows = keys.get(starts[first] as usize..starts[last + 1] as usize);
        let is_warm = warm(&starts[first..=last], upper_bounds.len()) & rows.is_some_and(|rows| warm(rows, upper_bounds.len()));

        let (mut positions, mut compared, mut rejected) = (vec![0; upper_bounds.len()], 0, 0);
        for ((position, &upper_bound), slots) in positions.iter_mut().zip(upper_bounds).zip(slots.array_windows::<{ 2 * AHEAD }>()) {
            if !is_warm {
                prefetch(starts, slots[2 * AHEAD - 1] as usize);
                let later = starts[slots[AHEAD] as usize] as usize;
                prefetch(keys, later);
                prefetch(keys, later + BUCKET_ROWS - 1);
            }
            let (start, rows) = directory.undecided(slots[0] as usize, upper_bound);
            *position = first_above(keys, (start, rows), upper_bound);
            (compared, rejected) = (compared + rows, rejected + (start + rows - *position));
        }
        stats.compared_pairs += u64::from(compared);
        stats.candidate_pairs += u64::from(rejected);
        positions
    }
}

#[inline(always)]
fn first_above(keys: &[Key], (start, rows): (u32, u32), upper_bound: Key) -> u32 {
    let keys = &keys[start as usize..start as usize + BUCKET_ROWS].as_chunks::<BUCKET_ROWS>().0[0];
    // Later keys are above the cap or in the next group, so the matches are the first lanes.
    start + (u32::from(lanes_where(keys, |key| key > upper_bound)) | 1 << rows).trailing_zeros()
}

/// Fills in where the buckets from `first` on start, and returns where the last of them ends.
fn find_starts(keys: &[Key], rows: Range<usize>, boundaries: Boundaries, first: usize, starts: &mut [u32]) -> u32 {
    let start_of = |bucket| rows.start + keys[rows.clone()].partition_point(|&key| boundaries.bucket_of(key) < bucket);
    let (from, to) = (start_of(first), start_of(first + starts.len()));
    // Going backwards, the first row of each bucket has the last word.
    starts.fill(to as u32);
    for (row, &key) in (from..to).zip(&keys[from..to]).rev() {
        starts[boundaries.bucket_of(key) - first] = row as u32;
    }
    // An empty bucket starts where the next one does.
    let mut next = to as u32;
    for start in starts.iter_mut().rev() {
        next = next.min(*start);
        *start = next;
    }
    to as u32
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn agrees_with_binary_search_on_heavy_tails() {
        let mut rng = StdRng::seed_from_u64(2);
        let mut key = || rng.random::<Key>() >> rng.random_range(0..64);
        let group_starts = [0, 0, 1, 12, 150_000, 150_000, 150_500];
        let mut keys: Vec<_> = (0..150_500).map(|_| key()).collect();
        let groups = || group_starts.windows(2).map(|ends| ends[0] as usize..ends[1] as usize);
        groups().for_each(|rows| keys[rows].sort_unstable());
        let directory = BucketDirectory::new(keys.clone(), &group_starts, &Threads::new(2)).unwrap();

        for (group, rows) in groups().enumerate() {
            let upper_bounds = Vec::from_iter((0..LOOKUPS).map(|_| key()));
            let together =
                directory.locate_all(Some(&[group as u32; LOOKUPS]), &upper_bounds, &mut ProbeStats::default());
            assert_eq!(
                together,
                Vec::from_iter(upper_bounds.iter().map(|&upper_bound| directory.locate(group, upper_bound)))
            );
            for upper_bound in (0..5_000).map(|_| key()).chain([Key::MIN, Key::MAX]) {
                let expected = rows.start + keys[rows.clone()].partition_point(|&key| key <= upper_bound);
                let mut stats = ProbeStats::default();
                assert_eq!(directory.locate_all(Some(&[group as u32]), &[upper_bound], &mut stats), [expected as u32]);
                assert!(stats.compared_pairs <= BUCKET_ROWS as u64);
            }
        }
    }
}
