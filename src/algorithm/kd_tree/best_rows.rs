//! Keeps the best rows that each probe of a packet has found, and from them the *limit* that other rows must beat.
//!
//! A row's score is known only to lie between a low and a high. A probe's limit is the k-th least high, so k rows are
//! sure to be at least that good. Every row whose low is below the limit is kept, for the caller to rank exactly:
//!
//! ```text
//! k = 2     rows    [1, 1.1]  [3, 3.1]  [3.05, 3.15]  [4, 4.1]      the limit is 3.1, which drops only the last
//! ```
//!
//! For a small k, the limits of all probes come from a vectorized insertion sort, and the rows stay in their tiles.
//! That cannot break ties. So when any matter, the rows move to a list for each probe, where ranks count too.

use std::hint::select_unpredictable;

use super::nodes::{FAN_OUT, KdTree};
use super::tile::{Found, PairMask, Scores, Tile, compare, greatest_of, mask_of, pair_mask, pairs_of};
use crate::algorithm::parallel::simd::{LANES, Mask, fast_max, fast_min, lanes_of, lanes_where};

/// The greatest k for the insertion sort.
const MAX_SORTED: usize = 16;
/// A probe holds this many rows that it cannot tell from its k best, and hands out any more at once.
const MAX_UNDECIDED: usize = 1024;

/// How many rows a probe needs.
#[derive(Debug, Clone, Copy)]
pub struct Quota {
    pub count: usize,
    /// Whether it also needs those that tie with the last, in score and rank.
    pub keeps_ties: bool,
}

#[derive(Debug, Clone, Copy)]
struct Candidate {
    low: f64,
    high: f64,
    rank: u32,
    row: u32,
    is_sure: bool,
}

#[derive(Debug, Default)]
struct List {
    candidates: Vec<Candidate>,
    /// The length at which it is next cut down.
    capacity: usize,
    /// The sets of duplicates of which it has enough: their original, and the rank that another one has to beat.
    filled: Vec<(u32, u32)>,
}

pub struct BestRows<'a> {
    tree: &'a KdTree,
    pub quota: Quota,
    /// A row is needed if its low is below the limit, or if it is at the limit and its rank is below the rank limit.
    limits: Scores,
    rank_limits: [u32; LANES],
    /// The k least highs, in ascending order. Empty if k is large.
    least_highs: Vec<Scores>,
    lists: [List; LANES],
    has_listed: bool,
    /// Whether any limit may be finite.
    has_limits: bool,
    /// Whether one of two rows with the same score may be needed more than the other, or both.
    minds_ties: bool,
}

impl<'a> BestRows<'a> {
    pub fn new(tree: &'a KdTree, quota: Quota) -> Self {
        let least_highs = vec![Scores::default(); if quota.count <= MAX_SORTED { quota.count } else { 0 }];
        let (limits, rank_limits) = Default::default();
        let (lists, minds_ties) = (Default::default(), quota.keeps_ties || tree.ranks.is_some());
        Self { tree, quota, limits, rank_limits, least_highs, lists, has_listed: false, has_limits: false, minds_ties }
    }

    /// Starts a packet, whose probes have no use for a score above `ceiling`.
    #[inline(always)]
    pub fn start(&mut self, ceiling: f64) {
        let limits = [ceiling.next_up(); LANES];
        (self.limits, self.rank_limits) = (limits, [u32::MAX; LANES]);
        (self.has_listed, self.has_limits) = (false, ceiling < f64::INFINITY);
        self.least_highs.fill(limits);
    }

    /// Whether the limits follow the rows without these being listed.
    #[inline(always)]
    pub fn can_defer(&self) -> bool {
        !self.least_highs.is_empty() && !self.has_listed
    }

    #[inline(always)]
    pub fn has_limits(&self) -> bool {
        self.has_limits
    }

    #[inline(always)]
    pub fn greatest_limit(&self) -> f64 {
        greatest_of(&self.limits)
    }

