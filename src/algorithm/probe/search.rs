//! Walks the tree for each probe.
//!
//! *All* buckets leave as runs, and only the leaves that are *some* have their rows compared.

use std::ops::Range;

use super::matches::Matches;
use super::probes::Probes;
use crate::algorithm::Key;
use crate::algorithm::index::directory::LOOKUPS;
use crate::algorithm::index::min_max_tree::{MAX_LEVELS, MinMaxTree, NodeMatches, lane_shift};
use crate::algorithm::index::probe_stats::{PAIRS_PER_STEP, ProbeStats};
use crate::algorithm::index::range_index::RangeIndex;
use crate::algorithm::keys::batch::BatchKeys;
use crate::algorithm::parallel::simd::{LANES, Mask, first_lanes, vectorized};

/// Probes are located this many at a time, so that their ranges stay in the cache.
const LOCATED_PROBES: usize = 8 * LOOKUPS;

/// So many probes have their last leaves compared before any goes on, which lets the processor overlap them.
const GLANCES: usize = 32;
/// A probe visits so many earlier leaves one by one, before it takes to the tree.
const HOPS: usize = 12;
/// Ranges of this mean length are copied faster than their rows are gathered.
const COPIED_ROWS: usize = 4;

/// How many of a probe's matches are wanted.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Wanted {
    Every,
    /// At least one, if there is any.
    Any,
}

/// A search that can pause anywhere, also in the middle of one probe's matches.
#[derive(Debug)]
pub struct Search<'a> {
    index: &'a RangeIndex,
    batch: &'a BatchKeys,
    unlocated: &'a [u32],
    /// The range of a paused probe shrinks to the rows that it has yet to see.
    probes: Probes,
    next: usize,
    wanted: Wanted,
}

impl<'a> Search<'a> {
    /// `rows` are the rows of `batch` that passed the pre-filter.
    pub fn new(index: &'a RangeIndex, batch: &'a BatchKeys, rows: &'a [u32], wanted: Wanted) -> Self {
        Self { index, batch, unlocated: rows, probes: Probes::default(), next: 0, wanted }
    }

    /// For every match of probes that have their ranges already.
    pub fn within(index: &'a RangeIndex, batch: &'a BatchKeys, probes: Probes) -> Self {
        Self { probes, ..Self::new(index, batch, &[], Wanted::Every) }
    }

    /// Adds matches until `matches` is full or it is time to pause. Returns whether any probe is left.
    pub fn step(&mut self, matches: &mut Matches, stats: &mut ProbeStats) -> bool {
        if self.next == self.probes.rows.len() {
            let rows = self.unlocated.split_off(..self.unlocated.len().min(LOCATED_PROBES)).unwrap_or_default();
            (self.probes, self.next) = (Probes::new(self.index, self.batch, rows.to_vec(), stats), 0);
            if self.wanted == Wanted::Any && self.index.tree.is_none() {
                self.probes.ranges.iter_mut().for_each(|rows| rows.start = rows.start.max(rows.end.saturating_sub(1)));
            }
        }
        let before = matches.len();
        let Self { probes, next, wanted, .. } = self;
        let mut leaves = LeafStats::default();
        *next = match (&self.index.tree, self.index.checked.len()) {
            (None, _) => emit_ranges(probes, *next, matches),
            (Some(tree), _) if self.index.primary.is_none() => {
                walk_probes::<false, true>(tree, probes, *next, *wanted, matches, &mut leaves)
            }
            // The usual case, compiled without the loop over inequalities.
            (Some(tree), 1) => walk_probes::<true, false>(tree, probes, *next, *wanted, matches, &mut leaves),
            (Some(tree), _) => walk_probes::<false, false>(tree, probes, *next, *wanted, matches, &mut leaves),
        };
        stats.compared_pairs += leaves.compared;
        stats.candidate_pairs += (matches.len() - before) as u64 + leaves.rejected;
        *next < probes.rows.len() || !self.unlocated.is_empty()
    }
}

