//! Lists the matches of each probe within its range of indexed rows.
//!
//! If the index has no min/max tree, the whole range matches. Otherwise this is a range query on that tree, as on an
//! R-tree. A bucket in which all rows match is emitted as a run, one in which none do is skipped, and only the
//! remaining leaves have their 16 rows compared.
//!
//! In sorted rows, most matches of a band or an overlap lie at the end of the range. So the walk is a finger search,
//! which starts there and goes backwards:
//!
//! 1. Compare the last two leaves.
//! 2. Skip back from leaf to leaf along the links to smaller minima, for a few steps.
//! 3. Climb the tree, and descend into each earlier subtree that may match.
//!
//! It stops as soon as the prefix minima show that nothing earlier matches. For the range 0..90 and the upper bound 40:
//!
//! ```text
//! leaf     0    1    2    3    4    5
//! min     50   10   70   60   20   30
//!
//! leaves 4 and 5    compared
//! leaf 3            60 > 40, and its link leads past leaf 2, so both are skipped
//! leaf 1            compared
//! leaf 0            not visited, as the least key before leaf 1 is 50
//! ```
//!
//! Tiled rows, which are ordered along several keys (see `sort::layout`), may match anywhere in the range, so they are
//! searched from the top down.

use std::ops::Range;

use super::matches::Matches;
use super::probes::Probes;
use crate::algorithm::Key;
use crate::algorithm::index::directory::MAX_LOOKUPS;
use crate::algorithm::index::min_max_tree::{MAX_LEVELS, MinMaxTree, NodeMatches, lane_shift};
use crate::algorithm::index::probe_stats::{PAIRS_PER_STEP, ProbeStats};
use crate::algorithm::index::range_index::RangeIndex;
use crate::algorithm::keys::batch::BatchKeys;
use crate::algorithm::parallel::simd::{LANES, Mask, first_lanes, vectorized};

/// Probes are located this many at a time, so that their ranges stay in the cache.
const LOCATED_PROBES: usize = 8 * MAX_LOOKUPS;

/// This many probes have their last leaves compared before any goes on, which lets the processor overlap them.
const OVERLAPPED_PROBES: usize = 32;
/// A probe takes at most this many steps from leaf to leaf before it climbs the tree.
const SKIP_STEPS: usize = 12;
/// From this mean length on, ranges are copied to the output faster than their rows are gathered one by one.
const COPIED_ROWS: usize = 4;

/// How many of a probe's matches are wanted.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Wanted {
    Every,
    /// At least one, if there is any.
    Any,
}

/// The search for the probes of one batch. It can pause anywhere, even in the middle of one probe's matches.
#[derive(Debug)]
pub struct Search<'a> {
    index: &'a RangeIndex,
    batch: &'a BatchKeys,
    /// The rows of `batch` whose ranges have not been looked up yet.
    unlocated: &'a [u32],
    /// The probes being searched. The range of a paused probe shrinks to the rows that it has yet to see.
    probes: Probes,
    /// The position in `probes` at which the search goes on.
    next: usize,
    wanted: Wanted,
}

impl<'a> Search<'a> {
    /// A search for `rows`, which are the rows of `batch` that passed the pre-filter.
    pub fn new(index: &'a RangeIndex, batch: &'a BatchKeys, rows: &'a [u32], wanted: Wanted) -> Self {
        Self { index, batch, unlocated: rows, probes: Probes::default(), next: 0, wanted }
    }

