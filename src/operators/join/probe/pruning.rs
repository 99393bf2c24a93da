//! Cuts long runs of candidates down to the buckets that their residual cannot rule out.

use crate::algorithm::index::probe_stats::ProbeStats;
use crate::algorithm::probe::matches::{Matches, Run};
use crate::algorithm::probe::search::Search;
use crate::condition::arithmetic::evaluator::IntervalEvaluator;
use crate::condition::arithmetic::interval::Interval;
use crate::condition::arithmetic::interval_array::IntervalArray;
use crate::operators::join::build::zone_map::TermZoneMap;
use crate::side::Side;

/// The runs that are cut at once, so that each operation of the residual has many rows to work on.
const RUNS_AT_ONCE: usize = 256;
/// After this many verdicts on the smallest buckets, they are given up if they rule out too few.
const TRIAL_VERDICTS: usize = 1 << 12;

/// A search whose runs are judged.
pub struct Pruning<'a> {
    evaluator: &'a IntervalEvaluator,
    tree: &'a TermZoneMap,
    indexed: Side,
    /// For each term of the probing side, the span of each row.
    probes: &'a [IntervalArray],
    found: Matches,
    is_searching: bool,
    /// Runs that are still to be cut, the next one last.
    open: Vec<Run>,
    /// The level of the smallest buckets, the verdicts on them so far, and how many of those were *none*.
    finest: (usize, usize, usize),
}

impl<'a> Pruning<'a> {
    pub fn new(
        evaluator: &'a IntervalEvaluator,
        tree: &'a TermZoneMap,
        indexed: Side,
        probes: &'a [IntervalArray],
    ) -> Self {
        let found = Matches::of_any_runs(4 * RUNS_AT_ONCE);
        Self { evaluator, tree, indexed, probes, found, is_searching: true, open: Vec::new(), finest: (0, 0, 0) }
    }

    /// As `Search::step`.
    pub fn step(&mut self, search: &mut Search, matches: &mut Matches, stats: &mut ProbeStats) -> bool {
        let before = matches.len();
        if self.open.is_empty() && self.is_searching {
            let mut own = ProbeStats::default();
            self.is_searching = search.step(&mut self.found, &mut own);
            stats.compared_pairs += own.compared_pairs;
            let (probing, indexed) = self.found.pairs();
            probing.iter().zip(indexed).for_each(|(&probe, &row)| matches.push_run(probe, row..row + 1));
            self.open.extend(self.found.runs().iter().rev());
            self.found.clear();
        }
        if !self.open.is_empty() {
            stats.compared_pairs += self.cut(matches) as u64;
        }
        stats.candidate_pairs += (matches.len() - before) as u64;
        self.is_searching || !self.open.is_empty()
    }

    /// Cuts the next runs into a few buckets each. Returns the number of verdicts.
    fn cut(&mut self, matches: &mut Matches) -> usize {
        let mut parts: Vec<(usize, Run)> = Vec::with_capacity(5 * RUNS_AT_ONCE);
        for run in self.open.drain(self.open.len().saturating_sub(RUNS_AT_ONCE)..).rev() {
            let (level, rows) = (self.tree.level_for(run.len as usize), run.rows());
            let shift = TermZoneMap::bucket_shift(level);
            parts.extend((rows.start >> shift..((rows.end - 1) >> shift) + 1).map(|bucket| {
                let (start, end) = (rows.start.max(bucket << shift), rows.end.min((bucket + 1) << shift));
                (level, Run { probe: run.probe, start: start as u32, len: (end - start) as u32 })
            }));
        }
        let intervals = self.evaluator.terms.iter().enumerate().map(|(position, term)| {
            let bucket = |&(level, run): &(usize, Run)| {
                self.tree.interval(level, position, run.start as usize >> TermZoneMap::bucket_shift(level))
            };
            match term.side == self.indexed {
                true => IntervalArray::gather(parts.iter().map(bucket)),
                false => {
                    IntervalArray::gather(parts.iter().map(|(_, run)| self.probes[position].get(run.probe as usize)))
                }
            }
        });
        let verdicts = self.evaluator.evaluate(&intervals.collect::<Vec<_>>()).for_rows(parts.len());

        let (first_open, (finest, judged, ruled_out)) = (self.open.len(), &mut self.finest);
        let mut kept = Run { probe: 0, start: 0, len: 0 };
        for (&(level, run), verdict) in parts.iter().zip(verdicts.iter()) {
            *judged += usize::from(level == *finest);
            if !verdict.may_be_true() {
                *ruled_out += usize::from(level == *finest);
            } else if level > *finest && (verdict.may_be_false() || verdict.may_be(Interval::NULL)) {
                self.open.push(run);
            } else if kept.probe == run.probe && kept.start + kept.len == run.start {
                kept.len += run.len;
            } else {
                matches.push_run(kept.probe, kept.start..kept.start + kept.len);
                kept = run;
            }
        }
        matches.push_run(kept.probe, kept.start..kept.start + kept.len);
        self.open[first_open..].reverse();
        if *judged >= TRIAL_VERDICTS {
            self.finest = (*finest + usize::from(*ruled_out * 8 < *judged), 0, 0);
        }
        parts.len()
    }
}