/// Adds up to `count` of one probe's matches among `rows` to `out`, last row first. Returns where the unseen rows end.
pub fn last_matches(
    index: &RangeIndex,
    mut rows: Range<u32>,
    upper_bounds: &[Key],
    count: usize,
    buffer: &mut Matches,
    out: &mut Vec<u32>,
    stats: &mut ProbeStats,
) -> u32 {
    let (before, mut leaves) = (out.len(), LeafStats::default());
    while out.len() - before < count && !rows.is_empty() {
        let (first, missing) = (out.len(), count - (out.len() - before));
        let unseen_end = match (&index.tree, index.primary.is_some()) {
            (None, _) => {
                buffer.push_run(0, rows.clone());
                rows.start
            }
            (Some(tree), true) => walk_to_a_match::<false>(tree, rows.clone(), upper_bounds, buffer, &mut leaves),
            (Some(tree), false) => walk_to_a_match::<true>(tree, rows.clone(), upper_bounds, buffer, &mut leaves),
        };
        out.extend(buffer.pairs().1);
        out[first..].reverse();
        buffer.runs().iter().for_each(|run| out.extend((run.start..run.start + run.len).rev().take(missing)));
        rows.end = match buffer.len() > missing {
            true => out[first + missing - 1],
            false => unseen_end,
        };
        out.truncate(first + missing);
        buffer.clear();
    }
    stats.compared_pairs += leaves.compared;
    stats.candidate_pairs += (out.len() - before) as u64 + leaves.rejected;
    rows.end.max(rows.start)
}

vectorized! {
    // Finds the last leaves or the last bucket with matches, in ascending order. Returns where the unseen rows end.
    fn walk_to_a_match<const TILED: bool>(
        tree: &MinMaxTree,
        rows: Range<u32>,
        upper_bounds: &[Key],
        matches: &mut Matches,
        stats: &mut LeafStats,
    ) -> u32 {
        let start = rows.start as usize;
        let mut walk = Walk::<TILED> { tree, wanted: Wanted::Any, matches, stats: *stats, probe: 0, start, end: 0, upper_bounds, run: 0..0 };
        let outcome = walk.search(rows.end as usize, if TILED { 0 } else { glance(tree, rows.end, upper_bounds) });
        *stats = walk.stats;
        match outcome {
            Err(Query::Found { unseen_end } | Query::Full { unseen_end }) => unseen_end as u32,
            Ok(()) => rows.start,
        }
    }
}

#[derive(Debug, Default, Clone, Copy)]
struct LeafStats {
    compared: u64,
    rejected: u64,
}

vectorized! {
    fn emit_ranges(probes: &Probes, first: usize, matches: &mut Matches) -> usize {
        let mut next = first;
        while next < probes.rows.len() && !matches.is_full() {
            let some = next..probes.rows.len().min(next + LOOKUPS);
            let (rows, ranges) = (&probes.rows[some.clone()], &probes.ranges[some]);
            let lengths = ranges.iter().map(|range| range.end - range.start);
            let (total, longest) = lengths.fold((0, 0), |(total, longest), len| (total + len as usize, len.max(longest)));
            if longest <= 1 {
                matches.push_singles(rows.iter().zip(ranges).map(|(&probe, range)| (probe, range.start, !range.is_empty())));
                next += rows.len();
                continue;
            }
            let as_runs = matches.takes_short_runs() && total >= COPIED_ROWS * rows.len();
            for (&probe, range) in rows.iter().zip(ranges) {
                if as_runs { matches.push_as_run(probe, range.clone()) } else { matches.push_run(probe, range.clone()) }
                next += 1;
                if matches.is_full() {
                    break;
                }
            }
        }
        next
    }
}

vectorized! {
    fn walk_probes<const SINGLE: bool, const TILED: bool>(
        tree: &MinMaxTree,
        probes: &mut Probes,
        first: usize,
        wanted: Wanted,
        matches: &mut Matches,
        stats: &mut LeafStats,
    ) -> usize {
        let stride = if SINGLE { 1 } else { tree.inequalities() };
        let mut walk = Walk::<TILED> { tree, wanted, matches, stats: LeafStats::default(), probe: 0, start: 0, end: 0, upper_bounds: &[], run: 0..0 };
        let mut next = first;
        while next < probes.rows.len() && !walk.matches.is_full() && walk.stats.compared < PAIRS_PER_STEP {
            if next.is_multiple_of(LOOKUPS) {
                tree.warm(&probes.ranges[next..probes.rows.len().min(next + LOOKUPS)]);
            }
            let some = next..probes.rows.len().min((next + 1).next_multiple_of(GLANCES));
            let (upper_bounds, mut glances) = (probes.upper_bounds[next * stride..].chunks_exact(stride), [0; GLANCES]);
            if !TILED {
                for ((own, range), upper_bounds) in glances.iter_mut().zip(&probes.ranges[some.clone()]).zip(upper_bounds.clone()) {
                    *own = glance(tree, range.end, upper_bounds);
                }
            }
            let ranges = probes.rows[some.clone()].iter().zip(&mut probes.ranges[some]);
            for (((&probe, range), upper_bounds), glance) in ranges.zip(upper_bounds).zip(glances) {
                (walk.probe, walk.start, walk.upper_bounds) = (probe, range.start as usize, upper_bounds);
                let outcome = walk.search(range.end as usize, glance);
                if let Err(Query::Full { unseen_end }) = outcome {
                    range.end = unseen_end as u32;
                    break;
                }
                next += 1;
                if walk.stats.compared >= PAIRS_PER_STEP {
                    break;
                }
            }
        }
        *stats = walk.stats;
        next
    }
}

