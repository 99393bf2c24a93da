//! The shared boundaries: they send a probe's bound to the one partition that it splits.
//!
//! Partitions before that one match entirely and those after it not at all, so only
//! its few rows are compared. A partition that is too large has boundaries of its own.

use std::ops::Range;

use super::partition::{Boundaries, Entry, central_range};
use super::workers::{JOB_ROWS, Workers};
use super::{Key, Result};

/// The most rows that one lookup compares: a single AVX-512 instruction.
const PARTITION_ROWS: usize = 8;

#[derive(Debug)]
pub struct Directory {
    /// Ascending within each group, then padding for one comparison.
    keys: Vec<Key>,
    /// First the root of each group, then the re-partitioned partitions.
    nodes: Vec<Node>,
    /// For each node, the row at which each of its partitions starts, and the end of the last.
    starts: Vec<u32>,
    /// Beside `starts`: the node that cuts the partition further, if it needs one.
    children: Vec<u32>,
}

#[derive(Debug, Clone, Copy)]
struct Node {
    boundaries: Boundaries,
    first_start: usize,
}

#[derive(Debug, Clone, Copy)]
pub struct Location {
    /// The first row of the group whose key is above the bound, or the group's end.
    pub position: u32,
    /// The rows of the partition that the bound fell into, which had to be compared.
    pub compared_from: u32,
    pub compared_to: u32,
}

impl Directory {
    /// `group_starts` ends with the number of entries; without it there is one group.
    pub fn new(
        entries: &[Entry],
        key_of: impl Fn(&Entry) -> Key + Sync,
        group_starts: Option<&[u32]>,
        workers: &Workers,
    ) -> Result<Self> {
        let mut keys = vec![0; entries.len() + PARTITION_ROWS];
        workers.for_parts(&mut keys[..entries.len()], |offset, keys| {
            keys.iter_mut().zip(&entries[offset..]).for_each(|(key, entry)| *key = key_of(entry));
        })?;
        let mut directory = Self { keys, nodes: Vec::new(), starts: Vec::new(), children: Vec::new() };

        let whole = [0, entries.len() as u32];
        let groups = group_starts.unwrap_or(&whole).windows(2);
        let mut uncut: Vec<_> = groups.map(|ends| ends[0] as usize..ends[1] as usize).collect();
        while !uncut.is_empty() {
            uncut = directory.add_level(&uncut, workers)?;
        }
        Ok(directory)
    }

    /// Adds a node for each range of rows, and returns the partitions that need one in turn.
    fn add_level(&mut self, ranges: &[Range<usize>], workers: &Workers) -> Result<Vec<Range<usize>>> {
        let (first_node, first_start) = (self.nodes.len(), self.starts.len());
        let mut end = first_start;
        for rows in ranges {
            let keys = &self.keys[rows.start..];
            let range = central_range(rows.len().max(1), |row| keys[row]);
            let boundaries = Boundaries::new(range, rows.len() * 2 / 3);
            self.nodes.push(Node { boundaries, first_start: end });
            end += boundaries.partitions() + 1;
        }
        self.starts.reserve_exact(end - first_start);
        self.starts.resize(end, 0);
        self.children.reserve_exact(end - first_start);
        self.children.resize(end, 0);

        let (keys, nodes) = (&self.keys, &self.nodes[first_node..]);
        let jobs = self.starts[first_start..].chunks_mut(JOB_ROWS).zip((first_start..).step_by(JOB_ROWS));
        let oversized = workers.map(jobs, |(mut starts, mut slot)| {
            let mut oversized = Vec::new();
            let first = nodes.partition_point(|node| node.first_start <= slot) - 1;
            for (node, rows) in nodes.iter().zip(ranges).skip(first) {
                let partition = slot - node.first_start;
                let count = starts.len().min(node.boundaries.partitions() + 1 - partition);
                let (own, rest) = starts.split_at_mut(count);
                let end = find_starts(keys, rows.clone(), node.boundaries, partition, own);
                let ends = own.iter().skip(1).copied().chain([end]);
                for (offset, (&start, end)) in own.iter().zip(ends).enumerate() {
                    let (start, end) = (start as usize, end as usize);
                    if end - start > PARTITION_ROWS && keys[start] != keys[end - 1] {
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

    #[inline(always)]
    pub fn locate(&self, group: usize, bound: Key) -> Location {
        let mut node = self.nodes[group];
        loop {
            let slot = node.first_start + node.boundaries.partition_of(bound);
            let (start, end) = (self.starts[slot], self.starts[slot + 1]);
            if end - start <= PARTITION_ROWS as u32 {
                let keys = &self.keys[start as usize..][..PARTITION_ROWS];
                let matching =
                    keys.iter().zip(0..).map(|(&key, lane)| u32::from((key <= bound) & (lane < end - start)));
                return Location { position: start + matching.sum::<u32>(), compared_from: start, compared_to: end };
            }
            let position = match self.children[slot] {
                // The partition holds one value, so its verdict is all or none.
                0 if self.keys[start as usize] <= bound => end,
                0 => start,
                child => {
                    node = self.nodes[child as usize];
                    continue;
                }
            };
            return Location { position, compared_from: position, compared_to: position };
        }
    }

    pub fn partitions(&self) -> usize {
        self.starts.len() - self.nodes.len()
    }

    pub fn memory_size(&self) -> usize {
        size_of_val(&self.keys[..]) + size_of_val(&self.nodes[..]) + 2 * size_of_val(&self.starts[..])
    }
}

/// Fills in where the partitions from `first` on start, and returns where the last of them ends.
fn find_starts(keys: &[Key], rows: Range<usize>, boundaries: Boundaries, first: usize, starts: &mut [u32]) -> u32 {
    let start_of =
        |partition| rows.start + keys[rows.clone()].partition_point(|&key| boundaries.partition_of(key) < partition);
    let (from, to) = (start_of(first), start_of(first + starts.len()));
    // Going backwards, the first row of each partition has the last word.
    starts.fill(to as u32);
    for (row, &key) in (from..to).zip(&keys[from..to]).rev() {
        starts[boundaries.partition_of(key) - first] = row as u32;
    }
    // An empty partition starts where the next one does.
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
        let mut entries: Vec<_> = (0..150_500).map(|_| Entry { key: key(), ..Entry::default() }).collect();
        let groups = || group_starts.windows(2).map(|ends| ends[0] as usize..ends[1] as usize);
        groups().for_each(|rows| entries[rows].sort_by_key(|entry| entry.key));
        let directory = Directory::new(&entries, |entry| entry.key, Some(&group_starts), &Workers::new(2)).unwrap();

        for (group, rows) in groups().enumerate() {
            for bound in (0..5_000).map(|_| key()).chain([Key::MIN, Key::MAX]) {
                let expected = rows.start + entries[rows.clone()].partition_point(|entry| entry.key <= bound);
                let location = directory.locate(group, bound);
                assert_eq!(location.position as usize, expected);
                assert!(location.compared_to - location.compared_from <= PARTITION_ROWS as u32);
            }
        }
    }
}
