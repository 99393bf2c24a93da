//! Searches a k-d tree for one packet of probes after another, and pauses whenever it has found enough.
//!
//! A queue holds the tiles that have children left to visit, by the least bound among those. Each child has a mask of
//! the probes that still need it, so a packet visits no more than its probes would on their own.
//!
//! ```text
//! pop the best tile ──► drop the children that no probe needs ──► fill the tile of its best child
//!        ▲                                                          │ nodes: queue it
//!        └──────────────────────────────────────────────────────────┘ rows: they lower the limits
//! ```
//!
//! The least bound may always be that of one probe, and lead the others astray. So a packet that takes long gives each
//! probe a *turn*, in which the queue follows that probe's bounds alone. The others still share in what it visits.
//!
//! Without a quota, all matches are wanted. The search is then depth-first, and a node whose rows all match is a run.

use std::hint::select_unpredictable;

use super::best_rows::{BestRows, Quota};
use super::nodes::{Children, FAN_OUT, KdTree};
use super::tile::{Bounds, Found, PairMask, Tile, least_of, mask_of, packet_of, pair_mask, pairs_of};
use crate::algorithm::Key;
use crate::algorithm::encode::narrow::float_key;
use crate::algorithm::index::probe_stats::ProbeStats;
use crate::algorithm::index::range_index::RangeIndex;
use crate::algorithm::keys::batch::BatchKeys;
use crate::algorithm::parallel::simd::{LANES, Lanes, Mask, first_lanes, lanes_of, lanes_where, vectorized};
use crate::algorithm::probe::matches::Run;

/// A step ends after this many tiles, or when it has found this many pairs or runs.
const TILES_PER_STEP: usize = 1 << 12;
const FOUND_PER_STEP: usize = 1 << 13;
/// Near the root, bounds for the box around a packet are as good as those for each probe. If the probes are far apart
/// they are not. So a packet gets only this many for each level, and no more once one fails to tell children apart.
const COARSE_TILES_PER_LEVEL: usize = 3;
/// The most tiles of rows that wait to be listed.
const MAX_DEFERRED_TILES: usize = 64;
/// With more tiles in the queue, the search goes depth-first, so that its memory stays flat.
const MAX_QUEUED_TILES: usize = 1 << 8;
/// The probes of a packet take turns after this many tiles, or at once if the last packet needed half as many in turns.
const TILES_BEFORE_TURNS: usize = 64;
/// A packet has fewer probes if together they would need more rows than this.
const MAX_PACKET_ROWS: usize = 1 << 16;

/// The bound and the rank of a child. The least is visited first.
type Priority = (Key, u32);

pub struct BestFirst<'a> {
    index: &'a RangeIndex,
    tree: &'a KdTree,
    keys: &'a BatchKeys,
    probes: Vec<u32>,
    /// How many of the probes are finished, and how many have been started.
    progress: (usize, usize),
    packet: [u32; LANES],
    /// For each inequality, the upper bound of each probe of the packet.
    upper_bounds: Vec<Lanes>,
    /// How many more tiles of this packet may be coarse, and how many it has had in all.
    coarse_tiles: usize,
    visited_tiles: usize,
    /// The lane whose turn it is, and the tiles that only other lanes need.
    turn: Option<usize>,
    parked: Vec<u32>,
    /// Each tile with the [`sort_key`] of each child. They are reused, and `free` has the positions of the unused ones.
    tiles: Vec<(Tile, [Key; FAN_OUT])>,
    free: Vec<u32>,
    /// The positions of tiles, by the priority of their best child. The next is last. It is too short to repay a heap.
    queue: Vec<(Priority, u32)>,
    /// The tiles of rows that have lowered the limits, and have not been listed.
    deferred: Vec<u32>,
    best: Option<BestRows<'a>>,
    /// No probe needs a row whose score is above this.
    pub ceiling: f64,
    /// Whether it may find runs.
    pub finds_runs: bool,
}

impl<'a> BestFirst<'a> {
    /// A search for `probes`, which are rows of `keys` that have passed the pre-filter.
    pub fn new(
        index: &'a RangeIndex,
        tree: &'a KdTree,
        keys: &'a BatchKeys,
        probes: Vec<u32>,
        quota: Option<Quota>,
    ) -> Self {
        Self {
            index,
            tree,
            keys,
            probes,
            progress: (0, 0),
            packet: [0; LANES],
            upper_bounds: vec![[0; LANES]; index.tree_inequalities.len()],
            coarse_tiles: 0,
            visited_tiles: 0,
            turn: None,
            parked: Vec::new(),
            tiles: Vec::new(),
            free: Vec::new(),
            queue: Vec::new(),
            deferred: Vec::new(),
            best: quota.map(|quota| BestRows::new(tree, quota)),
            ceiling: f64::INFINITY,
            finds_runs: false,
        }
    }

