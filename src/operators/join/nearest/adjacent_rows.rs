//! Settles most probes without a descent if the rows lie along one line, as times do, or the intervals of a genome.
//!
//! The rows are then simply sorted, and so are the probes. A merge finds a *window* of eight rows around each probe. If
//! the box around all rows before the window, and the one around all after it, are both worse than the window's k best,
//! those are the answer. The other probes go to the tree, so a bad guess costs only time.
//!
//! ```text
//! score = abs(x - 41), k = 1
//!
//!          before     window                      after
//! x        [0, 22]    30 33 39 44 50 51 58 60     [63, 99]
//! score    19         11 8  2  3  9  10 17 19     22           so it is x = 39
//! ```

use std::hint::select_unpredictable;

use super::sorted_rows::{STRIDE, SortedRows};
use super::term_values::TermValues;
use super::tile_bounds::TileBounds;
use super::tree_index::TreeIndex;
use crate::algorithm::Key;
use crate::algorithm::index::probe_stats::ProbeStats;
use crate::algorithm::kd_tree::best_rows::{BestRows, Quota};
use crate::algorithm::kd_tree::nodes::FAN_OUT;
use crate::algorithm::kd_tree::tile::{Bounds, Found, Tile, packet_of, pair_mask};
use crate::algorithm::parallel::simd::{LANES, Mask, first_lanes, lanes_of, vectorized};

const PACKETS_PER_STEP: usize = 1 << 9;

pub struct AdjacentSearch<'a> {
    sorted: &'a SortedRows,
    /// The values that the rows are sorted by, and those that the probes are.
    values: [&'a TermValues; 2],
    group_starts: &'a [u32],
    groups: Option<&'a [Key]>,
    probes: Vec<u32>,
    done: usize,
    /// A row that is just before the last probe.
    cursor: usize,
    best: BestRows<'a>,
    tile: Box<Tile>,
    pub unsettled: Vec<u32>,
}

impl<'a> AdjacentSearch<'a> {
    /// `probes` should be in the order of their `groups`, and then of their `values`.
    pub fn new(
        (index, sorted, group_starts): (&'a TreeIndex, &'a SortedRows, &'a [u32]),
        (probes, groups, values): (Vec<u32>, Option<&'a [Key]>, &'a TermValues),
        quota: Quota,
    ) -> Self {
        let (values, best) = ([&index.terms[sorted.term].rows, values], BestRows::new(&index.tree, quota));
        let (tile, unsettled) = Default::default();
        Self { sorted, values, group_starts, groups, probes, done: 0, cursor: 0, best, tile, unsettled }
    }

    /// Adds the best rows of some more probes to `found`. Returns the last of those probes, or `None` if none was left.
    pub fn step(&mut self, bounds: &mut TileBounds, found: &mut Found, stats: &mut ProbeStats) -> Option<u32> {
        let before = self.done;
        run_step(self, bounds, found);
        stats.compared_pairs += ((self.done - before) * FAN_OUT) as u64;
        stats.candidate_pairs += found.pair_count() as u64;
        self.probes[before..self.done].last().copied()
    }

    /// The first row of each probe's window, which leaves rows of the group on both sides. `None` if it has too few.
    #[inline(always)]
    fn windows(&mut self, packet: &[u32; LANES], group: usize) -> Option<[u32; LANES]> {
        let (start, end) = (self.group_starts[group] as usize, self.group_starts[group + 1] as usize);
        let (least, greatest) = (start / STRIDE + 1, (end / STRIDE).checked_sub(3)?);
        if least > greatest {
            return None;
        }
        let ([rows, probes], mut wanted) = (self.values, [0.0; LANES]);
        for lane in 0..LANES {
            wanted[lane] = probes.get(packet[lane] as usize).low;
        }
        // Gallops past the last probe, and then bisects for all lanes at once.
        let is_ahead = (start..end).contains(&self.cursor) && rows.get(self.cursor).low < wanted[0];
        let (first, mut length) = (if is_ahead { self.cursor } else { start }, 2 * LANES);
        while first + length < end && rows.get(first + length).low < wanted[LANES - 1] {
            length *= 2;
        }
        let (mut places, mut length) = ([first; LANES], length.min(end - first));
        while length > 1 {
            for lane in 0..LANES {
                let middle = places[lane] + length / 2;
                places[lane] = select_unpredictable(rows.get(middle).low < wanted[lane], middle, places[lane]);
            }
            length -= length / 2;
        }
        self.cursor = places[LANES - 1];
        let mut windows = [0; LANES];
        for lane in 0..LANES {
            windows[lane] = ((places[lane].saturating_sub(1) / STRIDE).clamp(least, greatest) * STRIDE) as u32;
        }
        Some(windows)
    }

    /// Returns the lanes of the `packet` that it has settled, among those in `mask`.
    #[inline(always)]
    fn settle(
        &mut self,
        packet: &[u32; LANES],
        group: usize,
        mask: Mask,
        bounds: &mut TileBounds,
        found: &mut Found,
    ) -> Option<Mask> {
        let windows = self.windows(packet, group)?;
        bounds.start_packet(packet);
        let outside = bounds.fill_windows(&windows, self.sorted, &mut self.tile)?;
        self.best.start(f64::INFINITY);
        self.best.lower_limits(&self.tile);
        let settled = mask & !self.best.may_need(&outside);
        self.tile.may_match = pair_mask(|_| settled);
        self.best.for_best_of([&*self.tile].into_iter(), |_, child, lane| {
            found.push(packet[lane], windows[lane] + child as u32, true)
        });
        Some(settled)
    }
}

vectorized! {
    fn run_step(search: &mut AdjacentSearch, bounds: &mut TileBounds, found: &mut Found) {
        for _ in 0..PACKETS_PER_STEP {
            let Some((packet, count, group)) = packet_of(&search.probes[search.done..], search.groups, LANES) else { return };
            let settled = search.settle(&packet, group, first_lanes(count), bounds, found).unwrap_or(0);
            search.unsettled.extend(lanes_of(first_lanes(count) & !settled).map(|lane| packet[lane]));
            search.done += count;
        }
    }
}
