//! Aggregates the matches of many probes by a sweep line, when they are too scattered to come out as runs.
//!
//! With two inequalities, a probe matches the rows of its range whose second sort key is at most its upper bound. Long
//! overlapping intervals scatter those rows over many leaves of the index's min/max tree, which a search would have to
//! compare. This is the offline algorithm for dominance sums instead. It takes the probes in order of their upper
//! bound, and inserts each row into a segment tree once the bound has reached its sort key. A probe's answer is then
//! one range query on the tree.
//!
//! ```text
//! slot        0    1    2    3
//! sort key    7    2    9    4
//! value      10   20   30   40
//!
//! probe with range 1..4, bound 4     insert slots 1 and 3     tree  . 20 . 40     sum 60
//! probe with range 0..3, bound 8     insert slot 0            tree 10 20 . 40     sum 30
//! ```

use std::ops::Range;

use super::segment_tree::{Monoid, SegmentTree};
use crate::algorithm::index::range_index::RangeIndex;
use crate::algorithm::parallel::jobs::JOB_ROWS;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::probe::matches::Run;
use crate::algorithm::probe::probes::Probes;
use crate::algorithm::sort::radix_sort::sort_rows;
use crate::algorithm::{Key, Result};

/// The schedule of insertions and range queries. It holds no values, so one sweep serves any number of aggregates.
#[derive(Debug, Default, Clone)]
pub struct Sweep {
    /// The indexed rows that take part, in order. A row's position here is its *slot*.
    pub rows: Vec<u32>,
    /// The slots, in the order in which they are inserted into the tree.
    pub insertions: Vec<u32>,
    /// The queries, in ascending order of `inserted`. A probe may have several.
    pub queries: Vec<Query>,
}

/// A range query: `probe` matches those of `slots` that are among the first `inserted` insertions.
#[derive(Debug, Clone)]
pub struct Query {
    pub probe: u32,
    pub slots: Range<u32>,
    pub inserted: u32,
}

impl Query {
    fn new(Run { probe, start, len }: Run, inserted: usize) -> Self {
        Self { probe, slots: start..start + len, inserted: inserted as u32 }
    }
}

impl Sweep {
    /// The memory that a sweep takes for each indexed row.
    pub const BYTES_PER_ROW: usize = 2 * (size_of::<Key>() + size_of::<u32>());

    /// Whether a sweep can stand in for a search of `index`, which it can for at most one inequality in the tree.
    pub fn serves(index: &RangeIndex) -> bool {
        index.tree_inequalities.len() <= 1
    }

    /// The sweep for `probes` over an index that it `serves`. If the index has no tree, all rows are inserted at once.
    pub fn new(index: &RangeIndex, probes: &Probes, threads: &Threads) -> Result<Self> {
        let rows = Vec::from_iter(0..index.rows() as u32);
        let run = |(&probe, rows): (&u32, &Range<u32>)| Run { probe, start: rows.start, len: rows.end - rows.start };
        let runs = Vec::from_iter(probes.rows.iter().zip(&probes.ranges).map(run));
        match &index.tree {
            Some(tree) => Self::by_bounds(rows, &runs, tree.sort_keys(0), |query| probes.upper_bounds[query], threads),
            None => Ok(Self::of_ranges(rows, &runs)),
        }
    }

    /// The sweep in which each probe matches all of its run, which is a range of positions in `rows`.
    pub fn of_ranges(rows: Vec<u32>, runs: &[Run]) -> Self {
        let queries = runs.iter().map(|&run| Query::new(run, rows.len())).collect();
        Self { queries, insertions: Vec::from_iter(0..rows.len() as u32), rows }
    }

    /// Like [`Self::of_ranges`], but a row matches only if its sort key is at most the probe's upper bound.
    pub fn limited(
        rows: Vec<u32>,
        runs: &[Run],
        sort_keys: &[Key],
        upper_bounds: &[Key],
        threads: &Threads,
    ) -> Result<Self> {
        Self::by_bounds(rows, runs, sort_keys, |query| upper_bounds[runs[query].probe as usize], threads)
    }

    /// `upper_bound_of` takes a position in `runs`.
    fn by_bounds(
        rows: Vec<u32>,
        runs: &[Run],
        sort_keys: &[Key],
        upper_bound_of: impl Fn(usize) -> Key + Sync,
        threads: &Threads,
    ) -> Result<Self> {
        let (sort_keys, insertions) = sort_rows(rows.len(), |slot| sort_keys[rows[slot] as usize], threads)?;
        let (upper_bounds, order) = sort_rows(runs.len(), upper_bound_of, threads)?;
        let mut inserted = 0;
        let query = |(upper_bound, &position): (&Key, &u32)| {
            inserted += sort_keys[inserted..].iter().take_while(|&sort_key| sort_key <= upper_bound).count();
            Query::new(runs[position as usize], inserted)
        };
        Ok(Self { rows, insertions, queries: upper_bounds.iter().zip(&order).map(query).collect() })
    }

    /// A smaller sweep, of the matches between the indexed rows that pass `has_row` and the probes that pass
    /// `has_probe`.
    pub fn select(&self, has_row: impl Fn(usize) -> bool, has_probe: impl Fn(usize) -> bool) -> Self {
        let mut queries: Vec<_> =
            self.queries.iter().filter(|query| has_probe(query.probe as usize)).cloned().collect();
        if queries.is_empty() {
            return Self::default();
        }
        let (rows, slots) = keep(self.rows.iter().map(|&row| (row, has_row(row as usize))));
        // `slots` maps each old slot to its new one, and rises after exactly those that are kept.
        let moved = |&slot: &u32| (slots[slot as usize], slots[slot as usize] < slots[slot as usize + 1]);
        let (insertions, inserted) = keep(self.insertions.iter().map(moved));
        queries.retain_mut(|query| {
            query.slots = slots[query.slots.start as usize]..slots[query.slots.end as usize];
            query.inserted = inserted[query.inserted as usize];
            !query.slots.is_empty() && query.inserted > 0
        });
        Self { rows, insertions, queries }
    }

    /// Runs the sweep for one aggregate: combines `value_of` each matching indexed row into the result of its probe.
    /// `results` has an entry for each row of the probing batch.
    pub fn fold<T: Monoid>(&self, value_of: impl Fn(usize) -> T, results: &mut [T], threads: &Threads) -> Result<()> {
        let value = |slot: u32| value_of(self.rows[slot as usize] as usize);
        let Some(first) = self.queries.first() else { return Ok(()) };
        let (mut values, mut inserted) = (vec![T::IDENTITY; self.rows.len()], first.inserted as usize);
        self.insertions[..inserted].iter().for_each(|&slot| values[slot as usize] = value(slot));
        let mut tree = SegmentTree::new(values);
        for (done, query) in self.queries.iter().enumerate() {
            while inserted < query.inserted as usize {
                tree.add(self.insertions[inserted] as usize, value(self.insertions[inserted]));
                inserted += 1;
                if inserted % JOB_ROWS == 0 {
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
pub fn keep(items: impl ExactSizeIterator<Item = (u32, bool)>) -> (Vec<u32>, Vec<u32>) {
    let (mut kept, mut before, mut count) = (vec![0; items.len()], vec![0; items.len() + 1], 0);
    for ((item, is_kept), after) in items.zip(&mut before[1..]) {
        kept[count] = item;
        count += usize::from(is_kept);
        *after = count as u32;
    }
    kept.truncate(count);
    (kept, before)
}
