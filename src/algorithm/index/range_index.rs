//! Builds the index of one side: sorts its rows, and gives each inequality the structure that will decide it.
//!
//! `operators::join::build` calls this, and `algorithm::probe` searches the result. Rows are known by their position in
//! *index order*: by equality group, and within a group as the `Layout` says. The `Permutation` that is returned with
//! the index puts the other columns in that order.
//!
//! ```text
//! i.k = p.k AND i.lo <= p.x AND i.hi >= p.x, sorted by lo
//!
//! position    0  1  2 |  3  4
//! group k     0  0  0 |  1  1      group_starts = 0, 3, 5
//! lo          1  4  6 |  2  3      the primary inequality: a directory
//! hi          9  5  8 |  7  4      neither rises nor falls: a column of the min/max tree
//! ```

use std::ops::Range;

use super::directory::BucketDirectory;
use super::min_max_tree::MinMaxTree;
use super::monotone::{MonotoneInequality, sort_ties_to_fall};
use crate::algorithm::keys::batch::BatchKeys;
use crate::algorithm::keys::inequality::{Axis, Inequality};
use crate::algorithm::parallel::simd::LANES;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::sort::layout::Layout;
use crate::algorithm::sort::permutation::{Groups, Permutation, Sorted};
use crate::algorithm::sort::radix_sort::sort_segments;
use crate::algorithm::sort::ranking::{Ranking, Ties};
use crate::algorithm::sort::scatter::sort_keys_of;
use crate::algorithm::{Key, Result};

/// If this many rows come sorted, their probes probably do too. The table of the directory then waits until it is needed,
/// since it takes one thread little time.
const MERGED_ROWS: Range<usize> = 1 << 12..1 << 17;

/// An index for a conjunction of inequalities, within each equality group.
#[derive(Debug)]
pub struct RangeIndex {
    /// The position at which each equality group starts, and then the end of the last.
    pub group_starts: Vec<u32>,
    /// `None` if the rows are tiled, or are ranked in an order that no inequality follows.
    pub primary: Option<PrimaryInequality>,
    /// The inequalities whose sort keys only rise or only fall in index order. Empty without a primary inequality.
    pub monotones: Vec<MonotoneInequality>,
    /// All other inequalities, which the tree decides, in the order of its columns.
    pub tree_inequalities: Vec<Inequality>,
    /// `None` if `tree_inequalities` is empty. Every row of a probe's range then matches.
    pub tree: Option<MinMaxTree>,
    /// The inequalities along whose keys the rows are tiled, if they are.
    pub tiled_by: Vec<Inequality>,
    /// The rows that rank equally, if the index was built by `ranked` for a top-k join.
    pub ties: Option<Ties>,
}

/// The inequality that the rows of each group are sorted by.
#[derive(Debug)]
pub struct PrimaryInequality {
    pub inequality: Inequality,
    /// An inequality that limits the same key from the other end, as in a band. The same directory decides it.
    pub opposite: Option<Inequality>,
    pub directory: BucketDirectory,
}

/// The sort keys of the primary inequality in index order. `position` and `opposite` are positions among the
/// inequalities.
struct SortedKeys {
    position: usize,
    opposite: Option<usize>,
    keys: Vec<Key>,
    /// Whether the rows came in that order.
    were_sorted: bool,
}

