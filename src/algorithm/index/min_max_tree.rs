//! A 16-way tree of min and max, which tells whether none, some or all of a bucket's rows match a probe.
//!
//! It is a hierarchy of zone maps, or a packed R-tree, over the rows in index order, with a column for each inequality.
//! Level 0 holds the sort keys, sixteen to a *leaf*. A node of each higher level holds the min and max of sixteen nodes
//! below it, so one vector comparison tests all its children. A bucket, the rows under one child, is *none* if the min
//! of any column is above the probe's upper bound, *all* if no max is, and *some* otherwise. With leaves of four rows:
//!
//! ```text
//! sort keys         [1 3 2 4]    [9 7 8 6]    [2 8 5 9]
//! min, max            1, 4         6, 9         2, 9
//! upper bound 5       all          none         some        only the last leaf is compared row by row
//! ```
//!
//! `probe::search` walks the tree backwards from the end of a probe's range. Two arrays let it skip the upper levels:
//! prefix minima say when nothing earlier can match, and links to the previous smaller minimum skip leaves.

use std::ops::Range;

use crate::algorithm::parallel::jobs::JOB_ROWS;
use crate::algorithm::parallel::simd::{LANES, Mask, all_at_most, between_ends, vectorized, warm};
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::{Key, Result};

/// Enough for 2³² rows.
pub const MAX_LEVELS: usize = 8;

/// A lane at `level` covers `1 << lane_shift(level)` rows.
#[inline(always)]
pub fn lane_shift(level: usize) -> usize {
    level * LANES.ilog2() as usize
}

/// The tree over all indexed rows. Its nodes take no account of where equality groups start.
#[derive(Debug)]
pub struct MinMaxTree {
    /// One column for each inequality.
    columns: Vec<Column>,
    /// For each leaf, one past the nearest earlier leaf with a smaller min in the first column, or 0 if there is none.
    lower_ends: Vec<u32>,
}

/// The tree for one inequality.
#[derive(Debug)]
struct Column {
    /// Level 0: the sort key of each row, padded to whole leaves.
    sort_keys: Vec<Key>,
    /// The levels from 1 up. Empty if there is at most one leaf.
    levels: Vec<Level>,
    /// For each leaf, the least sort key from the start of the equality group up to the start of that leaf.
    least_before: Vec<Key>,
}

/// The min and max of each node of the level below, padded to whole nodes.
#[derive(Debug)]
struct Level {
    min: Vec<Key>,
    max: Vec<Key>,
}

/// Which of the sixteen buckets of a node may have matches, and which have only matches.
#[derive(Debug, Clone, Copy, Default)]
pub struct NodeMatches {
    pub all_or_some: Mask,
    pub all: Mask,
}

impl MinMaxTree {
    /// `sort_keys` has a column for each inequality, of which there is at least one.
    pub fn new(sort_keys: Vec<Vec<Key>>, group_starts: &[u32], threads: &Threads) -> Result<Self> {
        let columns = sort_keys.into_iter().map(|sort_keys| Column::new(sort_keys, group_starts, threads));
        let columns = columns.collect::<Result<Vec<_>>>()?;
        let least = columns[0].levels.first().map_or(&[][..], |level| &level.min[..columns[0].least_before.len()]);
        let mut lower_ends: Vec<u32> = Vec::with_capacity(least.len());
        for (leaf, &leaf_min) in least.iter().enumerate() {
            let mut end = leaf;
            while end > 0 && least[end - 1] >= leaf_min {
                end = lower_ends[end - 1] as usize;
            }
            lower_ends.push(end as u32);
        }
        Ok(Self { columns, lower_ends })
    }

    /// The rows of a leaf that match. `upper_bounds` has one bound for each inequality.
    #[inline(always)]
    pub fn compare(&self, leaf: usize, upper_bounds: &[Key]) -> Mask {
        self.within(leaf, upper_bounds, |column| &column.sort_keys)
    }

    /// Tests the buckets of a node of level 1 or above against a probe's `upper_bounds`.
    #[inline(always)]
    pub fn classify(&self, level: usize, node: usize, upper_bounds: &[Key]) -> NodeMatches {
        let all_or_some = self.within(node, upper_bounds, |column| &column.levels[level - 1].min);
        let all =
            if all_or_some == 0 { 0 } else { self.within(node, upper_bounds, |column| &column.levels[level - 1].max) };
        NodeMatches { all_or_some, all }
    }

    /// Whether the prefix minima prove that no row matches from the start of the equality group to the start of `leaf`,
    /// which lies inside that group.
    #[inline(always)]
    pub fn none_before(&self, leaf: usize, upper_bounds: &[Key]) -> bool {
        self.columns[..upper_bounds.len()]
            .iter()
            .zip(upper_bounds)
            .any(|(column, &upper_bound)| column.least_before[leaf] > upper_bound)
    }

