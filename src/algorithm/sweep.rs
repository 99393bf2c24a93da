//! Folds the matches of many probes when they are too scattered to leave as runs.
//!
//! Long overlapping intervals give each probe a wide fringe of *some* partitions. The
//! sweep takes the probes in order of their second bound and admits rows to a fold tree
//! as that bound passes them. Each probe's answer is then one range of the tree.

use std::ops::Range;

use super::fold::{Fold, FoldTree};
use super::index::Index;
use super::keys::KeyBlock;
use super::matches::{Effort, Matches};
use super::partition::{self, Entry};
use super::probes::Probes;
use super::search::{Search, Wanted};
use super::workers::{JOB_ROWS, Workers};
use super::{Key, Result};

/// What a sweep spends on each indexed row and each probe, in compared pairs of a search.
const ROW_COST: usize = 24;
const PROBE_COST: usize = 96;
const TRIAL_PROBES: usize = 32;

#[derive(Debug)]
pub struct Sweep {
    /// The indexed rows in the order of their points, and the probes in that of their bounds.
    rows: Vec<Entry>,
    order: Vec<Entry>,
    probes: Probes,
}

impl Sweep {
    /// Whether a sweep can serve these probes, and would beat a search. A few of them try one.
    pub fn pays(index: &Index, block: &KeyBlock, rows: &[u32]) -> bool {
        if index.checked.len() != 1 || rows.is_empty() {
            return false;
        }
        let trial: Vec<u32> = rows.iter().copied().step_by(rows.len().div_ceil(TRIAL_PROBES)).collect();
        let budget = (ROW_COST * index.rows() / rows.len() + PROBE_COST) * trial.len();
        let mut search = Search::new(index, block, &trial, Wanted::Every);
        let (mut matches, mut effort) = (Matches::new(1024), Effort::default());
        while search.step(&mut matches, &mut effort) && effort.compared_pairs <= budget as u64 {
            matches.clear(0);
        }
        effort.compared_pairs > budget as u64
    }

    /// For probes of which `pays` holds.
    pub fn new(index: &Index, probes: Probes, workers: &Workers) -> Result<Self> {
        workers.check()?;
        let sorted = |count: usize, key_of: &(dyn Fn(usize) -> Key + Sync)| {
            let mut entries = vec![Entry::default(); count];
            workers.for_parts(&mut entries, |first, entries| {
                for (entry, row) in entries.iter_mut().zip(first..) {
                    *entry = Entry { key: key_of(row), block: 0, row: row as u32 };
                }
            })?;
            partition::sort(&mut entries, workers).map(|()| entries)
        };
        let rows = sorted(index.rows(), &|row| index.tree.as_ref().map_or(Key::MIN, |tree| tree.points(0)[row]))?;
        let order = sorted(probes.rows.len(), &|probe| probes.bounds[probe])?;
        Ok(Self { rows, order, probes })
    }

    /// The result for each of `probing_rows` rows, given the value of each indexed row.
    pub fn fold<T: Fold>(
        &self,
        value_of: impl Fn(usize) -> T,
        probing_rows: usize,
        workers: &Workers,
    ) -> Result<Vec<T>> {
        let mut results = vec![T::NOTHING; probing_rows];
        let mut tree = FoldTree::new(vec![T::NOTHING; self.rows.len()]);
        let mut admitted = 0;
        for (done, probe) in self.order.iter().enumerate() {
            while let Some(row) = self.rows.get(admitted).filter(|row| row.key <= probe.key) {
                tree.add(row.row as usize, value_of(row.row as usize));
                admitted += 1;
                if admitted % JOB_ROWS == 0 {
                    workers.check()?;
                }
            }
            let Range { start, end } = self.probes.ranges[probe.row as usize];
            results[self.probes.rows[probe.row as usize] as usize] = tree.range(start as usize..end as usize);
            if done % JOB_ROWS == 0 {
                workers.check()?;
            }
        }
        Ok(results)
    }
}
