//! Finds the k-th smallest value among each probe's matches, where those are scattered and come as a sweep.
//!
//! It is a parallel binary search on the values. The rows are halved at their median, and one sweep counts each
//! probe's matches in the lower half. That tells which half has its answer:
//!
//! ```text
//! values 1 2 | 3 4     a probe wants its third smallest match, and has two in the lower half
//!                      so it goes on with the upper half, and wants the smallest there
//! ```

use super::sweep::Sweep;
use crate::algorithm::Result;
use crate::algorithm::parallel::threads::Threads;

/// Among this few rows, each probe's matches are listed.
const LISTED_ROWS: usize = 64;

/// The state of the search. Its slices have an entry for each row of the probing batch.
pub struct SweepSelection<'a> {
    /// The value of each indexed row.
    pub values: &'a [u32],
    /// The position that a probe wants in the sorted values of its matches. The search overwrites it.
    pub positions: &'a mut [u64],
    /// Scratch space.
    pub counts: &'a mut [u64],
    /// Receives the values.
    pub selected: &'a mut [u32],
    pub threads: &'a Threads,
}

impl SweepSelection<'_> {
    /// Runs the search for the probes of `sweep`. Each has one query in it, with more matches than its position.
    pub fn run(&mut self, sweep: &Sweep) -> Result<()> {
        let mut values = Vec::from_iter(sweep.rows.iter().map(|&row| self.values[row as usize]));
        let (Some(&min), Some(&max)) = (values.iter().min(), values.iter().max()) else { return Ok(()) };
        if min == max {
            sweep.queries.iter().for_each(|query| self.selected[query.probe as usize] = min);
            return Ok(());
        }
        if values.len() <= LISTED_ROWS {
            self.select_by_listing(sweep, &values);
            return Ok(());
        }
        let middle = values.len() / 2;
        let median = (*values.select_nth_unstable(middle).1).min(max - 1);
        let all_values = self.values;
        let probes = || sweep.queries.iter().map(|query| query.probe as usize);
        probes().for_each(|probe| self.counts[probe] = 0);
        sweep.fold(|row| u64::from(all_values[row] <= median), self.counts, self.threads)?;

        let is_low = |probe: usize| self.positions[probe] < self.counts[probe];
        let halves = [true, false]
            .map(|low| sweep.select(|row| (all_values[row] <= median) == low, |probe| is_low(probe) == low));
        halves[1]
            .queries
            .iter()
            .for_each(|query| self.positions[query.probe as usize] -= self.counts[query.probe as usize]);
        halves.iter().try_for_each(|half| self.run(half))
    }

    /// `values` has the value of each slot of `sweep`.
    fn select_by_listing(&mut self, sweep: &Sweep, values: &[u32]) {
        let mut by_value = Vec::from_iter(sweep.insertions.iter().copied().zip(0u32..));
        by_value.sort_unstable_by_key(|&(slot, _)| values[slot as usize]);
        for query in &sweep.queries {
            let mut matches =
                by_value.iter().filter(|(slot, step)| *step < query.inserted && query.slots.contains(slot));
            if let Some(&(slot, _)) = matches.nth(self.positions[query.probe as usize] as usize) {
                self.selected[query.probe as usize] = values[slot as usize];
            }
        }
    }
}
