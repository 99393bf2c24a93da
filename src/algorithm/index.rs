//! The indexed side in partition order, with the directory and the tree over it.

use std::ops::Range;

use super::directory::Directory;
use super::inequality::Inequality;
use super::keys::KeyBlock;
use super::layout::Layout;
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
    /// Indexes the given `rows` of each block. Also returns them in the order of the index.
    pub fn new(
        blocks: &[&KeyBlock],
        rows: Vec<Vec<u32>>,
        inequalities: &[Inequality],
        layout: &Layout,
        groups: Option<usize>,
        workers: &Workers,
    ) -> Result<(Self, Vec<Entry>)> {
        let points = |inequality: Inequality| Points::new(blocks, inequality);
        let (lead, floor) = match *layout {
            Layout::Sorted { lead, floor } => (Some(lead), floor),
            Layout::Tiled { .. } => (None, None),
        };
        let lead_points = lead.map(|lead| points(inequalities[lead]));

        let first_key = |block: usize, row: usize| match (&blocks[block].groups, &lead_points) {
            (Some(groups), _) => groups[row],
            (None, Some(points)) => points.at(block, row),
            (None, None) => 0,
        };
        let mut entries = partition::entries(&rows, first_key, workers)?;
        drop(rows);
        partition::sort(&mut entries, workers)?;

        let group_starts = group_starts(&entries, groups);
        let segments = || group_starts.windows(2).map(|ends| ends[0] as usize..ends[1] as usize).collect::<Vec<_>>();
        match (layout, &lead_points) {
            (Layout::Tiled { axes }, _) => {
                let axes: Vec<_> = axes.iter().map(|&axis| points(inequalities[axis])).collect();
                tile(&mut entries, segments(), &axes, workers)?;
            }
            (_, Some(points)) if groups.is_some() => {
                partition::sort_segments(&mut entries, &segments(), |entry| points.of(entry), workers)?;
            }
            _ => {}
        }

        let unserved = (0..inequalities.len()).filter(|&i| Some(i) != lead && Some(i) != floor);
        let checked: Vec<_> = unserved.map(|i| inequalities[i]).collect();
        let columns: Vec<_> = checked.iter().copied().map(points).collect();
        let point_of = |entry: &Entry, inequality: usize| columns[inequality].of(entry);
        let tree = (!checked.is_empty()).then(|| Tree::new(&entries, checked.len(), point_of, &group_starts, workers));
        let lead = lead.map(|lead| {
            let directory = Directory::new(&entries, |entry| entry.key, Some(&group_starts), workers);
            let floor = floor.map(|floor| inequalities[floor]);
            directory.map(|directory| Lead { inequality: inequalities[lead], floor, directory })
        });
        let index = Self { lead: lead.transpose()?, tree: tree.transpose()?, checked, group_starts };
        Ok((index, entries))
    }

    pub fn rows(&self) -> usize {
        self.group_starts.last().map_or(0, |&end| end as usize)
    }

    /// The inequality that each group is sorted by, if any.
    pub fn lead(&self) -> Option<Inequality> {
        self.lead.as_ref().map(|lead| lead.inequality)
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

/// The points of one inequality, block by block.
struct Points<'a> {
    inequality: Inequality,
    keys: Vec<&'a [Key]>,
}

impl<'a> Points<'a> {
    fn new(blocks: &[&'a KeyBlock], inequality: Inequality) -> Self {
        Self { inequality, keys: blocks.iter().map(|block| &block.columns[inequality.indexed][..]).collect() }
    }

    #[inline(always)]
    fn at(&self, block: usize, row: usize) -> Key {
        self.inequality.point(self.keys[block][row])
    }

    #[inline(always)]
    fn of(&self, entry: &Entry) -> Key {
        self.at(entry.block as usize, entry.row as usize)
    }
}

/// With `groups`, the entries are sorted by group number.
fn group_starts(entries: &[Entry], groups: Option<usize>) -> Vec<u32> {
    let mut starts = vec![0];
    if let Some(groups) = groups {
        for rows in partition::equal_key_ranges(entries, 0..entries.len()) {
            starts.resize(entries[rows.start].key as usize + 1, rows.start as u32);
        }
        starts.resize(groups.max(1), entries.len() as u32);
    }
    starts.push(entries.len() as u32);
    starts
}

/// Cuts each segment in four along one axis, each quarter along the next, and so on
/// down to the leaves. The cuts fall on the edges of the tree's nodes.
fn tile(entries: &mut [Entry], mut segments: Vec<Range<usize>>, axes: &[Points], workers: &Workers) -> Result<()> {
    let largest = segments.iter().map(Range::len).max().unwrap_or(0);
    let sizes = std::iter::successors(Some(LANES), |size| Some(size * 4)).take_while(|&size| size < largest);
    for (size, axis) in sizes.collect::<Vec<_>>().into_iter().rev().zip(axes.iter().cycle()) {
        partition::sort_segments(entries, &segments, |entry| axis.of(entry), workers)?;
        let cut = |rows: Range<usize>| {
            let tiles = rows.start / size..rows.end.div_ceil(size);
            tiles.map(move |tile| rows.start.max(tile * size)..rows.end.min((tile + 1) * size))
        };
        segments = segments.into_iter().flat_map(cut).collect();
    }
    Ok(())
}
