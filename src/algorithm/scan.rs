//! The join step alone, for a block that is not worth partitioning: each probe is
//! compared with all its rows.

use super::inequality::{Inequality, KeyRange};
use super::keys::KeyBlock;
use super::matches::{Effort, Matches};
use super::prefilter::Selection;
use super::search::Wanted;
use super::simd::{LANES, Mask, vectorized};

/// Up to this many probes, comparing them with every row beats one lookup per row.
pub const MAX_SCAN_PROBES: usize = 32;

/// The rows of a block that passed the pre-filter, in their own order.
#[derive(Debug)]
pub struct Scan<'a> {
    inequalities: &'a [Inequality],
    block: &'a KeyBlock,
    selection: &'a Selection,
    selected: u64,
    /// The position that the block's first row has in the matches.
    offset: u32,
}

impl<'a> Scan<'a> {
    pub fn new(inequalities: &'a [Inequality], block: &'a KeyBlock, selection: &'a Selection, offset: u32) -> Self {
        Self { inequalities, block, selection, selected: selection.count() as u64, offset }
    }

    /// Adds the matches of one row of `probing`.
    pub fn probe(&self, probing: &KeyBlock, probe: u32, wanted: Wanted, matches: &mut Matches, effort: &mut Effort) {
        let mut matching = self.selection.clone();
        for (column, keys) in self.block.columns.iter().enumerate() {
            let reaches =
                self.inequalities.iter().filter(|inequality| inequality.indexed == column).map(|inequality| {
                    let key = probing.columns[inequality.probing][probe as usize];
                    inequality.mirrored().reach(KeyRange { min: key, max: key })
                });
            matching.retain(keys, reaches.fold(KeyRange::FULL, KeyRange::intersection));
        }
        effort.candidate_pairs += self.selected;
        effort.compared_pairs += self.selected;

        let masks = matching.masks();
        match (wanted, masks.iter().position(|&mask| mask != 0)) {
            (_, None) => {}
            (Wanted::Any, Some(first)) => matches.push_lanes(probe, self.offset + (first * LANES) as u32, masks[first]),
            (Wanted::Every, Some(_)) => emit(masks, probe, self.offset, matches),
        }
    }
}

vectorized! {
    fn emit(masks: &[Mask], probe: u32, offset: u32, matches: &mut Matches) {
        // Four masks at a time: so many matches in a row are rarely chance, and likely a long run.
        let mut run = offset..offset;
        let mut first = offset;
        for masks in masks.chunks(4) {
            if masks == [Mask::MAX; 4] {
                if run.end != first {
                    matches.push_run(probe, std::mem::replace(&mut run, first..first));
                }
                first += 4 * LANES as u32;
                run.end = first;
                continue;
            }
            for &mask in masks {
                matches.push_lanes(probe, first, mask);
                first += LANES as u32;
            }
        }
        matches.push_run(probe, run);
    }
}
