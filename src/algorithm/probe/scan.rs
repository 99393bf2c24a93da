//! A vectorized nested-loop join, for so few probes that an index would not pay.
//!
//! Each probe's inequalities become a range for each key column, and one pass over the batch selects the rows within
//! those. The scanned batch has the role of the indexed side, but stays in its own order.
//!
//! ```text
//! condition    a >= p.lo AND a < p.hi, for a probe with lo = 3 and hi = 8
//! range of a   3..=7
//! a            5 9 3 8 1
//! matches      rows 0 and 2
//! ```

use super::disjoint_ranges::DisjointRanges;
use super::matches::Matches;
use super::search::Wanted;
use crate::algorithm::index::probe_stats::ProbeStats;
use crate::algorithm::keys::batch::BatchKeys;
use crate::algorithm::keys::inequality::Inequality;
use crate::algorithm::keys::range::KeyRange;
use crate::algorithm::parallel::simd::{LANES, Mask, vectorized};
use crate::algorithm::prefilter::Selection;

/// A batch to be scanned, with the selection of its rows that passed the pre-filter.
#[derive(Debug)]
pub struct Scan<'a> {
    inequalities: &'a [Inequality],
    batch: &'a BatchKeys,
    selection: &'a Selection,
    selected: u64,
    /// The position that the batch's first row has in the matches.
    offset: u32,
}

impl<'a> Scan<'a> {
    pub fn new(inequalities: &'a [Inequality], batch: &'a BatchKeys, selection: &'a Selection, offset: u32) -> Self {
        Self { inequalities, batch, selection, selected: selection.count() as u64, offset }
    }

    /// Adds the matches of one row of `probing`.
    pub fn probe(
        &self,
        probing: &BatchKeys,
        probe: u32,
        wanted: Wanted,
        matches: &mut Matches,
        stats: &mut ProbeStats,
    ) {
        let mut matching = self.selection.clone();
        for (column, keys) in self.batch.columns.iter().enumerate() {
            matching.retain(keys, self.range_of(probing, probe, column));
        }
        stats.candidate_pairs += self.selected;
        stats.compared_pairs += self.selected;

        let masks = matching.masks();
        match (wanted, masks.iter().position(|&mask| mask != 0)) {
            (_, None) => {}
            (Wanted::Any, Some(first)) => matches.push_lanes(probe, self.offset + (first * LANES) as u32, masks[first]),
            (Wanted::Every, Some(_)) => emit(masks, probe, self.offset, matches),
        }
    }

    /// Adds every match of all `probes` in one pass, in the order of the batch, if `DisjointRanges` applies to them.
    /// Otherwise adds nothing and returns false.
    pub fn probe_disjoint_ranges(
        &self,
        probing: &BatchKeys,
        probes: &[u32],
        matches: &mut Matches,
        stats: &mut ProbeStats,
    ) -> bool {
        let [keys] = &self.batch.columns[..] else { return false };
        let ranges = probes.iter().map(|&probe| (self.range_of(probing, probe, 0), probe));
        let Some(disjoint) = DisjointRanges::new(ranges.collect(), keys) else { return false };
        disjoint.join(&self.selection.rows(), self.offset, matches);
        stats.candidate_pairs += self.selected;
        stats.compared_pairs += self.selected;
        true
    }

    /// The range of the keys in `column` that match the probe.
    fn range_of(&self, probing: &BatchKeys, probe: u32, column: usize) -> KeyRange {
        let ranges = self.inequalities.iter().filter(|inequality| inequality.indexed == column).map(|inequality| {
            let key = probing.columns[inequality.probing][probe as usize];
            inequality.mirrored().matching_range(KeyRange { min: key, max: key })
        });
        ranges.fold(KeyRange::FULL, KeyRange::intersection)
    }
}

vectorized! {
    fn emit(masks: &[Mask], probe: u32, offset: u32, matches: &mut Matches) {
        // Four masks at a time: 64 consecutive matches are rarely chance, and likely part of a long run.
        let (mut first, mut rest) = (offset, masks);
        let are_full = |masks: &&[Mask]| **masks == [Mask::MAX; 4];
        while !rest.is_empty() {
            let is_run = rest.chunks(4).next().is_some_and(|masks| are_full(&masks));
            let count = 4 * rest.chunks(4).take_while(|masks| are_full(masks) == is_run).count();
            let stretch = rest.split_off(..count.min(rest.len())).unwrap_or_default();
            let end = first + (stretch.len() * LANES) as u32;
            if is_run { matches.push_run(probe, first..end) } else { matches.push_masks(probe, first, stretch) }
            first = end;
        }
    }
}
