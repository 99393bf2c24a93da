//! Sorts each group's rows from worst to best by the `ORDER BY` of a top-k join.
//!
//! A probe's top k matches are then its last k matches in index order. This is a lexicographic sort, one key at a time:
//! each later key sorts only the rows that still tie. The ties that remain are kept, because a join that follows
//! `rank()` needs all rows that tie with the k-th.
//!
//! ```text
//! input keys       5 9 5 2          the greatest is best
//! sorted           2 5 5 9          ties: positions 1..3
//! top 2 of 0..4    positions 1..4   the last two, and the row that ties with them
//! ```

use std::ops::Range;

use super::permutation::{Groups, Permutation, Sorted};
use super::radix_sort::{equal_key_ranges, sort_segments};
use super::scatter::ValueSource;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::{Key, Result};

/// Rows in order from worst to best within each equality group.
#[derive(Debug)]
pub struct Ranking {
    pub order: Permutation,
    /// The first `ORDER BY` key of each row, in that order.
    pub keys: Vec<Key>,
    pub group_starts: Vec<u32>,
    pub ties: Ties,
}

/// The ranges of two or more positions whose rows rank equally, in ascending order.
#[derive(Debug, Default)]
pub struct Ties(Vec<Range<usize>>);

impl Ranking {
    /// Sorts the given rows of each batch by one key, of which the greatest is best. `ties` is empty until `find_ties`.
    pub fn new(
        rows: Vec<Vec<u32>>,
        groups: Option<Groups>,
        key_of: &impl ValueSource<Key>,
        threads: &Threads,
    ) -> Result<Self> {
        let Sorted { order, keys, group_starts } = Permutation::sort(rows, groups, key_of, threads)?;
        Ok(Self { order, keys, group_starts, ties: Ties::default() })
    }

    pub fn groups(&self) -> impl Iterator<Item = Range<usize>> {
        self.group_starts.windows(2).map(|ends| ends[0] as usize..ends[1] as usize)
    }

    pub fn find_ties(&mut self) {
        self.ties = Ties::within(&self.keys, self.groups());
    }

    /// Orders the rows that still tie by another key.
    pub fn break_ties(&mut self, key_of: &impl ValueSource<Key>, threads: &Threads) -> Result<()> {
        let unsorted = self.order.arrange(key_of, threads)?;
        let (mut keys, mut rows) = (vec![0; unsorted.len()], Vec::from_iter(0..unsorted.len() as u32));
        sort_segments(&mut keys, &mut rows, &self.ties.0, |row| unsorted[row as usize], threads)?;
        self.order.refine(&rows);
        self.ties = Ties::within(&keys, self.ties.0.iter().cloned());
        Ok(())
    }
}

impl Ties {
    fn within(keys: &[Key], segments: impl Iterator<Item = Range<usize>>) -> Self {
        Self(segments.flat_map(|rows| equal_key_ranges(keys, rows)).filter(|tie| tie.len() > 1).collect())
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The first position that ties with `row`, or `row` itself.
    #[inline]
    pub fn first_of(&self, row: u32) -> u32 {
        let next = self.0.get(self.0.partition_point(|tie| tie.end <= row as usize));
        next.map_or(row, |tie| row.min(tie.start as u32))
    }

    /// The last `count` of `rows`, extended by those of `rows` that tie with them.
    #[inline]
    pub fn last_of(&self, rows: Range<u32>, count: u32) -> Range<u32> {
        self.first_of(rows.end.saturating_sub(count)).max(rows.start)..rows.end
    }

    pub fn memory_size(&self) -> usize {
        size_of_val(&self.0[..])
    }
}