    /// The same search for other probes, or another quota.
    pub fn again(&self, probes: Vec<u32>, quota: Option<Quota>) -> Self {
        Self::new(self.index, self.tree, self.keys, probes, quota)
    }

    /// The probes that will get no more pairs.
    pub fn finished_probes(&self) -> &[u32] {
        &self.probes[..self.progress.0]
    }

    /// Adds some pairs to `found`, and returns whether there may be more.
    ///
    /// With a quota, a pair that `bounds` allows is left out only if the probe gets its quota of pairs that are no worse.
    pub fn step(&mut self, bounds: &mut impl Bounds, found: &mut Found, stats: &mut ProbeStats) -> bool {
        let before = found.pair_count();
        run_step(self, bounds, found, stats);
        stats.candidate_pairs += (found.pair_count() - before) as u64;
        self.progress.0 < self.probes.len()
    }

    /// Returns the root of the next packet, and the lanes that have a probe.
    #[inline(always)]
    fn start_packet(&mut self, bounds: &mut impl Bounds) -> Option<(Children, Mask)> {
        let most = self.best.as_ref().map_or(LANES, |best| (MAX_PACKET_ROWS / best.quota.count).clamp(1, LANES));
        let (packet, count, group) = packet_of(&self.probes[self.progress.0..], self.keys.groups.as_deref(), most)?;
        (self.packet, self.progress.1) = (packet, self.progress.1 + count);
        for (upper_bounds, inequality) in self.upper_bounds.iter_mut().zip(&self.index.tree_inequalities) {
            let keys = &self.keys.columns[inequality.probing];
            for (bound, &probe) in upper_bounds.iter_mut().zip(&self.packet) {
                *bound = inequality.upper_bound(keys[probe as usize]);
            }
        }
        let root = self.tree.roots[group];
        self.coarse_tiles = COARSE_TILES_PER_LEVEL * root.height as usize;
        self.turn = self.turn.filter(|_| 2 * self.visited_tiles > TILES_BEFORE_TURNS).map(|_| 0);
        self.visited_tiles = 0;
        bounds.start_packet(&self.packet);
        if let Some(best) = &mut self.best {
            best.start(self.ceiling);
        }
        Some((root, first_lanes(count)))
    }

    /// Takes the best child out of the queue. Returns its children, and the probes that need them.
    #[inline(always)]
    fn next_child(&mut self, found: &mut Found) -> Option<(Children, Mask)> {
        let tree = self.tree;
        if self.visited_tiles == TILES_BEFORE_TURNS && self.turn.is_none() && self.best.is_some() {
            self.give_turn(Some(0));
        } else if self.parked.len() > MAX_QUEUED_TILES {
            self.give_turn(None);
        }
        while let Some(((bound, _), position)) = self.queue.pop().or_else(|| self.turn.and_then(|_| self.next_turn())) {
            let tile = &mut self.tiles[position as usize].0;
            if let Some(best) = self.best.as_ref().filter(|best| best.has_limits()) {
                if self.turn.is_none() && bound > sort_key(best.greatest_limit(), 0) {
                    self.free.push(position);
                    continue;
                }
                best.drop_needless(tile);
            }
            let Some((child, (_, rank))) = self.best_child(position) else {
                self.set_aside(position);
                continue;
            };
            let tile = &mut self.tiles[position as usize].0;
            let node = &tree.nodes[tile.children.first as usize + child];
            let (mut mask, original) = (mask_of(tile.may_match, child), tree.original_of(node));
            tile.may_match &= !(PairMask::from(Mask::MAX) << (child * LANES));
            if let Some(best) = &self.best
                && (original.is_some() || best.ties(&tile.lows[child]) & mask != 0)
            {
                mask &= self.break_ties(position, child, (original, rank), found);
            }
            self.enqueue(position, false);
            if mask != 0 {
                return Some((node.children, mask));
            }
        }
        None
    }

