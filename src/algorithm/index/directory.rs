//! Finds how many sorted keys are at most a probe's upper bound, mostly in constant time.
//!
//! It does the job of a binary search, but as a radix table does: the bound's value gives its bucket, and a table gives
//! the row at which that bucket starts. Earlier buckets match entirely and later ones not at all, so only the few rows
//! of that bucket are compared. A bucket with more than 8 rows of different keys has a table of its own, which makes
//! the directory a trie on skewed keys.
//!
//! ```text
//! bucket      10..=17     18..=25    26..=33    34..=41
//! keys        10 11 13    20 22                 35 36 37 41
//! starts      0           3          5          5             9
//!
//! upper bound 21 lies in the second bucket; of 20 and 22, one matches; so rows 0..4 match
//! ```
//!
//! Probes are divided on the same boundaries as the indexed rows, which is what the paper's amalgamated partitioning
//! comes to here.

use std::ops::Range;
use std::sync::OnceLock;

use super::merge::OrderedUpperBounds;
use super::probe_stats::ProbeStats;
use crate::algorithm::parallel::jobs::JOB_ROWS;
use crate::algorithm::parallel::simd::{AHEAD, lanes_where, prefetch, vectorized, warm};
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::sort::boundaries::{Boundaries, central_range};
use crate::algorithm::{Key, Result};

/// The most rows that one lookup compares: a single AVX-512 instruction.
const BUCKET_ROWS: usize = 8;

/// The number of upper bounds that are tried to see whether most lookups of a call go on to a child node.
const TRIAL_UPPER_BOUNDS: usize = 8;

/// The most upper bounds that one call of `locate_all` looks up. Probes that are ordered by `Probes::visiting_order`
/// need only a small part of the index for this many.
pub const MAX_LOOKUPS: usize = 1024;

/// Sorted keys, with a table from bucket to first row for each equality group.
#[derive(Debug)]
pub struct BucketDirectory {
    /// The keys, ascending within each group, and then `BUCKET_ROWS` of padding for the last comparison.
    keys: Vec<Key>,
    group_starts: Vec<u32>,
    /// Unless the directory was made by `new`, it is built when a merge first fails to serve a lookup.
    table: OnceLock<Table>,
}

#[derive(Debug, Default)]
struct Table {
    /// First the root of each group, then a node for each bucket that is divided further.
    nodes: Vec<Node>,
    /// For each node, the row at which each of its buckets starts, and the end of the last. A position here is a
    /// *slot*.
    starts: Vec<u32>,
    /// For each slot, the node that divides its bucket further, or 0 if there is none.
    children: Vec<u32>,
}

/// The buckets of one range of rows.
#[derive(Debug, Clone, Copy)]
struct Node {
    boundaries: Boundaries,
    /// The slot of its first bucket.
    first_start: usize,
}

impl BucketDirectory {
    /// `keys` must ascend within each group. `group_starts` has the first row of each group, and then the number of
    /// keys.
    pub fn new(keys: Vec<Key>, group_starts: &[u32], threads: &Threads) -> Result<Self> {
        let directory = Self::for_merges(keys, group_starts);
        Ok(Self { table: Table::new(&directory.keys, group_starts, threads)?.into(), ..directory })
    }

    /// Like `new`, for few keys whose probes are likely to come in order.
    pub fn for_merges(mut keys: Vec<Key>, group_starts: &[u32]) -> Self {
        keys.extend([0; BUCKET_ROWS]);
        Self { keys, group_starts: group_starts.to_vec(), table: OnceLock::new() }
    }

    /// The first row of `group` whose key is above `upper_bound`, or the group's end.
    pub fn locate(&self, group: usize, upper_bound: Key) -> u32 {
        let Some(table) = self.table.get() else {
            let (start, end) = (self.group_starts[group], self.group_starts[group + 1]);
            return start + self.keys[start as usize..end as usize].partition_point(|&key| key <= upper_bound) as u32;
        };
        let slot = table.nodes[group].first_start + table.nodes[group].boundaries.bucket_of(upper_bound);
        first_above(&self.keys, table.undecided(&self.keys, slot, upper_bound), upper_bound)
    }

