//! The indexed side in partition order, with the directory and the tree over it.

use std::ops::Range;

use super::directory::Directory;
use super::inequality::Inequality;
use super::keys::KeyBlock;
use super::layout::Layout;
use super::order::{Groups, Order, Sorted};
use super::partition::{self, Entry};
use super::simd::LANES;
use super::tree::Tree;
use super::workers::Workers;
use super::{Key, Result};

#[derive(Debug)]
pub struct Index {
    /// Where each group's rows start, and where the last one's end.
    pub(super) group_starts: Vec<u32>,
    pub(super) lead: Option<Lead>,
    /// The inequalities that the tree decides, which are those that the lead does not.
    pub(super) checked: Vec<Inequality>,
    pub(super) tree: Option<Tree>,
}

/// The inequality that the rows of each group are sorted by.
#[derive(Debug)]
pub struct Lead {
    pub inequality: Inequality,
    pub floor: Option<Inequality>,
    pub directory: Directory,
}

impl Index {
    /// Indexes the given `rows` of each block. Also returns the order that it has put them in.
    pub fn new(
        blocks: &[&KeyBlock],
        rows: Vec<Vec<u32>>,
        inequalities: &[Inequality],
        layout: &Layout,
        groups: Option<usize>,
        workers: &Workers,
    ) -> Result<(Self, Order)> {
        let point_of = |inequality: usize| KeyBlock::points_of(blocks, inequalities[inequality]);
        let numbers = KeyBlock::groups_of(blocks);
        let grouping = groups.map(|count| Groups { numbers: &numbers, count });
        let (lead, floor, Sorted { mut order, keys, groups: sorted_groups }) = match *layout {
            Layout::Sorted { lead, floor } => {
                (Some(lead), floor, Order::sort(rows, grouping, &point_of(lead), workers)?)
            }
            Layout::Tiled { .. } => (None, None, Order::sort(rows, grouping, &|_| |_| 0, workers)?),
        };
        let group_starts = group_starts(sorted_groups, groups.unwrap_or(1), order.len());
        let points = |order: &Order, inequalities: &[usize]| -> Result<Vec<_>> {
            inequalities.iter().map(|&inequality| order.arrange(&point_of(inequality), workers)).collect()
        };
        if let Layout::Tiled { axes } = layout {
            let entries = tile(&points(&order, axes)?, &group_starts, workers)?;
            order.refine(entries.iter().map(|entry| entry.row as usize));
        }

        let checked: Vec<_> = (0..inequalities.len()).filter(|&i| Some(i) != lead && Some(i) != floor).collect();
        let tree = (!checked.is_empty()).then(|| Tree::new(points(&order, &checked)?, &group_starts, workers));
        let lead = lead.map(|lead| {
            let floor = floor.map(|floor| inequalities[floor]);
            Directory::new(keys, &group_starts, workers).map(|directory| Lead {
                inequality: inequalities[lead],
                floor,
                directory,
            })
        });
        let checked = checked.into_iter().map(|inequality| inequalities[inequality]).collect();
        Ok((Self { lead: lead.transpose()?, tree: tree.transpose()?, checked, group_starts }, order))
    }

    pub fn rows(&self) -> usize {
        self.group_starts.last().map_or(0, |&end| end as usize)
    }

    /// The number of partitions at the finest level.
    pub fn partitions(&self) -> usize {
        match (&self.lead, &self.tree) {
            (Some(lead), _) => lead.directory.partitions(),
            (None, Some(tree)) => tree.leaves(),
            (None, None) => self.group_starts.len() - 1,
        }
    }

    pub fn memory_size(&self) -> usize {
        size_of_val(&self.group_starts[..])
            + self.lead.as_ref().map_or(0, |lead| lead.directory.memory_size())
            + self.tree.as_ref().map_or(0, Tree::memory_size)
    }

    /// About what `memory_size` comes to for each row.
    pub fn bytes_per_row(inequalities: &[Inequality]) -> usize {
        let is_band = matches!(inequalities, [a, b] if a.opposes(*b));
        13 + if is_band { 0 } else { 10 * inequalities.len().saturating_sub(1) }
    }
}

/// `sorted` is the group of each of the `rows`, if there are equality keys.
fn group_starts(sorted: Option<Vec<Key>>, groups: usize, rows: usize) -> Vec<u32> {
    let (mut starts, mut start) = (vec![0], 0);
    for group in sorted.iter().flat_map(|sorted| sorted.chunk_by(|a, b| a == b)) {
        starts.resize(group[0] as usize + 1, start);
        start += group.len() as u32;
    }
    starts.resize(groups + 1, rows as u32);
    starts
}

/// Cuts each group in four along one axis, each quarter along the next, and so on
/// down to the leaves. The cuts fall on the edges of the tree's nodes.
fn tile(axes: &[Vec<Key>], group_starts: &[u32], workers: &Workers) -> Result<Vec<Entry>> {
    let mut segments: Vec<_> = group_starts.windows(2).map(|ends| ends[0] as usize..ends[1] as usize).collect();
    let mut entries: Vec<_> = (0..group_starts[segments.len()]).map(|row| Entry { row, ..Entry::default() }).collect();
    let largest = segments.iter().map(Range::len).max().unwrap_or(0);
    let sizes = std::iter::successors(Some(LANES), |size| Some(size * 4)).take_while(|&size| size < largest);
    for (size, axis) in sizes.collect::<Vec<_>>().into_iter().rev().zip(axes.iter().cycle()) {
        partition::sort_segments(&mut entries, &segments, |entry| axis[entry.row as usize], workers)?;
        let cut = |rows: Range<usize>| {
            let tiles = rows.start / size..rows.end.div_ceil(size);
            tiles.map(move |tile| rows.start.max(tile * size)..rows.end.min((tile + 1) * size))
        };
        segments = segments.into_iter().flat_map(cut).collect();
    }
    Ok(entries)
}
