//! What a search asks about the children of a node, the answer, and the pairs that the search finds.

use std::hint::select_unpredictable;

use super::nodes::{Children, FAN_OUT};
use crate::algorithm::Key;
use crate::algorithm::parallel::simd::{LANES, Mask, fast_max, fast_min, lanes_where};
use crate::algorithm::probe::matches::Run;

/// A number for each probe of a packet.
pub type Scores = [f64; LANES];

/// A [`Mask`] for each child, with the first child's in the lowest bits.
pub type PairMask = u128;

/// What is known of each child of a node, with each probe of a packet.
#[derive(Debug, Clone, Default)]
#[repr(C, align(64))]
pub struct Tile {
    /// The score lies between these, and a lower one is better. No low is infinitely high, and no bound is NaN.
    pub lows: [Scores; FAN_OUT],
    pub highs: [Scores; FAN_OUT],
    /// The probes that may match some row of the child, and those that are sure to match all.
    pub may_match: PairMask,
    pub must_match: PairMask,
    pub children: Children,
    /// The probes that the answer is needed for.
    pub lanes: Mask,
    /// Whether one answer for the box around all probes will do.
    pub is_coarse: bool,
}

impl Tile {
    /// How many of the children that the first probe may match have its least bound.
    #[inline(always)]
    pub fn ties_for_best(&self) -> usize {
        let mut lows = [f64::INFINITY; LANES];
        for (child, low) in lows[..self.children.count as usize].iter_mut().enumerate() {
            *low = select_unpredictable(mask_of(self.may_match, child) & 1 == 1, self.lows[child][0], f64::INFINITY);
        }
        compare(&lows, &[least_of(&lows).min(f64::MAX); LANES], |low, least| low == least).count_ones() as usize
    }
}

/// Bounds the score and the condition, apart from the inequalities of the index.
pub trait Bounds {
    /// Moves on to the next packet. If it has fewer probes than lanes, the last one is repeated.
    fn start_packet(&mut self, probes: &[u32; LANES]);

    /// Fills in `tile` for its `children`. The highs are needed only for rows.
    fn fill(&mut self, tile: &mut Tile);
}

/// Pairs of a probe and an indexed row.
#[derive(Debug, Default)]
pub struct Found {
    /// Those that still have to be checked, and those that are sure to match.
    pub pairs: [Vec<(u32, u32)>; 2],
    /// These are sure to match.
    pub runs: Vec<Run>,
}

impl Found {
    #[inline(always)]
    pub fn push(&mut self, probe: u32, row: u32, is_sure: bool) {
        self.pairs[usize::from(is_sure)].push((probe, row));
    }

    /// Adds the pair of a row of `tile` and one of the `probes`.
    #[inline(always)]
    pub fn push_from(&mut self, tile: &Tile, child: usize, lane: usize, probes: &[u32; LANES]) {
        self.push(probes[lane], tile.children.first + child as u32, mask_of(tile.must_match, child) >> lane & 1 == 1);
    }

    pub fn pair_count(&self) -> usize {
        self.pairs[0].len() + self.pairs[1].len()
    }
}

#[inline(always)]
pub fn pair_mask(mut of_child: impl FnMut(usize) -> Mask) -> PairMask {
    let mut pairs = 0;
    for child in 0..FAN_OUT {
        pairs |= PairMask::from(of_child(child)) << (child * LANES);
    }
    pairs
}

#[inline(always)]
pub fn mask_of(pairs: PairMask, child: usize) -> Mask {
    (pairs >> (child * LANES)) as Mask
}

/// The child and the lane of each set bit.
#[inline(always)]
pub fn pairs_of(mut bits: PairMask) -> impl Iterator<Item = (usize, usize)> {
    std::iter::from_fn(move || {
        let bit = (bits != 0).then(|| bits.trailing_zeros() as usize)?;
        bits &= bits - 1;
        Some((bit / LANES % FAN_OUT, bit % LANES))
    })
}

/// The lanes in which `test` holds.
#[inline(always)]
pub fn compare(a: &Scores, b: &Scores, test: impl Fn(f64, f64) -> bool) -> Mask {
    let mut results = [0i64; LANES];
    for lane in 0..LANES {
        results[lane] = -i64::from(test(a[lane], b[lane]));
    }
    lanes_where(&results, |result| result < 0)
}

#[inline(always)]
pub fn least_of(scores: &Scores) -> f64 {
    reduce(scores, fast_min)
}

#[inline(always)]
pub fn greatest_of(scores: &Scores) -> f64 {
    reduce(scores, fast_max)
}

/// Merges whole vectors first, and their lanes last.
#[inline(always)]
fn reduce(scores: &Scores, merge: impl Fn(f64, f64) -> f64) -> f64 {
    let mut four = [0.0; 4];
    for lane in 0..4 {
        four[lane] = merge(merge(scores[lane], scores[lane + 4]), merge(scores[lane + 8], scores[lane + 12]));
    }
    merge(merge(four[0], four[2]), merge(four[1], four[3]))
}

/// The packet of up to `most` leading `probes` that are in one equality group, their number, and that group.
#[inline(always)]
pub fn packet_of(probes: &[u32], groups: Option<&[Key]>, most: usize) -> Option<([u32; LANES], usize, usize)> {
    let (first, mut count, mut group) = (*probes.first()?, most.min(probes.len()), 0);
    if let Some(groups) = groups {
        group = groups[first as usize];
        count = probes[..count].iter().position(|&probe| groups[probe as usize] != group).unwrap_or(count);
    }
    let mut packet = [0; LANES];
    for (lane, probe) in packet.iter_mut().enumerate() {
        *probe = probes[lane.min(count - 1)];
    }
    Some((packet, count, group as usize))
}