    /// Does `locate` for 1 to `MAX_LOOKUPS` upper bounds, with prefetching or by a merge. Without `groups`, all are in
    /// group 0.
    pub fn locate_all(&self, groups: Option<&[u32]>, upper_bounds: &[Key], stats: &mut ProbeStats) -> Vec<u32> {
        let merge = |group: u32, upper_bounds: &[Key]| {
            let locate = |upper_bound| self.locate(group as usize, upper_bound) as usize;
            OrderedUpperBounds::new(upper_bounds)?.positions(&self.keys, locate)
        };
        let group =
            groups.map_or(Some(0), |groups| groups.iter().all(|&group| group == groups[0]).then_some(groups[0]));
        match group.and_then(|group| merge(group, upper_bounds)) {
            Some(positions) => {
                stats.compared_pairs += upper_bounds.len() as u64;
                positions
            }
            None => {
                // Building fails only if its threads are cancelled, which these cannot be.
                let build = || Table::new(&self.keys, &self.group_starts, &Threads::new(1)).unwrap_or_default();
                locate_all(self.table.get_or_init(build), &self.keys, groups, upper_bounds, stats)
            }
        }
    }

    /// The sorted keys, followed by padding.
    pub fn keys(&self) -> &[Key] {
        &self.keys
    }

    pub fn buckets(&self) -> usize {
        self.table.get().map_or(self.group_starts.len() - 1, |table| table.starts.len() - table.nodes.len())
    }

    pub fn memory_size(&self) -> usize {
        let of_table = |table: &Table| size_of_val(&table.nodes[..]) + 2 * size_of_val(&table.starts[..]);
        size_of_val(&self.keys[..]) + size_of_val(&self.group_starts[..]) + self.table.get().map_or(0, of_table)
    }
}

impl Table {
    fn new(keys: &[Key], group_starts: &[u32], threads: &Threads) -> Result<Self> {
        let (mut table, groups) = (Self::default(), group_starts.windows(2));
        let mut pending: Vec<_> = groups.map(|ends| ends[0] as usize..ends[1] as usize).collect();
        while !pending.is_empty() {
            pending = table.add_level(keys, &pending, threads)?;
        }
        Ok(table)
    }

