//! Folds the matches of many probes when they are too scattered to leave as runs.
//!
//! Long overlapping intervals give each probe a wide fringe of *some* buckets. The
//! sweep takes the probes in order of their second cap and admits rows to a fold tree
//! as that cap passes them. Each probe's answer is then one range of the tree.

use std::ops::Range;

use super::segment_tree::{Monoid, SegmentTree};
use crate::algorithm::index::range_index::RangeIndex;
use crate::algorithm::parallel::jobs::JOB_ROWS;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::probe::probes::Probes;
use crate::algorithm::sort::radix_sort::sort_rows;
use crate::algorithm::{Key, Result};

#[derive(Debug, Default)]
pub struct Sweep {
    /// The indexed rows that take part, in order. A row's position here is its *slot*.
    pub rows: Vec<u32>,
    /// The slots, in the order in which they are admitted.
    admissions: Vec<u32>,
    /// In the order of `admitted`. A probe may have several.
    pub queries: Vec<Query>,
}

/// A probe matches those of `slots` that are among the first `admitted` admissions.
#[derive(Debug, Clone)]
pub struct Query {
    pub probe: u32,
    pub slots: Range<u32>,
    pub admitted: u32,
}

impl Sweep {
    /// For each indexed row.
    pub const BYTES_PER_ROW: usize = 2 * (size_of::<Key>() + size_of::<u32>());

    pub fn serves(index: &RangeIndex) -> bool {
        index.checked.len() <= 1
    }

    /// For an index that it `serves`.
    pub fn new(index: &RangeIndex, probes: &Probes, threads: &Threads) -> Result<Self> {
        let Some(tree) = &index.tree else {
            let (rows, probes) = (Vec::from_iter(0..index.rows() as u32), probes.rows.iter().zip(&probes.ranges));
            let queries =
                probes.map(|(&probe, slots)| Query { probe, slots: slots.clone(), admitted: rows.len() as u32 });
            return Ok(Self { queries: queries.collect(), admissions: rows.clone(), rows });
        };
        Self::of_sort_keys(&tree.sort_keys(0)[..index.rows()], probes, threads)
    }

    /// Each probe matches the rows of its range whose point is at most its only cap.
    pub fn of_sort_keys(sort_keys: &[Key], probes: &Probes, threads: &Threads) -> Result<Self> {
        let (sort_keys, admissions) = sort_rows(sort_keys.len(), |row| sort_keys[row], threads)?;
        let (upper_bounds, order) = sort_rows(probes.rows.len(), |probe| probes.upper_bounds[probe], threads)?;
        let mut admitted = 0;
        let query = |(upper_bound, &position): (&Key, &u32)| {
            admitted += sort_keys[admitted..].iter().take_while(|&sort_key| sort_key <= upper_bound).count();
            let (probe, slots) = (probes.rows[position as usize], probes.ranges[position as usize].clone());
            Query { probe, slots, admitted: admitted as u32 }
        };
        let queries = upper_bounds.iter().zip(&order).map(query).collect();
        Ok(Self { rows: Vec::from_iter(0..sort_keys.len() as u32), admissions, queries })
    }

    /// The matches between some of the indexed rows and some of the probes.
    pub fn select(&self, has_row: impl Fn(usize) -> bool, has_probe: impl Fn(usize) -> bool) -> Self {
        let mut queries: Vec<_> =
            self.queries.iter().filter(|query| has_probe(query.probe as usize)).cloned().collect();
        if queries.is_empty() {
            return Self::default();
        }
        let (rows, slots) = keep(self.rows.iter().map(|&row| (row, has_row(row as usize))));
        let moved = |&slot: &u32| (slots[slot as usize], slots[slot as usize] < slots[slot as usize + 1]);
        let (admissions, admitted) = keep(self.admissions.iter().map(moved));
        queries.retain_mut(|query| {
            query.slots = slots[query.slots.start as usize]..slots[query.slots.end as usize];
            query.admitted = admitted[query.admitted as usize];
            !query.slots.is_empty() && query.admitted > 0
        });
        Self { rows, admissions, queries }
    }

    /// Adds to the result of each probing row, given the value of each indexed row.
    pub fn fold<T: Monoid>(&self, value_of: impl Fn(usize) -> T, results: &mut [T], threads: &Threads) -> Result<()> {
        let value = |slot: u32| value_of(self.rows[slot as usize] as usize);
        let Some(first) = self.queries.first() else { return Ok(()) };
        let (mut values, mut admitted) = (vec![T::IDENTITY; self.rows.len()], first.admitted as usize);
        self.admissions[..admitted].iter().for_each(|&slot| values[slot as usize] = value(slot));
        let mut tree = SegmentTree::new(values);
        for (done, query) in self.queries.iter().enumerate() {
            while admitted < query.admitted as usize {
                tree.add(self.admissions[admitted] as usize, value(self.admissions[admitted]));
                admitted += 1;
                if admitted % JOB_ROWS == 0 {
                    threads.check()?;
                }
            }
            let result = &mut results[query.probe as usize];
            *result = result.combine(tree.range(query.slots.start as usize..query.slots.end as usize));
            if done % JOB_ROWS == 0 {
                threads.check()?;
            }
        }
        Ok(())
    }
}

/// The items that are kept, and how many of them come before each position and before the end.
fn keep(items: impl ExactSizeIterator<Item = (u32, bool)>) -> (Vec<u32>, Vec<u32>) {
    let (mut kept, mut before, mut count) = (vec![0; items.len()], vec![0; items.len() + 1], 0);
    for ((item, is_kept), after) in items.zip(&mut before[1..]) {
        kept[count] = item;
        count += usize::from(is_kept);
        *after = count as u32;
    }
    kept.truncate(count);
    (kept, before)
}