/// The matches in the two leaves up to `end`, since a branch between those would often be mispredicted.
#[inline(always)]
fn glance(tree: &MinMaxTree, end: u32, upper_bounds: &[Key]) -> u32 {
    let last = end.saturating_sub(1) as usize / LANES;
    u32::from(tree.compare(last.saturating_sub(1), upper_bounds)) | u32::from(tree.compare(last, upper_bounds)) << LANES
}

enum Query {
    /// The buffer is full, and the rows before `unseen_end` are still to be searched.
    Full { unseen_end: usize },
    /// One match was wanted, and there is one.
    Found { unseen_end: usize },
}

/// The search of one probe, from the end of its range back to `start`.
struct Walk<'a, const TILED: bool> {
    tree: &'a MinMaxTree,
    wanted: Wanted,
    matches: &'a mut Matches,
    stats: LeafStats,
    probe: u32,
    start: usize,
    /// Only for tiles. Otherwise the search never looks past where it began.
    end: usize,
    upper_bounds: &'a [Key],
    /// Matches that the next bucket may still extend.
    run: Range<usize>,
}

impl<const TILED: bool> Walk<'_, TILED> {
    /// Starts at the leaves where the range ends, as most matches of a band or an overlap are there.
    #[inline(always)]
    fn search(&mut self, end: usize, glance: u32) -> Result<(), Query> {
        if end <= self.start {
            return Ok(());
        }
        if TILED {
            return self.search_tiles(end);
        }
        let leaf = ((end - 1) / LANES).saturating_sub(1);
        let first_row = leaf * LANES;
        let lanes = (u32::MAX >> (first_row + 2 * LANES - end)) & (u32::MAX << self.start.saturating_sub(first_row));
        let matching = glance & lanes;
        self.count(lanes, matching);

        let skipped = matching.trailing_zeros() % u32::BITS;
        let (first_match, rest) = (first_row as u32 + skipped, matching >> skipped);
        self.matches.push_lanes(self.probe, first_match, rest as Mask);
        if rest >> LANES != 0 {
            self.matches.push_lanes(self.probe, first_match + LANES as u32, (rest >> LANES) as Mask);
        }
        self.go_on(matching != 0, first_row)?;
        self.hop(leaf)
    }

    /// Visits what lies before a leaf. A few long intervals are reached in fewer steps this way than through the tree.
    #[inline(always)]
    fn hop(&mut self, mut leaf: usize) -> Result<(), Query> {
        if self.none_before(leaf * LANES) {
            return Ok(());
        }
        let before = self.matches.len();
        // With further inequalities, the tree rules out leaves that the first one lets pass.
        for _ in 0..if self.upper_bounds.len() == 1 { HOPS } else { 0 } {
            match self.tree.ruled_out_since(leaf - 1, self.upper_bounds) {
                Some(first) => leaf = first,
                None if self.matches.len() - before >= LANES => break,
                None => {
                    leaf -= 1;
                    self.compare_leaf(leaf)?;
                }
            }
            if self.none_before(leaf * LANES) {
                return Ok(());
            }
        }
        let outcome = self.climb(leaf);
        self.flush_run();
        outcome
    }

    /// Starts at the lowest node that holds the whole range, as the matches may be anywhere in it.
    #[inline(always)]
    fn search_tiles(&mut self, end: usize) -> Result<(), Query> {
        self.end = end;
        let level = (self.start ^ (end - 1)).checked_ilog2().map_or(0, |bit| bit / LANES.ilog2()) as usize;
        let node = self.start >> lane_shift(level + 1);
        let outcome = if level == 0 { self.compare_leaf(node) } else { self.descend(level, node, Mask::MAX) };
        self.flush_run();
        outcome
    }

    #[inline(always)]
    fn none_before(&self, row: usize) -> bool {
        row <= self.start || self.tree.none_before(row / LANES, self.upper_bounds)
    }

    #[inline(always)]
    fn count(&mut self, compared: u32, matching: u32) {
        self.stats.compared += u64::from(compared.count_ones());
        self.stats.rejected += u64::from((compared ^ matching).count_ones());
    }

    /// Visits what lies before a leaf, climbing only while something earlier can match.
    #[inline(always)]
    fn climb(&mut self, mut node: usize) -> Result<(), Query> {
        for level in 1..MAX_LEVELS {
            if self.none_before(node << lane_shift(level)) {
                break;
            }
            let parent = (node - 1) / LANES;
            self.descend(level, parent, first_lanes(node - parent * LANES))?;
            node = parent;
        }
        Ok(())
    }

    /// Visits the given lanes of a node and what lies below them, last row first.
    #[inline(always)]
    fn descend(&mut self, top: usize, mut node: usize, lanes: Mask) -> Result<(), Query> {
        let mut above = [NodeMatches::default(); MAX_LEVELS];
        let mut level = top;
        let mut open = self.verdicts(level, node, lanes);
        loop {
            let Some(lane) = open.all_or_some.checked_ilog2() else {
                if level == top {
                    return Ok(());
                }
                (level, node) = (level + 1, node / LANES);
                open = above[level];
                continue;
            };
            open.all_or_some ^= 1 << lane;
            let child = node * LANES + lane as usize;
            if open.all >> lane & 1 == 1 {
                let end = (child + 1) << lane_shift(level);
                self.add_run(self.start.max(child << lane_shift(level))..if TILED { end.min(self.end) } else { end })?;
            } else if level == 1 {
                self.compare_leaf(child)?;
            } else {
                above[level] = open;
                (level, node) = (level - 1, child);
                open = self.verdicts(level, node, Mask::MAX);
            }
        }
    }

    #[inline(always)]
    fn verdicts(&self, level: usize, node: usize, lanes: Mask) -> NodeMatches {
        let mut verdicts = self.tree.verdicts(level, node, self.upper_bounds);
        verdicts.all_or_some &= lanes & self.lanes_in_range(level, node);
        verdicts
    }

    /// The lanes of a node that have rows of the range.
    #[inline(always)]
    fn lanes_in_range(&self, level: usize, node: usize) -> Mask {
        let from_start = !first_lanes((self.start >> lane_shift(level)).saturating_sub(node * LANES));
        match TILED {
            true => from_start & first_lanes((((self.end - 1) >> lane_shift(level)) + 1 - node * LANES).min(LANES)),
            false => from_start,
        }
    }

    #[inline(always)]
    fn compare_leaf(&mut self, leaf: usize) -> Result<(), Query> {
        let lanes = self.lanes_in_range(0, leaf);
        let matching = self.tree.compare(leaf, self.upper_bounds) & lanes;
        self.count(lanes.into(), matching.into());
        self.matches.push_lanes(self.probe, (leaf * LANES) as u32, matching);
        self.go_on(matching != 0, leaf * LANES)
    }

    #[inline(always)]
    fn add_run(&mut self, rows: Range<usize>) -> Result<(), Query> {
        if rows.end != self.run.start {
            self.flush_run();
            self.run.end = rows.end;
        }
        self.run.start = rows.start;
        self.go_on(true, rows.start)
    }

    #[inline(always)]
    fn go_on(&self, found: bool, unseen_end: usize) -> Result<(), Query> {
        if self.wanted == Wanted::Any && found {
            Err(Query::Found { unseen_end })
        } else if self.matches.is_full() {
            Err(Query::Full { unseen_end })
        } else {
            Ok(())
        }
    }

    #[inline(always)]
    fn flush_run(&mut self) {
        if !self.run.is_empty() {
            self.matches.push_run(self.probe, self.run.start as u32..self.run.end as u32);
            self.run = 0..0;
        }
    }
}