    /// A search for every match of probes that have their ranges already.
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
        *next = match (&self.index.tree, self.index.tree_inequalities.len()) {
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

/// Adds up to `count` of one probe's matches among `rows` to `out`, last row first. Returns the end of the rows that
/// are still to be searched. `buffer` is scratch space, and must be empty.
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
    // Walks back to the last leaves or bucket with matches, and adds those in ascending order. Returns the end of the
    // rows that are still to be searched.
    fn walk_to_a_match<const TILED: bool>(
        tree: &MinMaxTree,
        rows: Range<u32>,
        upper_bounds: &[Key],
        matches: &mut Matches,
        stats: &mut LeafStats,
    ) -> u32 {
        let start = rows.start as usize;
        let mut walk = Walk::<TILED> { tree, wanted: Wanted::Any, matches, stats: *stats, probe: 0, start, end: 0, upper_bounds, run: 0..0 };
        let outcome = walk.search(rows.end as usize, if TILED { 0 } else { compare_last_leaves(tree, rows.end, upper_bounds) });
        *stats = walk.stats;
        match outcome {
            Err(EarlyExit::Found { unseen_end } | EarlyExit::Full { unseen_end }) => unseen_end as u32,
            Ok(()) => rows.start,
        }
    }
}

/// The rows that were compared in leaves, and how many of those did not match.
#[derive(Debug, Default, Clone, Copy)]
struct LeafStats {
    compared: u64,
    rejected: u64,
}

vectorized! {
    // Adds the whole range of each probe from `first` on, until `matches` is full. Returns the first probe that is
    // left.
    fn emit_ranges(probes: &Probes, first: usize, matches: &mut Matches) -> usize {
        let mut next = first;
        while next < probes.rows.len() && !matches.is_full() {
            let chunk = next..probes.rows.len().min(next + MAX_LOOKUPS);
            let (rows, ranges) = (&probes.rows[chunk.clone()], &probes.ranges[chunk]);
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
    // Walks the tree for each probe from `first` on, until `matches` is full or it is time to pause. Returns the first
    // probe that is left. `SINGLE` says that the tree has one inequality, and `TILED` that the index has no primary
    // one.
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
            if next.is_multiple_of(MAX_LOOKUPS) {
                tree.warm(&probes.ranges[next..probes.rows.len().min(next + MAX_LOOKUPS)]);
            }
            let chunk = next..probes.rows.len().min((next + 1).next_multiple_of(OVERLAPPED_PROBES));
            let (upper_bounds, mut last_leaves_of_each) = (probes.upper_bounds[next * stride..].chunks_exact(stride), [0; OVERLAPPED_PROBES]);
            if !TILED {
                for ((last_leaves, range), upper_bounds) in last_leaves_of_each.iter_mut().zip(&probes.ranges[chunk.clone()]).zip(upper_bounds.clone()) {
                    *last_leaves = compare_last_leaves(tree, range.end, upper_bounds);
                }
            }
            let ranges = probes.rows[chunk.clone()].iter().zip(&mut probes.ranges[chunk]);
            for (((&probe, range), upper_bounds), last_leaves) in ranges.zip(upper_bounds).zip(last_leaves_of_each) {
                (walk.probe, walk.start, walk.upper_bounds) = (probe, range.start as usize, upper_bounds);
                let outcome = walk.search(range.end as usize, last_leaves);
                if let Err(EarlyExit::Full { unseen_end }) = outcome {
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

/// The mask of the matches in the last two leaves before row `end`. Both are always compared, since a branch between
/// them would often be mispredicted.
#[inline(always)]
fn compare_last_leaves(tree: &MinMaxTree, end: u32, upper_bounds: &[Key]) -> u32 {
    let last = end.saturating_sub(1) as usize / LANES;
    u32::from(tree.compare(last.saturating_sub(1), upper_bounds)) | u32::from(tree.compare(last, upper_bounds)) << LANES
}

/// Why a walk ended before the start of its range. It is passed up as an `Err`, so that `?` leaves the walk.
enum EarlyExit {
    /// The buffer is full, and the rows before `unseen_end` are still to be searched.
    Full { unseen_end: usize },
    /// One match was wanted, and there is one.
    Found { unseen_end: usize },
}

/// The walk through the tree for one probe, from the end of its range back to `start`.
struct Walk<'a, const TILED: bool> {
    tree: &'a MinMaxTree,
    wanted: Wanted,
    matches: &'a mut Matches,
    stats: LeafStats,
    probe: u32,
    start: usize,
    /// The end of the range, set only if `TILED`. Otherwise the walk never looks past where it began.
    end: usize,
    upper_bounds: &'a [Key],
    /// Consecutive matches that are not yet in `matches`, as the next bucket may extend them.
    run: Range<usize>,
}

impl<const TILED: bool> Walk<'_, TILED> {
    /// Searches the rows `self.start..end`. `last_leaves` is the result of `compare_last_leaves`, unless `TILED`.
    #[inline(always)]
    fn search(&mut self, end: usize, last_leaves: u32) -> Result<(), EarlyExit> {
        if end <= self.start {
            return Ok(());
        }
        if TILED {
            return self.search_tiles(end);
        }
        let leaf = ((end - 1) / LANES).saturating_sub(1);
        let first_row = leaf * LANES;
        // Of the 32 rows of the last two leaves, keep those before `end` and from `self.start` on.
        let lanes = (u32::MAX >> (first_row + 2 * LANES - end)) & (u32::MAX << self.start.saturating_sub(first_row));
        let matching = last_leaves & lanes;
        self.count(lanes, matching);

        // Starting at the first match, one push mostly takes them all. The `%` makes the shift 0 if there is none.
        let skipped = matching.trailing_zeros() % u32::BITS;
        let (first_match, rest) = (first_row as u32 + skipped, matching >> skipped);
        self.matches.push_lanes(self.probe, first_match, rest as Mask);
        if rest >> LANES != 0 {
            self.matches.push_lanes(self.probe, first_match + LANES as u32, (rest >> LANES) as Mask);
        }
        self.check_exit(matching != 0, first_row)?;
        self.skip_back(leaf)
    }

    /// Searches the rows before `leaf`, at first from leaf to leaf. A few long intervals are reached in fewer steps
    /// this way than through the tree.
    #[inline(always)]
    fn skip_back(&mut self, mut leaf: usize) -> Result<(), EarlyExit> {
        if self.none_before(leaf * LANES) {
            return Ok(());
        }
        let before = self.matches.len();
        // The links know only the first inequality. If there are more, the tree rules out more, so go straight to it.
        for _ in 0..if self.upper_bounds.len() == 1 { SKIP_STEPS } else { 0 } {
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
    fn search_tiles(&mut self, end: usize) -> Result<(), EarlyExit> {
        self.end = end;
        // The highest bit in which the first and the last row differ gives the level at which their paths part.
        let level = (self.start ^ (end - 1)).checked_ilog2().map_or(0, |bit| bit / LANES.ilog2()) as usize;
        let node = self.start >> lane_shift(level + 1);
        let outcome = if level == 0 { self.compare_leaf(node) } else { self.descend(level, node, Mask::MAX) };
        self.flush_run();
        outcome
    }

    /// Whether it is certain that no row of the range matches before `row`, which starts a leaf.
    #[inline(always)]
    fn none_before(&self, row: usize) -> bool {
        row <= self.start || self.tree.none_before(row / LANES, self.upper_bounds)
    }

    #[inline(always)]
    fn count(&mut self, compared: u32, matching: u32) {
        self.stats.compared += u64::from(compared.count_ones());
        self.stats.rejected += u64::from((compared ^ matching).count_ones());
    }

    /// Searches the rows before the leaf `node` through its ancestors, and climbs only while something earlier can
    /// match.
    #[inline(always)]
    fn climb(&mut self, mut node: usize) -> Result<(), EarlyExit> {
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

    /// Searches the given lanes of a node at level `top` depth first, last row first.
    #[inline(always)]
    fn descend(&mut self, top: usize, mut node: usize, lanes: Mask) -> Result<(), EarlyExit> {
        let mut above = [NodeMatches::default(); MAX_LEVELS];
        let mut level = top;
        let mut open = self.classify(level, node, lanes);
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
                open = self.classify(level, node, Mask::MAX);
            }
        }
    }

    #[inline(always)]
    fn classify(&self, level: usize, node: usize, lanes: Mask) -> NodeMatches {
        let mut buckets = self.tree.classify(level, node, self.upper_bounds);
        buckets.all_or_some &= lanes & self.lanes_in_range(level, node);
        buckets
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
    fn compare_leaf(&mut self, leaf: usize) -> Result<(), EarlyExit> {
        let lanes = self.lanes_in_range(0, leaf);
        let matching = self.tree.compare(leaf, self.upper_bounds) & lanes;
        self.count(lanes.into(), matching.into());
        self.matches.push_lanes(self.probe, (leaf * LANES) as u32, matching);
        self.check_exit(matching != 0, leaf * LANES)
    }

    /// Adds rows that all match, joining them to the pending run if they lie right before it.
    #[inline(always)]
    fn add_run(&mut self, rows: Range<usize>) -> Result<(), EarlyExit> {
        if rows.end != self.run.start {
            self.flush_run();
            self.run.end = rows.end;
        }
        self.run.start = rows.start;
        self.check_exit(true, rows.start)
    }

    /// Ends the walk if it has `found` the one match that is wanted, or if the buffer is full.
    #[inline(always)]
    fn check_exit(&self, found: bool, unseen_end: usize) -> Result<(), EarlyExit> {
        if self.wanted == Wanted::Any && found {
            Err(EarlyExit::Found { unseen_end })
        } else if self.matches.is_full() {
            Err(EarlyExit::Full { unseen_end })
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