    /// Orders all open tiles by the bounds of one lane, or of all.
    fn give_turn(&mut self, turn: Option<usize>) {
        self.turn = turn;
        let mut open = std::mem::take(&mut self.parked);
        open.extend(self.queue.drain(..).map(|(_, position)| position));
        for position in open {
            self.set_keys(position);
            self.enqueue(position, false);
        }
    }

    /// Goes on to the next lane that needs a parked tile, and takes its first entry out of the queue.
    fn next_turn(&mut self) -> Option<(Priority, u32)> {
        let open = self.parked.iter().fold(0, |open, &position| open | self.tiles[position as usize].0.may_match);
        self.give_turn(Some(pairs_of(open).map(|(_, lane)| lane).min()?));
        self.queue.pop()
    }

    /// Parks or frees a tile that has nothing more for this turn.
    #[inline(always)]
    fn set_aside(&mut self, position: u32) {
        if self.tiles[position as usize].0.may_match == 0 {
            self.free.push(position)
        } else {
            self.parked.push(position)
        }
    }

    #[inline(always)]
    fn set_keys(&mut self, position: u32) {
        let (tile, keys) = &mut self.tiles[position as usize];
        let lane = self.turn.or((tile.is_coarse || self.best.is_none()).then_some(0));
        for (child, (key, lows)) in keys.iter_mut().zip(&tile.lows).enumerate() {
            *key = sort_key(if let Some(lane) = lane { lows[lane] } else { least_of(lows) }, child);
        }
    }

    /// The probes that need a child whose rows may tie with theirs, or are all duplicates of one `original`.
    fn break_ties(
        &mut self,
        position: u32,
        child: usize,
        (original, rank): (Option<u32>, u32),
        found: &mut Found,
    ) -> Mask {
        self.list_deferred(found);
        let Some(best) = &self.best else { return Mask::MAX };
        let filled = original.map_or(0, |original| best.filled_with(original, rank));
        best.needing(&self.tiles[position as usize].0.lows[child], rank) & !filled
    }

    #[inline(always)]
    fn best_child(&self, position: u32) -> Option<(usize, Priority)> {
        let (tile, keys) = &self.tiles[position as usize];
        let (open, mut least) =
            (self.turn.map_or(tile.may_match, |lane| tile.may_match & pair_mask(|_| 1 << lane)), Key::MAX);
        for (child, &key) in keys.iter().enumerate() {
            least = least.min(select_unpredictable(mask_of(open, child) == 0, Key::MAX, key));
        }
        if least == Key::MAX {
            return None;
        }
        let (bound, mut best) = (least & !CHILD_BITS, ((least & CHILD_BITS) as usize, 0));
        if self.tree.ranks.is_some() {
            best.1 = self.tree.rank(tile.children, best.0);
            for child in lanes_of(lanes_where(keys, |key| key & !CHILD_BITS == bound)) {
                if mask_of(open, child) != 0 && self.tree.rank(tile.children, child) < best.1 {
                    best = (child, self.tree.rank(tile.children, child));
                }
            }
        }
        Some((best.0, (bound, best.1)))
    }

    #[inline(always)]
    fn enqueue(&mut self, position: u32, is_next: bool) {
        let Some((_, priority)) = self.best_child(position) else { return self.set_aside(position) };
        let mut place = self.queue.len();
        let entry = (if is_next || place >= MAX_QUEUED_TILES { (Key::MIN, 0) } else { priority }, position);
        self.queue.push(entry);
        while place > 0 && self.queue[place - 1].0 < entry.0 {
            self.queue[place] = self.queue[place - 1];
            place -= 1;
        }
        self.queue[place] = entry;
    }