    /// The probes that may need a row with these lows and this rank.
    #[inline(always)]
    pub fn needing(&self, lows: &Scores, rank: u32) -> Mask {
        let at_limit = compare(lows, &self.limits, |low, limit| low == limit);
        compare(lows, &self.limits, |low, limit| low < limit)
            | at_limit & lanes_where(&self.rank_limits, |limit| rank < limit)
    }

    /// The probes that may need a row with these lows, whatever its rank.
    #[inline(always)]
    pub fn may_need(&self, lows: &Scores) -> Mask {
        compare(lows, &self.limits, |low, limit| low < limit) | self.ties(lows)
    }

    /// The probes whose limit ties with these lows, if that matters.
    #[inline(always)]
    pub fn ties(&self, lows: &Scores) -> Mask {
        if self.minds_ties { compare(lows, &self.limits, |low, limit| low == limit) } else { 0 }
    }

    /// Clears the probes that do not need a child of `tile`, whatever its rank.
    #[inline(always)]
    pub fn drop_needless(&self, tile: &mut Tile) {
        tile.may_match &= if self.minds_ties { self.within_limits(tile) } else { self.below_limits(tile) };
    }

    #[inline(always)]
    fn within_limits(&self, tile: &Tile) -> PairMask {
        pair_mask(
            #[inline(always)]
            |child| compare(&tile.lows[child], &self.limits, |low, limit| low <= limit),
        )
    }

    #[inline(always)]
    fn below_limits(&self, tile: &Tile) -> PairMask {
        pair_mask(
            #[inline(always)]
            |child| compare(&tile.lows[child], &self.limits, |low, limit| low < limit),
        )
    }

    /// The probes that have enough duplicates of `original`, with a rank no worse than `rank`.
    pub fn filled_with(&self, original: u32, rank: u32) -> Mask {
        let is_filled = |list: &List| list.filled.iter().any(|&(known, limit)| known == original && limit <= rank);
        lanes_where(&self.lists.each_ref(), is_filled)
    }

    /// Lowers the limits by the rows of `tile`.
    #[inline(always)]
    pub fn lower_limits(&mut self, tile: &Tile) {
        // Four lanes of all eight rows fit in the processor's registers.
        for first in (0..LANES).step_by(4) {
            let mut carried = [[0.0; 4]; FAN_OUT];
            for (child, carried) in carried.iter_mut().enumerate() {
                let mask = u64::from(mask_of(tile.may_match, child)) >> first;
                for (lane, high) in carried.iter_mut().enumerate() {
                    *high = select_unpredictable(mask & 1 << lane != 0, tile.highs[child][first + lane], f64::INFINITY);
                }
            }
            for least in &mut self.least_highs {
                let mut kept = least.as_chunks::<4>().0[first / 4];
                for carried in &mut carried {
                    for lane in 0..4 {
                        (kept[lane], carried[lane]) =
                            (fast_min(kept[lane], carried[lane]), fast_max(kept[lane], carried[lane]));
                    }
                }
                least.as_chunks_mut().0[first / 4] = kept;
            }
        }
        (self.limits, self.has_limits) = (self.least_highs[self.quota.count - 1], true);
    }

    /// Moves the rows of `tile` that are still needed to the lists.
    pub fn list(&mut self, tile: &Tile) {
        if !std::mem::replace(&mut self.has_listed, true) {
            self.lists.iter_mut().for_each(|list| list.capacity = self.quota.count);
        }
        self.has_limits = true;
        for (child, row) in tile.children.positions().enumerate() {
            let rank = self.tree.rank(tile.children, child);
            for lane in lanes_of(mask_of(tile.may_match, child) & self.needing(&tile.lows[child], rank)) {
                let (low, high, is_sure) =
                    (tile.lows[child][lane], tile.highs[child][lane], mask_of(tile.must_match, child) >> lane & 1 == 1);
                self.lists[lane].candidates.push(Candidate { low, high, rank, row: row as u32, is_sure });
            }
        }
    }

