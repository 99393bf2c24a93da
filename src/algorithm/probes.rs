//! The probing side, cut on the boundaries of the index.

use std::ops::Range;

use super::directory::Location;
use super::index::{Index, Lead};
use super::inequality::Inequality;
use super::keys::KeyBlock;
use super::matches::Effort;
use super::partition::{self, Entry};
use super::simd::vectorized;
use super::workers::Workers;
use super::{Key, Result};

/// Probing rows, each with the range of indexed rows that its group and the lead inequality leave it.
#[derive(Debug, Default)]
pub struct Probes {
    pub(super) rows: Vec<u32>,
    pub(super) ranges: Vec<Range<u32>>,
    /// For each probe, a bound for each inequality that the tree decides.
    pub(super) bounds: Vec<Key>,
}

impl Probes {
    /// `rows` are the rows of `block` that passed the pre-filter.
    pub fn new(index: &Index, block: &KeyBlock, rows: Vec<u32>, effort: &mut Effort) -> Self {
        let ranges = match &index.lead {
            Some(lead) => locate(lead, &index.group_starts, block, &rows, index.tree.is_none(), effort),
            None => {
                let ends = |group: usize| index.group_starts[group]..index.group_starts[group + 1];
                rows.iter().map(|&row| ends(group_of(block.groups.as_deref(), row))).collect()
            }
        };
        let stride = index.checked.len();
        let mut bounds = vec![0; rows.len() * stride];
        for (offset, inequality) in index.checked.iter().enumerate() {
            let keys = &block.columns[inequality.probing][..];
            for (bounds, &row) in bounds.chunks_exact_mut(stride).zip(&rows) {
                bounds[offset] = inequality.bound(keys[row as usize]);
            }
        }
        Self { rows, ranges, bounds }
    }

    /// Orders the given rows of each block by the part of the index that they will visit,
    /// so that an index larger than the cache is read from front to back.
    pub fn visiting_order(
        lead: Option<Inequality>,
        blocks: &[&KeyBlock],
        rows: &[Vec<u32>],
        workers: &Workers,
    ) -> Result<Vec<Entry>> {
        let key_of = |block: usize, row: usize| match (&blocks[block].groups, lead) {
            (Some(groups), _) => groups[row],
            (None, Some(lead)) => lead.bound(blocks[block].columns[lead.probing][row]),
            (None, None) => 0,
        };
        let entries = partition::entries(rows, key_of, workers)?;
        if entries.is_sorted_by_key(|entry| entry.key) {
            return Ok(entries);
        }
        let mut ordered = vec![Entry::default(); entries.len()];
        partition::scatter(&entries, &mut ordered, workers)?;
        Ok(ordered)
    }
}

#[inline(always)]
fn group_of(groups: Option<&[Key]>, row: u32) -> usize {
    groups.map_or(0, |groups| groups[row as usize] as usize)
}

vectorized! {
    // A loop of its own, so that the processor overlaps the cache misses of many lookups.
    // `decisive` says that the ranges are the matches, with no inequality left to check.
    fn locate(
        lead: &Lead,
        group_starts: &[u32],
        block: &KeyBlock,
        rows: &[u32],
        decisive: bool,
        effort: &mut Effort,
    ) -> Vec<Range<u32>> {
        let groups = block.groups.as_deref();
        let keys = &block.columns[lead.inequality.probing][..];
        let floor = lead.floor.map(|floor| (floor, &block.columns[floor.probing][..]));
        let (mut compared, mut rejected) = (0, 0);
        let mut ranges = vec![0..0; rows.len()];
        for (range, &row) in ranges.iter_mut().zip(rows) {
            let group = group_of(groups, row);
            let end = lead.directory.locate(group, lead.inequality.bound(keys[row as usize]));
            compared += u64::from(end.compared_to - end.compared_from);
            rejected += u64::from(end.compared_to - end.position);

            // The floor's points are the lead's, negated: it rejects those below its negated bound.
            let below_floor = floor.and_then(|(floor, keys)| (!floor.bound(keys[row as usize])).checked_sub(1));
            let start = match below_floor {
                Some(bound) => {
                    let Location { position, compared_from, compared_to } = lead.directory.locate(group, bound);
                    compared += u64::from(compared_to - compared_from);
                    rejected += u64::from(position - compared_from);
                    position
                }
                None => group_starts[group],
            };
            *range = start..end.position.max(start);
        }
        effort.compared_pairs += compared;
        effort.candidate_pairs += if decisive { rejected } else { 0 };
        ranges
    }
}
