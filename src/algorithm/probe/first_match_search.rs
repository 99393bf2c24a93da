//! Hands out each probe's candidates in growing rounds, until the probe has a match.
//!
//! A semi, anti or mark join needs only one match for each probe. If it has a residual, a part of the condition that is
//! not indexed, the index cannot tell which candidate that is, and listing them all would waste most of the work. So
//! the caller evaluates the residual on a few rows, sets the match flags and asks again. The rounds grow geometrically,
//! as in exponential search:
//!
//! ```text
//! a probe with the range 0..100, in which every row is a candidate
//! round 1    96..100     no row passes the residual
//! round 2    64..96      one passes, and the probe's match flag is set
//! round 3    leaves the probe out, so 0..64 is never searched
//! ```

use super::matches::Matches;
use super::probes::Probes;
use super::search::last_matches;
use crate::algorithm::index::probe_stats::ProbeStats;
use crate::algorithm::index::range_index::RangeIndex;

const FIRST_ROUND_ROWS: u32 = 4;
const ROUND_GROWTH: u32 = 8;

/// The rounds for some probes. Unlike a `TopKSearch` it gives ranges and not pairs, so long ones still come out as
/// runs, which interval evaluation of the residual can prune.
pub struct FirstMatchSearch<'a> {
    index: &'a RangeIndex,
    /// The probes that may still lack a match, each with the rows that it has yet to see.
    open: Probes,
    /// The most rows that a probe gets in the next round.
    rows: u32,
}

impl<'a> FirstMatchSearch<'a> {
    pub fn new(index: &'a RangeIndex, probes: Probes) -> Self {
        Self { index, open: probes, rows: FIRST_ROUND_ROWS }
    }

    /// The next round: for each probe whose match flag is not set, a range that ends with its last unseen candidate.
    /// `None` if no such probe has a candidate left.
    pub fn next(&mut self, match_flags: &[bool], stats: &mut ProbeStats) -> Option<Probes> {
        let (earlier, mut ranges) = (std::mem::take(&mut self.open), Vec::new());
        let (mut buffer, mut found) = (Matches::of_any_runs(64), Vec::new());
        for (position, (&probe, unseen)) in earlier.rows.iter().zip(&earlier.ranges).enumerate() {
            if match_flags[probe as usize] {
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
