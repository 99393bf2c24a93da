//! Prunes the runs of a search with a zone map, so that the residual is evaluated on fewer pairs.
//!
//! Where the keys say little, a probe's candidates are long runs that the residual then rejects pair by pair. The
//! [`TermZoneMap`] has the min and max of each *term* (a largest subexpression that reads one side only) for each
//! bucket of indexed rows. Interval arithmetic on those tells whether the residual can hold anywhere in a bucket, much
//! as DataFusion prunes row groups by their statistics. Undecided buckets are split, from coarse to fine.
//!
//! ```text
//! residual: l.a * r.a + l.b * r.b > 100      probe: r.a = 2, r.b = 1      run: rows 0..192
//!
//! rows       l.a        l.b       the sum      result
//! 0..64      [0, 10]    [0, 20]   [0, 40]      false: dropped
//! 64..128    [30, 60]   [0, 20]   [60, 140]    unknown: split into four buckets of 16 rows, and tried again
//! 128..192   [60, 70]   [0, 20]   [120, 160]   true: kept whole
//! ```
//!
//! What is kept still goes through the residual.

use crate::algorithm::index::probe_stats::ProbeStats;
use crate::algorithm::probe::matches::{Matches, Run};
use crate::algorithm::probe::search::Search;
use crate::condition::arithmetic::evaluator::IntervalEvaluator;
use crate::condition::arithmetic::interval::Interval;
use crate::condition::arithmetic::interval_array::IntervalArray;
use crate::operators::join::build::zone_map::TermZoneMap;
use crate::side::Side;

/// This many runs are split together, so that each operation of the residual has many intervals to work on.
const RUNS_AT_ONCE: usize = 256;
/// After this many evaluations at the finest level in use, that level is given up if it rules out less than an eighth.
const TRIAL_EVALUATIONS: usize = 1 << 12;

/// Sits between a [`Search`] and the buffer of matches, and passes on only the parts of runs that may match.
pub struct ZoneMapPruning<'a> {
    evaluator: &'a IntervalEvaluator,
    zone_map: &'a TermZoneMap,
    indexed: Side,
    /// For each term of the probing side, its interval on each row.
    probes: &'a [IntervalArray],
    /// The search's output, before it is pruned.
    found: Matches,
    is_searching: bool,
    /// A stack of the runs that are still to be split.
    open: Vec<Run>,
    /// The finest level in use, the evaluations at that level so far, and how many of those ruled their bucket out.
    finest: (usize, usize, usize),
}

impl<'a> ZoneMapPruning<'a> {
    pub fn new(
        evaluator: &'a IntervalEvaluator,
        zone_map: &'a TermZoneMap,
        indexed: Side,
        probes: &'a [IntervalArray],
    ) -> Self {
        let found = Matches::of_any_runs(4 * RUNS_AT_ONCE);
        Self { evaluator, zone_map, indexed, probes, found, is_searching: true, open: Vec::new(), finest: (0, 0, 0) }
    }

    /// Like [`Search::step`]: adds some candidates to `matches`, and returns whether there may be more.
    pub fn step(&mut self, search: &mut Search, matches: &mut Matches, stats: &mut ProbeStats) -> bool {
        let before = matches.len();
        if self.open.is_empty() && self.is_searching {
            let mut search_stats = ProbeStats::default();
            self.is_searching = search.step(&mut self.found, &mut search_stats);
            stats.compared_pairs += search_stats.compared_pairs;
            let (probing, indexed) = self.found.pairs();
            probing.iter().zip(indexed).for_each(|(&probe, &row)| matches.push_run(probe, row..row + 1));
            self.open.extend(self.found.runs().iter().rev());
            self.found.clear();
        }
        if !self.open.is_empty() {
            stats.compared_pairs += self.split_runs(matches) as u64;
        }
        stats.candidate_pairs += (matches.len() - before) as u64;
        self.is_searching || !self.open.is_empty()
    }

    /// Splits the next runs into a few buckets each, and drops, keeps or requeues each bucket. Returns the number of
    /// buckets that were evaluated.
    fn split_runs(&mut self, matches: &mut Matches) -> usize {
        // A run is about four buckets long at most, and touches a fifth if it is not aligned with them.
        let mut parts: Vec<(usize, Run)> = Vec::with_capacity(5 * RUNS_AT_ONCE);
        for run in self.open.drain(self.open.len().saturating_sub(RUNS_AT_ONCE)..).rev() {
            let (level, rows) = (self.zone_map.level_for(run.len as usize), run.rows());
            let shift = TermZoneMap::bucket_shift(level);
            // Each bucket that the run touches gives one part, clipped to the run.
            parts.extend((rows.start >> shift..((rows.end - 1) >> shift) + 1).map(|bucket| {
                let (start, end) = (rows.start.max(bucket << shift), rows.end.min((bucket + 1) << shift));
                (level, Run { probe: run.probe, start: start as u32, len: (end - start) as u32 })
            }));
        }
        let intervals = self.evaluator.terms.iter().enumerate().map(|(position, term)| {
            let bucket = |&(level, run): &(usize, Run)| {
                self.zone_map.interval(level, position, run.start as usize >> TermZoneMap::bucket_shift(level))
            };
            match term.side == self.indexed {
                true => IntervalArray::gather(parts.iter().map(bucket)),
                false => {
                    IntervalArray::gather(parts.iter().map(|(_, run)| self.probes[position].get(run.probe as usize)))
                }
            }
        });
        let results = self.evaluator.evaluate(&intervals.collect::<Vec<_>>()).for_rows(parts.len());

        let (first_open, (finest, evaluated, ruled_out)) = (self.open.len(), &mut self.finest);
        let mut kept = Run { probe: 0, start: 0, len: 0 };
        for (&(level, run), result) in parts.iter().zip(results.iter()) {
            *evaluated += usize::from(level == *finest);
            if !result.may_be_true() {
                *ruled_out += usize::from(level == *finest);
            } else if level > *finest && (result.may_be_false() || result.may_be(Interval::NULL)) {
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
        if *evaluated >= TRIAL_EVALUATIONS {
            // If less than an eighth was ruled out, splitting stops one level higher from now on.
            self.finest = (*finest + usize::from(*ruled_out * 8 < *evaluated), 0, 0);
        }
        parts.len()
    }
}