    /// Bounds the `children` for the probes in `mask`. Returns the position of their tile.
    #[inline(always)]
    fn fill_tile(&mut self, children: Children, mask: Mask, bounds: &mut impl Bounds) -> u32 {
        let position = self.free.pop().unwrap_or_else(|| {
            self.tiles.push(Default::default());
            self.tiles.len() as u32 - 1
        });
        let tile = &mut self.tiles[position as usize].0;
        (tile.children, tile.lanes, tile.is_coarse) = (children, mask, children.height > 1 && self.coarse_tiles > 0);
        (self.coarse_tiles, self.visited_tiles) =
            (self.coarse_tiles - usize::from(tile.is_coarse), self.visited_tiles + 1);
        loop {
            bounds.fill(tile);
            if !(tile.is_coarse && tile.ties_for_best() > FAN_OUT / 2) {
                break;
            }
            (tile.is_coarse, self.coarse_tiles) = (false, 0);
        }
        tile.may_match &= pair_mask(|_| mask) >> ((FAN_OUT - children.count as usize) * LANES);
        let Some(row_keys) = &self.index.tree else { return position };
        for (inequality, upper_bounds) in self.upper_bounds.iter().enumerate() {
            let (mut may_match, mut must_match) = (0, 0);
            for (child, at) in children.positions().enumerate() {
                let passing =
                    |key: Key| PairMask::from(lanes_where(upper_bounds, |bound| key <= bound)) << (child * LANES);
                let (min, max) = match children.height {
                    0 => (row_keys.sort_keys(inequality)[at], Key::MIN),
                    _ => self.tree.key_ranges[inequality][at],
                };
                may_match |= passing(min);
                must_match |= if self.finds_runs && children.height > 0 { passing(max) } else { PairMask::MAX };
            }
            (tile.may_match, tile.must_match) = (tile.may_match & may_match, tile.must_match & must_match);
        }
        position
    }

    #[inline(always)]
    fn visit_nodes(&mut self, position: u32, found: &mut Found) {
        self.set_keys(position);
        let tile = &mut self.tiles[position as usize].0;
        if self.finds_runs && tile.children.height > 1 {
            for (child, lane) in pairs_of(tile.may_match & tile.must_match) {
                let rows = &self.tree.nodes[tile.children.first as usize + child].rows;
                found.runs.push(Run { probe: self.packet[lane], start: rows.start, len: rows.len() as u32 });
            }
            tile.may_match &= !tile.must_match;
        }
        // Going straight down to a first leaf gives limits early, which coarse bounds would otherwise put off.
        self.enqueue(position, self.best.as_ref().is_some_and(|best| !best.has_limits()));
    }

    #[inline(always)]
    fn visit_rows(&mut self, position: u32, found: &mut Found) {
        let tile = &self.tiles[position as usize].0;
        let Some(best) = &mut self.best else {
            for (child, lane) in pairs_of(tile.may_match) {
                found.push_from(tile, child, lane, &self.packet);
            }
            return self.free.push(position);
        };
        self.deferred.push(position);
        if best.can_defer() && self.deferred.len() <= MAX_DEFERRED_TILES {
            best.lower_limits(tile);
        } else {
            self.list_deferred(found);
        }
    }

    fn list_deferred(&mut self, found: &mut Found) {
        let Some(best) = self.best.as_mut().filter(|_| !self.deferred.is_empty()) else { return };
        for position in self.deferred.drain(..) {
            best.list(&self.tiles[position as usize].0);
            self.free.push(position);
        }
        best.trim(&self.packet, found);
    }

    #[inline(always)]
    fn finish_packet(&mut self, found: &mut Found) {
        if let Some(best) = &mut self.best {
            let deferred = self.deferred.iter().map(|&position| &self.tiles[position as usize].0);
            match best.can_defer() {
                true => {
                    best.for_best_of(deferred, |tile, child, lane| found.push_from(tile, child, lane, &self.packet))
                }
                false => best.finish_lists(&self.packet, found),
            }
            self.free.append(&mut self.deferred);
        }
        self.progress.0 = self.progress.1;
    }
}

const CHILD_BITS: Key = FAN_OUT as Key - 1;

/// A key that sorts like `bound`, with the number of a child in place of its lowest bits.
#[inline(always)]
fn sort_key(bound: f64, child: usize) -> Key {
    float_key(bound.to_bits() as i64, true) & !CHILD_BITS | child as Key
}

vectorized! {
    fn run_step<B: Bounds>(search: &mut BestFirst, bounds: &mut B, found: &mut Found, stats: &mut ProbeStats) {
        for _ in 0..TILES_PER_STEP {
            if search.progress.0 == search.probes.len() || found.pair_count() + found.runs.len() >= FOUND_PER_STEP {
                return;
            }
            let is_between_packets = search.progress.0 == search.progress.1;
            let Some((children, mask)) = (if is_between_packets { search.start_packet(bounds) } else { search.next_child(found) }) else {
                search.finish_packet(found);
                continue;
            };
            if children.count > 0 {
                let position = search.fill_tile(children, mask, bounds);
                stats.compared_pairs += u64::from(children.count) * u64::from(mask.count_ones());
                if children.height == 0 { search.visit_rows(position, found) } else { search.visit_nodes(position, found) }
            }
        }
    }
}