impl RangeIndex {
    /// Indexes the given `rows` of each batch, and returns the index with the order of its rows. `groups` is the number
    /// of equality groups, if the join has equality keys.
    pub fn new(
        batches: &[&BatchKeys],
        rows: Vec<Vec<u32>>,
        inequalities: &[Inequality],
        layout: &Layout,
        groups: Option<usize>,
        threads: &Threads,
    ) -> Result<(Self, Permutation)> {
        let sort_key_of = |axis: Axis| sort_keys_of(batches, axis);
        let group_ids = BatchKeys::groups_of(batches);
        let grouping = groups.map(|count| Groups { numbers: &group_ids, count });
        let (primary, opposite, Sorted { mut order, keys, group_starts }) = match *layout {
            Layout::Sorted { primary, opposite } => (
                Some(primary),
                opposite,
                Permutation::sort(rows, grouping, &sort_key_of(inequalities[primary].axis()), threads)?,
            ),
            // Every row gets the key 0, so this sorts only by group. `tile` then orders each group.
            Layout::Tiled { .. } => (None, None, Permutation::sort(rows, grouping, &|_| |_| 0, threads)?),
        };
        let mut tiled_by = Vec::new();
        if let Layout::Tiled { axes } = layout {
            order.refine(&tile(&sort_keys(batches, &order, axes, threads)?, &group_starts, threads)?);
            tiled_by.extend(
                axes.iter().filter_map(|&axis| inequalities.iter().find(|inequality| inequality.axis() == axis)),
            );
        }
        let primary = primary.map(|position| SortedKeys { position, opposite, keys, were_sorted: order.only_lists() });
        let mut others = other_sort_keys(batches, &order, inequalities, primary.as_ref(), threads)?;
        if let (Some(primary), [(_, sort_keys)]) = (&primary, &mut others[..])
            && let Some(positions) = sort_ties_to_fall(&primary.keys, sort_keys, &group_starts, threads)?
        {
            order.refine(&positions);
        }
        let index = Self::over(group_starts, inequalities, primary, others, threads)?;
        Ok((Self { tiled_by, ..index }, order))
    }

    /// Indexes rows that a top-k join has sorted from worst to best. `axis` is the join key that they were ranked by,
    /// if any. An inequality whose sort keys ascend in that order becomes the primary one.
    pub fn ranked(
        batches: &[&BatchKeys],
        Ranking { order, mut keys, group_starts, ties }: Ranking,
        axis: Option<Axis>,
        inequalities: &[Inequality],
        threads: &Threads,
    ) -> Result<(Self, Permutation)> {
        let mut primary = inequalities.iter().position(|inequality| Some(inequality.axis()) == axis);
        for (position, inequality) in inequalities.iter().enumerate() {
            if primary.is_none() {
                keys = order.arrange(&sort_keys_of(batches, inequality.axis()), threads)?;
                let is_sorted = |ends: &[u32]| keys[ends[0] as usize..ends[1] as usize].is_sorted();
                primary = group_starts.windows(2).all(is_sorted).then_some(position);
            }
        }
        let opposite =
            primary.and_then(|primary| inequalities.iter().position(|other| other.opposes(inequalities[primary])));
        let primary = primary.map(|position| SortedKeys { position, opposite, keys, were_sorted: order.only_lists() });
        let others = other_sort_keys(batches, &order, inequalities, primary.as_ref(), threads)?;
        let index = Self::over(group_starts, inequalities, primary, others, threads)?;
        Ok((Self { ties: Some(ties), ..index }, order))
    }

    /// Indexes rows that are in any other `order` within their groups. The min/max tree decides all inequalities.
    pub fn in_order(
        batches: &[&BatchKeys],
        order: &Permutation,
        group_starts: Vec<u32>,
        inequalities: &[Inequality],
        threads: &Threads,
    ) -> Result<Self> {
        let others = other_sort_keys(batches, order, inequalities, None, threads)?;
        Self::over(group_starts, inequalities, None, others, threads)
    }

    /// Builds the directory, the monotone inequalities and the tree from sort keys that are in index order.
    fn over(
        group_starts: Vec<u32>,
        inequalities: &[Inequality],
        primary: Option<SortedKeys>,
        others: Vec<(Inequality, Vec<Key>)>,
        threads: &Threads,
    ) -> Result<Self> {
        let (mut monotones, mut tree_inequalities, mut columns) = (Vec::new(), Vec::new(), Vec::new());
        for (inequality, sort_keys) in others {
            match if primary.is_some() {
                MonotoneInequality::new(inequality, sort_keys, &group_starts)
            } else {
                Err(sort_keys)
            } {
                Ok(monotone) => monotones.push(monotone),
                Err(sort_keys) => {
                    tree_inequalities.push(inequality);
                    columns.push(sort_keys);
                }
            }
        }
        let tree =
            (!tree_inequalities.is_empty()).then(|| MinMaxTree::new(columns, &group_starts, threads)).transpose()?;
        let primary = primary.map(|SortedKeys { position, opposite, keys, were_sorted }| {
            let (inequality, opposite) = (inequalities[position], opposite.map(|opposite| inequalities[opposite]));
            let directory = match were_sorted && MERGED_ROWS.contains(&keys.len()) {
                true => Ok(BucketDirectory::for_merges(keys, &group_starts)),
                false => BucketDirectory::new(keys, &group_starts, threads),
            };
            directory.map(|directory| PrimaryInequality { inequality, opposite, directory })
        });
        Ok(Self {
            primary: primary.transpose()?,
            monotones,
            tree,
            tree_inequalities,
            tiled_by: Vec::new(),
            ties: None,
            group_starts,
        })
    }

