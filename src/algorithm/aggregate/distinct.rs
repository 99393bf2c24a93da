//! Computes `count(DISTINCT x)` over ranges of indexed rows.
//!
//! This is the textbook reduction of distinct counting to dominance counting. A row is the first with its value in a
//! range if the previous row with that value lies before the range. That is one more inequality, so a sweep can count
//! such rows.
//!
//! ```text
//! row              0   1   2   3   4
//! x                a   b   a   c   b
//! previous row    -1  -1   0  -1   1
//!
//! rows 1..5: previous row <= 0 holds for rows 1, 2 and 3, so there are 3 distinct values
//! ```
//!
//! Distinct counts cannot be added up, so the ranges of all probes of one `GROUP BY` group are united first.

use arrow::buffer::BooleanBuffer;

use super::group_by_ids::GroupByIds;
use super::range_queries::{Limit, MatchSet, RangeQueries};
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::probe::matches::Run;
use crate::algorithm::{Key, Result};

/// The sort key of a row that is not counted, which is above all bounds.
const NOT_COUNTED: Key = Key::MAX;

/// The values of the indexed rows, ready for counting.
pub struct DistinctCounter {
    values: GroupByIds,
    /// For each row, the previous row with its value, or -1.
    previous: Vec<Key>,
}

impl DistinctCounter {
    pub const BYTES_PER_ROW: usize = size_of::<u32>() + size_of::<Key>();

    /// Only the rows that are set in `counted` take part.
    pub fn new(values: GroupByIds, counted: &BooleanBuffer) -> Self {
        let (mut previous, mut last_rows) = (vec![NOT_COUNTED; values.ids.len()], vec![-1; values.count]);
        for row in counted.set_indices() {
            previous[row] = std::mem::replace(&mut last_rows[values.ids[row] as usize], row as Key);
        }
        Self { values, previous }
    }

    /// For each of `groups`, the number of distinct values in its runs. The `probe` of a run is its group, and the runs
    /// of one group are adjacent.
    pub fn count(&self, mut runs: Vec<Run>, groups: usize, threads: &Threads) -> Result<Vec<u64>> {
        unite(&mut runs);
        let (mut counts, mut upper_bounds, mut queries) = (vec![0; groups], vec![0; groups], Vec::new());
        let mut last_seen_by = Vec::new();
        for runs in runs.chunk_by(|a, b| a.probe == b.probe) {
            let group = runs[0].probe;
            if let [only] = runs {
                upper_bounds[group as usize] = Key::from(only.start) - 1;
                queries.push(*only);
                continue;
            }
            // The previous row may lie in a gap between the runs, so the sweep does not apply. Visit every row instead.
            threads.check()?;
            last_seen_by.resize(self.values.count, u32::MAX);
            let rows = runs.iter().flat_map(|run| run.rows()).filter(|&row| self.previous[row] != NOT_COUNTED);
            let is_new =
                |&row: &usize| std::mem::replace(&mut last_seen_by[self.values.ids[row] as usize], group) != group;
            counts[group as usize] = rows.filter(is_new).count() as u64;
        }

        let limits = &[Limit { sort_keys: &self.previous, upper_bounds }];
        let mut add = |matches: MatchSet| matches.count_into(&mut counts, threads);
        RangeQueries { limits, candidates: None, only_sweeps: false, threads }.answer(&queries, &mut add)?;
        Ok(counts)
    }

    pub fn memory_size(&self) -> usize {
        self.previous.len() * Self::BYTES_PER_ROW
    }
}

/// Merges the runs of each probe that overlap or touch.
fn unite(runs: &mut Vec<Run>) {
    runs.chunk_by_mut(|a, b| a.probe == b.probe).for_each(|runs| runs.sort_unstable_by_key(|run| run.start));
    runs.dedup_by(|next, last| {
        let touches = next.probe == last.probe && next.start <= last.start + last.len;
        if touches {
            last.len = last.len.max(next.start + next.len - last.start);
        }
        touches
    });
}
