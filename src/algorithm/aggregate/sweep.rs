//! Folds the matches of many probes when they are too scattered to leave as runs.
//!
//! Long overlapping intervals give each probe a wide fringe of *some* buckets. The
//! sweep takes the probes in order of their second cap and admits rows to a fold tree
//! as that cap passes them. Each probe's answer is then one range of the tree.

use std::ops::Range;

use super::fold::{Fold, FoldTree};
use crate::algorithm::cut::sort::sort_rows;
use crate::algorithm::filter::index::Index;
use crate::algorithm::join::probes::Probes;
use crate::algorithm::parallel::jobs::JOB_ROWS;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::{Key, Result};

#[derive(Debug)]
pub struct Sweep {
    /// The points of the indexed rows in order, and those rows.
    points: (Vec<Key>, Vec<u32>),
    /// The caps of the probes in order, and those probes.
    caps: (Vec<Key>, Vec<u32>),
    probes: Probes,
}

impl Sweep {
    /// For each indexed row.
    pub const BYTES_PER_ROW: usize = 2 * (size_of::<Key>() + size_of::<u32>());

    pub fn serves(index: &Index) -> bool {
        index.checked.len() == 1
    }

    /// For an index that it `serves`.
    pub fn new(index: &Index, probes: Probes, threads: &Threads) -> Result<Self> {
        let points = index.tree.as_ref().map_or(&[][..], |tree| tree.points(0));
        let points = sort_rows(index.rows(), |row| points[row], threads)?;
        let caps = sort_rows(probes.rows.len(), |probe| probes.caps[probe], threads)?;
        Ok(Self { points, caps, probes })
    }

    /// The result for each of `probing_rows` rows, given the value of each indexed row.
    pub fn fold<T: Fold>(
        &self,
        value_of: impl Fn(usize) -> T,
        probing_rows: usize,
        threads: &Threads,
    ) -> Result<Vec<T>> {
        let mut results = vec![T::NOTHING; probing_rows];
        let ((points, rows), (caps, probes)) = (&self.points, &self.caps);
        let mut tree = FoldTree::new(vec![T::NOTHING; rows.len()]);
        let mut admitted = 0;
        for (done, (cap, &probe)) in caps.iter().zip(probes).enumerate() {
            while points.get(admitted).is_some_and(|point| point <= cap) {
                tree.add(rows[admitted] as usize, value_of(rows[admitted] as usize));
                admitted += 1;
                if admitted % JOB_ROWS == 0 {
                    threads.check()?;
                }
            }
            let Range { start, end } = self.probes.ranges[probe as usize];
            results[self.probes.rows[probe as usize] as usize] = tree.range(start as usize..end as usize);
            if done % JOB_ROWS == 0 {
                threads.check()?;
            }
        }
        Ok(results)
    }
}