    /// Cuts down the lists that have grown enough to repay it.
    pub fn trim(&mut self, probes: &[u32; LANES], found: &mut Found) {
        for (lane, &probe) in probes.iter().enumerate() {
            if self.lists[lane].candidates.len() >= self.lists[lane].capacity {
                self.cut(lane);
                let (list, count) = (&mut self.lists[lane], self.quota.count);
                if list.candidates.len() > count + MAX_UNDECIDED {
                    list.candidates.drain(count..).for_each(|kept| found.push(probe, kept.row, kept.is_sure));
                }
                list.capacity = list.candidates.len() * 5 / 4 + 1;
            }
        }
    }

    /// Calls `take` with each child and lane of the `deferred` tiles that is needed.
    #[inline(always)]
    pub fn for_best_of<'t>(&self, deferred: impl Iterator<Item = &'t Tile>, mut take: impl FnMut(&Tile, usize, usize)) {
        // If ties do not matter, a probe takes only as many rows at its limit as its k best have there.
        let mut wanted_at_limit = [0u64; LANES];
        for highs in &self.least_highs {
            for lane in 0..LANES {
                wanted_at_limit[lane] += u64::from(highs[lane] == self.limits[lane]);
            }
        }
        for tile in deferred {
            for (child, lane) in pairs_of(tile.may_match & self.within_limits(tile)) {
                if !self.minds_ties && tile.lows[child][lane] == self.limits[lane] {
                    if wanted_at_limit[lane] == 0 || tile.highs[child][lane] > self.limits[lane] {
                        continue;
                    }
                    wanted_at_limit[lane] -= 1;
                }
                take(tile, child, lane);
            }
        }
    }

    /// Hands out the listed rows that are needed.
    pub fn finish_lists(&mut self, probes: &[u32; LANES], found: &mut Found) {
        for (lane, &probe) in probes.iter().enumerate() {
            if self.lists[lane].candidates.len() > self.quota.count {
                self.cut(lane);
            }
            self.lists[lane].candidates.drain(..).for_each(|kept| found.push(probe, kept.row, kept.is_sure));
            self.lists[lane].filled.clear();
        }
    }

    /// Puts the k best rows of a list first, sets the limit by them, and drops the others that are not needed.
    fn cut(&mut self, lane: usize) {
        let (List { candidates, filled, .. }, Quota { count, keeps_ties }) = (&mut self.lists[lane], self.quota);
        let rank_limit = |last: &Candidate| last.rank + u32::from(keeps_ties);
        if let Some(originals) = self.tree.originals.as_ref().filter(|_| candidates.len() > count) {
            // Duplicates tie, though their bounds cannot show it.
            candidates.sort_unstable_by_key(|candidate| (originals[candidate.row as usize], candidate.rank));
            let (mut current, mut seen, mut limit) = (u32::MAX, 0, u32::MAX);
            candidates.retain(|candidate| {
                if originals[candidate.row as usize] != current {
                    (current, seen, limit) = (originals[candidate.row as usize], 0, u32::MAX);
                }
                seen += 1;
                if seen == count {
                    limit = rank_limit(candidate);
                    filled.retain(|&(known, _)| known != current);
                    filled.push((current, limit));
                }
                seen <= count || candidate.rank < limit
            });
        }
        // Adding zero makes -0.0 equal to 0.0.
        let by_high =
            |a: &Candidate, b: &Candidate| (a.high + 0.0).total_cmp(&(b.high + 0.0)).then(a.rank.cmp(&b.rank));
        let last = *candidates.select_nth_unstable_by(count - 1, by_high).1;
        if (last.high, rank_limit(&last)) < (self.limits[lane], self.rank_limits[lane]) {
            (self.limits[lane], self.rank_limits[lane]) = (last.high, rank_limit(&last));
        }
        let (limit, mut position) = ((self.limits[lane], self.rank_limits[lane]), 0..);
        candidates.retain(|candidate| position.next() < Some(count) || (candidate.low, candidate.rank) < limit);
    }
}
