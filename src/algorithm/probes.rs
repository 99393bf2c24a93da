//! The probing side, cut on the boundaries of the index.

use std::ops::Range;

use super::directory::LOOKUPS;
use super::index::{Index, Lead};
use super::inequality::Inequality;
use super::keys::KeyBlock;
use super::matches::Effort;
use super::order::{Groups, Order};
use super::workers::Workers;
use super::{Key, Result};

/// Fewer probes in a partition would make the scatter slower than the lookups get faster.
const PARTITION_PROBES: usize = 1 << 12;
/// In a larger index, even the part that one coarse partition visits outgrows the cache.
const MAX_COARSE_ROWS: usize = 1 << 23;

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
            Some(lead) => locate(lead, &index.group_starts, block, &rows, effort),
            None => {
                let ends = |group: usize| index.group_starts[group]..index.group_starts[group + 1];
                rows.iter()
                    .map(|&row| ends(block.groups.as_ref().map_or(0, |groups| groups[row as usize] as usize)))
                    .collect()
            }
        };
        let bounds = match &index.checked[..] {
            [only] => bounds_of(*only, block, &rows).collect(),
            checked => {
                let mut bounds = vec![0; rows.len() * checked.len()];
                for (offset, inequality) in checked.iter().enumerate() {
                    bounds
                        .chunks_exact_mut(checked.len())
                        .zip(bounds_of(*inequality, block, &rows))
                        .for_each(|(own, bound)| own[offset] = bound);
                }
                bounds
            }
        };
        Self { rows, ranges, bounds }
    }

    /// Orders the given rows of each block by the part of the index that they will visit, so
    /// that each part of an index larger than the cache is fetched once. Also returns their keys.
    pub fn in_visiting_order(
        index: &Index,
        blocks: &[&KeyBlock],
        rows: Vec<Vec<u32>>,
        workers: &Workers,
    ) -> Result<(Order, KeyBlock)> {
        let (numbers, count) = (KeyBlock::groups_of(blocks), index.group_starts.len() - 1);
        let groups = (!numbers.is_empty()).then_some(Groups { numbers: &numbers, count });
        // Tiles have no lead; any one of their inequalities keeps a partition's probes to a stripe.
        let lead = index.lead.as_ref().map(|lead| lead.inequality).or(index.checked.first().copied());
        let order = match lead.map(|lead| KeyBlock::points_of(blocks, lead.mirrored())) {
            Some(keys) if index.rows() > MAX_COARSE_ROWS => Order::sort(rows, groups, &keys, workers)?.order,
            Some(keys) => Order::coarse(rows, groups, &keys, PARTITION_PROBES, workers)?,
            None => Order::coarse(rows, groups, &|_| |_| 0, PARTITION_PROBES, workers)?,
        };
        let keys = KeyBlock::arranged(blocks, &order, workers)?;
        Ok((order, keys))
    }
}

fn bounds_of(inequality: Inequality, block: &KeyBlock, rows: &[u32]) -> impl Iterator<Item = Key> {
    let keys = &block.columns[inequality.probing][..];
    rows.iter().map(move |&row| inequality.bound(keys[row as usize]))
}

fn locate(lead: &Lead, group_starts: &[u32], block: &KeyBlock, rows: &[u32], effort: &mut Effort) -> Vec<Range<u32>> {
    let mut ranges = Vec::with_capacity(rows.len());
    for rows in rows.chunks(LOOKUPS) {
        let groups: Option<Vec<u32>> =
            block.groups.as_ref().map(|groups| rows.iter().map(|&row| groups[row as usize] as u32).collect());
        let bounds = |inequality: Inequality| bounds_of(inequality, block, rows);
        let mut positions = |bounds: &[Key]| lead.directory.locate_all(groups.as_deref(), bounds, effort);
        let ends = positions(&bounds(lead.inequality).collect::<Vec<_>>());
        let group_start = |probe: usize| groups.as_ref().map_or(0, |groups| group_starts[groups[probe] as usize]);
        let Some(floor) = lead.floor else {
            ranges.extend(ends.into_iter().enumerate().map(|(probe, end)| group_start(probe)..end));
            continue;
        };
        // The floor's points are the lead's, negated: it rejects those below its negated bound.
        let starts = positions(&bounds(floor).map(|bound| (!bound).saturating_sub(1)).collect::<Vec<_>>());
        ranges.extend(starts.into_iter().zip(ends).zip(bounds(floor)).enumerate().map(
            |(probe, ((start, end), bound))| {
                let start = if bound == Key::MAX { group_start(probe) } else { start };
                start..end.max(start)
            },
        ));
    }
    ranges
}
