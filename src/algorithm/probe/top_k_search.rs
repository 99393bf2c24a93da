//! Finds how far back each probe has to go for a given number of matches.
//!
//! Candidates are listed from the end of a probe's range, in rounds of growing size, and the caller says which
//! of them count. So a probe that is soon satisfied costs little, however many candidates it has.

use std::collections::VecDeque;

use super::matches::Matches;
use super::probes::Probes;
use super::search::last_matches;
use crate::algorithm::index::probe_stats::ProbeStats;
use crate::algorithm::index::range_index::RangeIndex;
use crate::algorithm::sort::ranking::Ties;

const ROUND_GROWTH: u32 = 4;

pub struct TopKSearch<'a> {
    index: &'a RangeIndex,
    ties: &'a Ties,
    /// The range of a probe shrinks to the rows from its last match that is needed to its first.
    probes: Probes,
    count: u32,
    open: VecDeque<Turn>,
    /// The turns whose candidates are with the caller.
    listed: Vec<Turn>,
    found: Matches,
}

#[derive(Debug, Clone, Copy)]
struct Turn {
    /// The position in `probes`.
    probe: u32,
    missing: u32,
    /// How many candidates to list.
    round: u32,
    unseen_end: u32,
}

impl<'a> TopKSearch<'a> {
    pub fn new(index: &'a RangeIndex, ties: &'a Ties, probes: Probes, count: u32) -> Self {
        let turns = probes.ranges.iter().zip(0..).filter(|(rows, _)| !rows.is_empty());
        let open = turns.map(|(rows, probe)| Turn { probe, missing: count, round: count, unseen_end: rows.end });
        Self { index, ties, open: open.collect(), probes, count, listed: Vec::new(), found: Matches::of_any_runs(64) }
    }

    pub fn is_done(&self) -> bool {
        self.open.is_empty()
    }

    /// The probing and the indexed rows of up to `limit` candidates.
    pub fn list(&mut self, limit: usize, stats: &mut ProbeStats) -> (Vec<u32>, Vec<u32>) {
        let (mut probing, mut indexed) = (Vec::new(), Vec::new());
        while indexed.len() < limit && !stats.is_due_to_pause() {
            let Some(mut turn) = self.open.pop_front() else { break };
            let (probe, wanted) = (turn.probe as usize, (turn.round as usize).min(limit - indexed.len()));
            let rows = self.probes.ranges[probe].start..turn.unseen_end;
            let upper_bounds = self.probes.upper_bounds_of(probe);
            turn.unseen_end =
                last_matches(self.index, rows, upper_bounds, wanted, &mut self.found, &mut indexed, stats);
            probing.resize(indexed.len(), self.probes.rows[probe]);
            self.listed.push(turn);
        }
        (probing, indexed)
    }

    /// Takes the listed candidates that count, in the order in which they were listed.
    pub fn settle(&mut self, (mut probing, mut indexed): (&[u32], &[u32])) {
        for turn in self.listed.drain(..) {
            let (row, range) = (self.probes.rows[turn.probe as usize], &mut self.probes.ranges[turn.probe as usize]);
            let own = probing.iter().take_while(|&&other| other == row).count();
            let matches = &indexed[..own];
            (probing, indexed) = (&probing[own..], &indexed[own..]);
            if turn.missing == self.count {
                range.end = matches.first().map_or(turn.unseen_end, |first| first + 1);
            }
            if let Some(&last) = matches.get(turn.missing as usize - 1) {
                range.start = range.start.max(self.ties.first_of(last));
            } else if turn.unseen_end > range.start {
                let (missing, round) = (turn.missing - own as u32, turn.round.saturating_mul(ROUND_GROWTH));
                self.open.push_back(Turn { missing, round, ..turn });
            }
        }
    }

    /// The range of a probe without a match is empty.
    pub fn finish(self) -> Probes {
        self.probes
    }
}