    /// Adds a node for each range of rows, and returns the buckets that need one in turn.
    fn add_level(&mut self, keys: &[Key], ranges: &[Range<usize>], threads: &Threads) -> Result<Vec<Range<usize>>> {
        let (first_node, first_start) = (self.nodes.len(), self.starts.len());
        let mut end = first_start;
        for rows in ranges {
            let keys = &keys[rows.start..];
            let range = central_range(rows.len().max(1), |row| keys[row]);
            // At most two buckets for every three rows keep the table small, and most buckets within `BUCKET_ROWS`.
            let boundaries = Boundaries::new(range, rows.len() * 2 / 3);
            self.nodes.push(Node { boundaries, first_start: end });
            end += boundaries.buckets() + 1;
        }
        self.starts.reserve_exact(end - first_start);
        self.starts.resize(end, 0);
        self.children.reserve_exact(end - first_start);
        self.children.resize(end, 0);

        let nodes = &self.nodes[first_node..];
        let jobs = self.starts[first_start..].chunks_mut(JOB_ROWS).zip((first_start..).step_by(JOB_ROWS));
        let oversized = threads.map(jobs, |(mut starts, mut slot)| {
            let mut oversized = Vec::new();
            let first = nodes.partition_point(|node| node.first_start <= slot) - 1;
            for (node, rows) in nodes.iter().zip(ranges).skip(first) {
                let bucket = slot - node.first_start;
                let count = starts.len().min(node.boundaries.buckets() + 1 - bucket);
                let (node_starts, rest) = starts.split_at_mut(count);
                let end = find_starts(keys, rows.clone(), node.boundaries, bucket, node_starts);
                let ends = node_starts.iter().skip(1).copied().chain([end]);
                for (offset, (&start, end)) in node_starts.iter().zip(ends).enumerate() {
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

    /// Descends from `slot` to the rows that have to be compared with `upper_bound`. Returns the first of them and
    /// their number, which is at most `BUCKET_ROWS`.
    #[inline(always)]
    fn undecided(&self, keys: &[Key], mut slot: usize, upper_bound: Key) -> (u32, u32) {
        loop {
            let (start, end) = (self.starts[slot], self.starts[slot + 1]);
            if end - start <= BUCKET_ROWS as u32 {
                return (start, end - start);
            }
            slot = match self.children[slot] {
                // A large bucket without a child holds one value, so all of its rows match or none.
                0 => return (if keys[start as usize] <= upper_bound { end } else { start }, 0),
                child => {
                    self.nodes[child as usize].first_start
                        + self.nodes[child as usize].boundaries.bucket_of(upper_bound)
                }
            };
        }
    }
}

vectorized! {
    fn locate_all(table: &Table, keys: &[Key], groups: Option<&[u32]>, upper_bounds: &[Key], stats: &mut ProbeStats) -> Vec<u32> {
        let slot_in = |node: Node, upper_bound: Key| (node.first_start + node.boundaries.bucket_of(upper_bound)) as u32;
        // The padding is for the loop that looks ahead.
        let mut slots = vec![0; upper_bounds.len() + 2 * AHEAD];
        match groups {
            None => {
                let root = table.nodes[0];
                slots.iter_mut().zip(upper_bounds).for_each(|(slot, &upper_bound)| *slot = slot_in(root, upper_bound));
            }
            Some(groups) => {
                for ((slot, &upper_bound), &group) in slots.iter_mut().zip(upper_bounds).zip(groups) {
                    *slot = slot_in(table.nodes[group as usize], upper_bound);
                }
            }
        }
        let (starts, children) = (&table.starts[..], &table.children[..]);
        // Where keys are dense, most lookups go on to a child. Descend first, so that the right buckets are prefetched.
        while slots.iter().take(upper_bounds.len().min(TRIAL_UPPER_BOUNDS)).filter(|&&slot| children[slot as usize] != 0).count() > TRIAL_UPPER_BOUNDS / 2 {
            for (slot, &upper_bound) in slots.iter_mut().zip(upper_bounds) {
                if let child @ 1.. = children[*slot as usize] {
                    *slot = slot_in(table.nodes[child as usize], upper_bound);
                }
            }
        }
        let (first, last) = slots[..upper_bounds.len()].iter().fold((u32::MAX, 0), |(first, last), &slot| (first.min(slot), last.max(slot)));
        let (first, last) = (first as usize, last as usize);
        let rows = keys.get(starts[first] as usize..starts[last + 1] as usize);
        let is_warm = warm(&starts[first..=last], upper_bounds.len()) & rows.is_some_and(|rows| warm(rows, upper_bounds.len()));

        let (mut positions, mut compared, mut rejected) = (vec![0; upper_bounds.len()], 0, 0);
        for ((position, &upper_bound), slots) in positions.iter_mut().zip(upper_bounds).zip(slots.array_windows::<{ 2 * AHEAD }>()) {
            // Prefetch in two stages: a bucket's start far ahead, and its keys once that start has arrived.
            if !is_warm {
                prefetch(starts, slots[2 * AHEAD - 1] as usize);
                let later = starts[slots[AHEAD] as usize] as usize;
                prefetch(keys, later);
                prefetch(keys, later + BUCKET_ROWS - 1);
            }
            let (start, rows) = table.undecided(keys, slots[0] as usize, upper_bound);
            *position = first_above(keys, (start, rows), upper_bound);
            (compared, rejected) = (compared + rows, rejected + (start + rows - *position));
        }
        stats.compared_pairs += u64::from(compared);
        stats.candidate_pairs += u64::from(rejected);
        positions
    }
}

/// The first of the `rows` rows from `start` whose key is above `upper_bound`, or their end.
#[inline(always)]
fn first_above(keys: &[Key], (start, rows): (u32, u32), upper_bound: Key) -> u32 {
    let keys = &keys[start as usize..start as usize + BUCKET_ROWS].as_chunks::<BUCKET_ROWS>().0[0];
    // The matches are the first lanes. The extra bit ends the count at the bucket's end, as another group may follow.
    start + (u32::from(lanes_where(keys, |key| key > upper_bound)) | 1 << rows).trailing_zeros()
}

/// Fills in where the buckets from `first` on start, and returns where the last of them ends.
fn find_starts(keys: &[Key], rows: Range<usize>, boundaries: Boundaries, first: usize, starts: &mut [u32]) -> u32 {
    let start_of = |bucket| rows.start + keys[rows.clone()].partition_point(|&key| boundaries.bucket_of(key) < bucket);
    let (from, to) = (start_of(first), start_of(first + starts.len()));
    // Going backwards, the first row of each bucket is written last.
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
            let upper_bounds = Vec::from_iter((0..MAX_LOOKUPS).map(|_| key()));
            let together =
                directory.locate_all(Some(&[group as u32; MAX_LOOKUPS]), &upper_bounds, &mut ProbeStats::default());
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
