//! Narrows each probe's range to the rows that hold its top k matches.
//!
//! The indexed rows are sorted from worst to best, so this is a backward index scan with a limit. Candidates are listed
//! from the end of the range in rounds of growing size, and the caller says which of them pass the residual, the rest
//! of the join condition. A probe that is soon satisfied costs little, however many candidates it has. An ordinary
//! `Search` then runs on the narrowed ranges.
//!
//! ```text
//! k = 2, and a probe with the range 0..100, in which every row is a candidate
//! round 1    list 99, 98           99 passes
//! round 2    list 97, ..., 90      93 and 91 pass
//! result     93..100               extended by any earlier rows that tie with 93
//! ```

use std::collections::VecDeque;

use super::matches::Matches;
use super::probes::Probes;
use super::search::last_matches;
use crate::algorithm::index::probe_stats::ProbeStats;
use crate::algorithm::index::range_index::RangeIndex;
use crate::algorithm::sort::ranking::Ties;

const ROUND_GROWTH: u32 = 4;

/// The state of that search. Call `list` and `accept` in turn until it `is_done`, and then `finish`.
pub struct TopKSearch<'a> {
    index: &'a RangeIndex,
    ties: &'a Ties,
    /// Each probe's range shrinks until it reaches from its k-th best match to its best one.
    probes: Probes,
    /// The k of top-k.
    count: u32,
    /// The probes that wait for their next round.
    open: VecDeque<Cursor>,
    /// The probes whose candidates are with the caller.
    listed: Vec<Cursor>,
    /// Scratch space for `last_matches`.
    found: Matches,
}

/// How far one probe has got.
#[derive(Debug, Clone, Copy)]
struct Cursor {
    /// The position in `probes`.
    probe: u32,
    /// How many more matches it needs.
    missing: u32,
    /// How many candidates to list in its next round.
    round: u32,
    /// The end of the rows that it has yet to see.
    unseen_end: u32,
}

impl<'a> TopKSearch<'a> {
    pub fn new(index: &'a RangeIndex, ties: &'a Ties, probes: Probes, count: u32) -> Self {
        let cursors = probes.ranges.iter().zip(0..).filter(|(rows, _)| !rows.is_empty());
        let open = cursors.map(|(rows, probe)| Cursor { probe, missing: count, round: count, unseen_end: rows.end });
        Self { index, ties, open: open.collect(), probes, count, listed: Vec::new(), found: Matches::of_any_runs(64) }
    }

    pub fn is_done(&self) -> bool {
        self.open.is_empty()
    }

    /// Lists up to `limit` candidates, as their probing rows and their indexed rows.
    pub fn list(&mut self, limit: usize, stats: &mut ProbeStats) -> (Vec<u32>, Vec<u32>) {
        let (mut probing, mut indexed) = (Vec::new(), Vec::new());
        while indexed.len() < limit && !stats.is_due_to_pause() {
            let Some(mut cursor) = self.open.pop_front() else { break };
            let (probe, wanted) = (cursor.probe as usize, (cursor.round as usize).min(limit - indexed.len()));
            let rows = self.probes.ranges[probe].start..cursor.unseen_end;
            let upper_bounds = self.probes.upper_bounds_of(probe);
            cursor.unseen_end =
                last_matches(self.index, rows, upper_bounds, wanted, &mut self.found, &mut indexed, stats);
            probing.resize(indexed.len(), self.probes.rows[probe]);
            self.listed.push(cursor);
        }
        (probing, indexed)
    }

    /// Takes those of the listed candidates that passed the residual, in the order in which they were listed.
    pub fn accept(&mut self, (mut probing, mut indexed): (&[u32], &[u32])) {
        for cursor in self.listed.drain(..) {
            let (row, range) =
                (self.probes.rows[cursor.probe as usize], &mut self.probes.ranges[cursor.probe as usize]);
            let passed = probing.iter().take_while(|&&other| other == row).count();
            let matches = &indexed[..passed];
            (probing, indexed) = (&probing[passed..], &indexed[passed..]);
            // Until a probe has its first match, the rows that it has seen are cut off the end of its range.
            if cursor.missing == self.count {
                range.end = matches.first().map_or(cursor.unseen_end, |first| first + 1);
            }
            if let Some(&last) = matches.get(cursor.missing as usize - 1) {
                range.start = range.start.max(self.ties.first_of(last));
            } else if cursor.unseen_end > range.start {
                let (missing, round) = (cursor.missing - passed as u32, cursor.round.saturating_mul(ROUND_GROWTH));
                self.open.push_back(Cursor { missing, round, ..cursor });
            }
        }
    }

    /// The probes with their narrowed ranges. The range of a probe without a match is empty.
    pub fn finish(self) -> Probes {
        self.probes
    }
}
