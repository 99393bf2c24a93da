//! Hands out the candidates of each probe a few at a time, for as long as it has no match.

use super::matches::Matches;
use super::probes::Probes;
use super::search::last_matches;
use crate::algorithm::index::probe_stats::ProbeStats;
use crate::algorithm::index::range_index::RangeIndex;

const FIRST_ROUND_ROWS: u32 = 4;
const ROUND_GROWTH: u32 = 8;

/// Unlike a `TopKSearch`, it gives ranges, so long ones still leave as runs and meet the judge.
pub struct FirstMatchSearch<'a> {
    index: &'a RangeIndex,
    /// With the rows that they have yet to see.
    open: Probes,
    rows: u32,
}

impl<'a> FirstMatchSearch<'a> {
    pub fn new(index: &'a RangeIndex, probes: Probes) -> Self {
        Self { index, open: probes, rows: FIRST_ROUND_ROWS }
    }

    /// The next rows of each probe that has no mark, which end with a candidate. `None` if there are none.
    pub fn next(&mut self, marks: &[bool], stats: &mut ProbeStats) -> Option<Probes> {
        let (earlier, mut ranges) = (std::mem::take(&mut self.open), Vec::new());
        let (mut buffer, mut found) = (Matches::of_any_runs(64), Vec::new());
        for (position, (&probe, unseen)) in earlier.rows.iter().zip(&earlier.ranges).enumerate() {
            if marks[probe as usize] {
                continue;
            }
            let upper_bounds = earlier.upper_bounds_of(position);
            last_matches(self.index, unseen.clone(), upper_bounds, 1, &mut buffer, &mut found, stats);
            let Some(end) = found.pop().map(|last| last + 1) else { continue };
            let start = end.saturating_sub(self.rows).max(unseen.start);
            ranges.push(start..end);
            self.open.rows.push(probe);
            self.open.ranges.push(unseen.start..start);
            self.open.upper_bounds.extend(upper_bounds);
        }
        self.rows = self.rows.saturating_mul(ROUND_GROWTH);
        (!ranges.is_empty()).then(|| Probes {
            rows: self.open.rows.clone(),
            ranges,
            upper_bounds: self.open.upper_bounds.clone(),
        })
    }
}