    /// Where the matches in `rows` can start at the earliest, by the prefix minima. `rows` lie in one equality group.
    pub fn earliest_match(&self, rows: Range<u32>, upper_bounds: &[Key]) -> u32 {
        let leaves = rows.start as usize / LANES + 1..(rows.end as usize).div_ceil(LANES);
        let ruled_out = |(column, &upper_bound): (&Column, &Key)| {
            column.least_before.get(leaves.clone()).map_or(0, |least| least.partition_point(|&key| key > upper_bound))
        };
        match self.columns.iter().zip(upper_bounds).map(ruled_out).max() {
            Some(count @ 1..) => ((leaves.start + count - 1) * LANES) as u32,
            _ => rows.start,
        }
    }

    /// If the first inequality rules out `leaf`, returns the first of the consecutive leaves up to it whose min is no
    /// smaller, and which are thus ruled out too. The tree must have at least two leaves.
    #[inline(always)]
    pub fn ruled_out_since(&self, leaf: usize, upper_bounds: &[Key]) -> Option<usize> {
        (self.columns[0].levels[0].min[leaf] > upper_bounds[0]).then(|| self.lower_ends[leaf] as usize)
    }

    /// The lanes of `node` whose keys, as `keys_of` picks them from each column, are all at most their upper bound.
    #[inline(always)]
    fn within(&self, node: usize, upper_bounds: &[Key], keys_of: impl Fn(&Column) -> &Vec<Key>) -> Mask {
        let columns = self.columns[..upper_bounds.len()].iter().map(|column| &keys_of(column).as_chunks().0[node]);
        all_at_most(columns.zip(upper_bounds.iter().copied()))
    }

    /// Reads the leaves in which `ranges` end into the cache, if they are close together.
    #[inline(always)]
    pub fn warm(&self, ranges: &[Range<u32>]) {
        let rows = between_ends(ranges);
        for column in &self.columns {
            warm(&column.sort_keys[rows.clone()], ranges.len());
        }
    }

    /// The sort keys of one inequality in index order, followed by padding.
    pub fn sort_keys(&self, inequality: usize) -> &[Key] {
        &self.columns[inequality].sort_keys
    }

    pub fn inequalities(&self) -> usize {
        self.columns.len()
    }

    pub fn leaves(&self) -> usize {
        self.columns[0].least_before.len()
    }

    pub fn memory_size(&self) -> usize {
        let Column { sort_keys, levels, least_before } = &self.columns[0];
        let keys = sort_keys.len() + least_before.len() + levels.iter().map(|level| 2 * level.min.len()).sum::<usize>();
        self.columns.len() * keys * size_of::<Key>() + size_of_val(&self.lower_ends[..])
    }
}

impl Column {
    fn new(sort_keys: Vec<Key>, group_starts: &[u32], threads: &Threads) -> Result<Self> {
        let (sort_keys, mut levels) = (padded(sort_keys), Vec::<Level>::new());
        loop {
            let (min, max) = levels.last().map_or((&sort_keys, &sort_keys), |level| (&level.min, &level.max));
            if min.len() <= LANES {
                break;
            }
            let jobs = min.chunks(8 * JOB_ROWS).zip(max.chunks(8 * JOB_ROWS));
            let (min, max): (Vec<_>, Vec<_>) = threads.map(jobs, |(min, max)| summarize(min, max))?.into_iter().unzip();
            levels.push(Level { min: padded(min.concat()), max: padded(max.concat()) });
        }

        let mut least_before = vec![Key::MAX; sort_keys.len() / LANES];
        for ends in group_starts.windows(2) {
            // The first leaf of a group may hold rows of other groups, which only lowers the minimum.
            let mut least = Key::MAX;
            for leaf in ends[0] as usize / LANES..(ends[1] as usize).saturating_sub(1) / LANES {
                least = least.min(levels[0].min[leaf]);
                least_before[leaf + 1] = least;
            }
        }
        Ok(Self { sort_keys, levels, least_before })
    }
}

/// Repeats the last key to the end of its node, which changes no min or max.
fn padded(mut keys: Vec<Key>) -> Vec<Key> {
    keys.resize(keys.len().next_multiple_of(LANES), keys.last().copied().unwrap_or_default());
    keys
}

vectorized! {
    // The least of each node of `min`, and the greatest of each node of `max`.
    fn summarize(min: &[Key], max: &[Key]) -> (Vec<Key>, Vec<Key>) {
        let (mut least, mut greatest) = (vec![0; min.len() / LANES], vec![0; min.len() / LANES]);
        for (node, (min, max)) in min.as_chunks::<LANES>().0.iter().zip(max.as_chunks::<LANES>().0).enumerate() {
            least[node] = min.iter().fold(Key::MAX, |least, &key| least.min(key));
            greatest[node] = max.iter().fold(Key::MIN, |greatest, &key| greatest.max(key));
        }
        (least, greatest)
    }
}