    pub fn rows(&self) -> usize {
        self.group_starts.last().map_or(0, |&end| end as usize)
    }

    /// The number of buckets at the finest level.
    pub fn buckets(&self) -> usize {
        match (&self.primary, &self.tree) {
            (Some(primary), _) => primary.directory.buckets(),
            (None, Some(tree)) => tree.leaves(),
            (None, None) => self.group_starts.len() - 1,
        }
    }

    pub fn memory_size(&self) -> usize {
        size_of_val(&self.group_starts[..])
            + self.primary.as_ref().map_or(0, |primary| primary.directory.memory_size())
            + self.monotones.iter().map(MonotoneInequality::memory_size).sum::<usize>()
            + self.tree.as_ref().map_or(0, MinMaxTree::memory_size)
            + self.ties.as_ref().map_or(0, Ties::memory_size)
    }

    /// An estimate of `memory_size` for each indexed row.
    pub fn bytes_per_row(inequalities: &[Inequality]) -> usize {
        let is_band = matches!(inequalities, [a, b] if a.opposes(*b));
        // The directory takes 8 bytes for a key and about 5 for its table, and decides both ends of a band. Any other
        // inequality takes 8 for a sort key and about 2 for the tree above it.
        13 + if is_band { 0 } else { 10 * inequalities.len().saturating_sub(1) }
    }
}

/// The inequalities that the directory does not decide, each with its sort keys in `order`.
fn other_sort_keys(
    batches: &[&BatchKeys],
    order: &Permutation,
    inequalities: &[Inequality],
    primary: Option<&SortedKeys>,
    threads: &Threads,
) -> Result<Vec<(Inequality, Vec<Key>)>> {
    let is_located =
        |position| primary.is_some_and(|primary| primary.position == position || primary.opposite == Some(position));
    let others =
        (0..inequalities.len()).filter(|&position| !is_located(position)).map(|position| inequalities[position]);
    others
        .map(|inequality| Ok((inequality, order.arrange(&sort_keys_of(batches, inequality.axis()), threads)?)))
        .collect()
}

fn sort_keys(batches: &[&BatchKeys], order: &Permutation, axes: &[Axis], threads: &Threads) -> Result<Vec<Vec<Key>>> {
    axes.iter().map(|&axis| order.arrange(&sort_keys_of(batches, axis), threads)).collect()
}

/// Orders the rows as a k-d tree does, and returns the earlier position of each.
///
/// It splits each group in four along one axis, each quarter along the next axis, and so on down to the leaves. The
/// splits fall on the edges of the min/max tree's nodes, so that each node covers a small box. For example, 256 rows
/// are sorted by x into 4 slabs of 64, and each slab by y into 4 leaves of 16.
fn tile(keys_by_axis: &[Vec<Key>], group_starts: &[u32], threads: &Threads) -> Result<Vec<u32>> {
    let mut segments: Vec<_> = group_starts.windows(2).map(|ends| ends[0] as usize..ends[1] as usize).collect();
    let mut rows = Vec::from_iter(0..group_starts[segments.len()]);
    let mut keys = vec![0; rows.len()];
    let largest = segments.iter().map(Range::len).max().unwrap_or(0);
    let sizes = std::iter::successors(Some(LANES), |size| Some(size * 4)).take_while(|&size| size < largest);
    for (size, axis_keys) in sizes.collect::<Vec<_>>().into_iter().rev().zip(keys_by_axis.iter().cycle()) {
        sort_segments(&mut keys, &mut rows, &segments, |row| axis_keys[row as usize], threads)?;
        let split_into_tiles = |rows: Range<usize>| {
            let tiles = rows.start / size..rows.end.div_ceil(size);
            tiles.map(move |tile| rows.start.max(tile * size)..rows.end.min((tile + 1) * size))
        };
        segments = segments.into_iter().flat_map(split_into_tiles).collect();
    }
    Ok(rows)
}
