//! The nodes of a k-d tree, over rows that are already in its order.
//!
//! Each equality group has a tree of its own, which is packed from the bottom up, eight to a node:
//!
//! ```text
//! rows      0..8  8..16  16..20  |  20..25        two groups
//! nodes     0     1      2       |
//! roots     nodes 0..3           |  rows 20..25
//! ```

use std::ops::Range;

use crate::algorithm::index::range_index::RangeIndex;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::{Key, Result};

pub const FAN_OUT: usize = 8;

/// Up to [`FAN_OUT`] consecutive rows or nodes.
#[derive(Debug, Clone, Copy, Default)]
pub struct Children {
    pub first: u32,
    pub count: u8,
    /// 0 if they are rows, 1 if their children are, and so on.
    pub height: u8,
}

impl Children {
    #[inline(always)]
    pub fn positions(self) -> Range<usize> {
        self.first as usize..self.first as usize + self.count as usize
    }
}

#[derive(Debug)]
pub struct Node {
    pub children: Children,
    pub rows: Range<u32>,
}

/// Each node comes after its children.
#[derive(Debug, Default)]
pub struct KdTree {
    /// For each equality group, the children of its root.
    pub roots: Vec<Children>,
    pub nodes: Vec<Node>,
    /// For each inequality of the index, the least and the greatest sort key of each node.
    pub key_ranges: Vec<Vec<(Key, Key)>>,
    /// What breaks ties of the score, for each row and as the least of each node. A lower rank is better.
    pub ranks: Option<(Vec<u32>, Vec<u32>)>,
    /// For each row, the first of the consecutive rows that have the same score as it with every probe. `None` if there
    /// are no such duplicates.
    pub originals: Option<Vec<u32>>,
}

impl KdTree {
    /// The tree over the rows of `index`, which has all its inequalities in its min/max tree.
    pub fn new(index: &RangeIndex, ranks: Option<Vec<u32>>, threads: &Threads) -> Result<Self> {
        let mut tree = Self { nodes: Vec::with_capacity(index.rows() / (FAN_OUT - 1)), ..Self::default() };
        for ends in index.group_starts.windows(2) {
            let (mut level, mut height) = (ends[0]..ends[1], 0);
            while level.len() > FAN_OUT {
                let first_parent = tree.nodes.len() as u32;
                for first in level.clone().step_by(FAN_OUT) {
                    let end = level.end.min(first + FAN_OUT as u32);
                    let rows = match height {
                        0 => first..end,
                        _ => tree.nodes[first as usize].rows.start..tree.nodes[end as usize - 1].rows.end,
                    };
                    tree.nodes.push(Node { children: Children { first, count: (end - first) as u8, height }, rows });
                }
                (level, height) = (first_parent..tree.nodes.len() as u32, height + 1);
            }
            tree.roots.push(Children { first: level.start, count: level.len() as u8, height });
        }
        let columns = index.tree.iter().flat_map(|keys| (0..keys.inequalities()).map(|column| keys.sort_keys(column)));
        tree.key_ranges =
            threads.map(columns, |keys| tree.fold(keys, |key| (key, key), |a, b| (a.0.min(b.0), a.1.max(b.1))))?;
        let least_ranks = ranks.as_deref().map(|ranks| tree.fold(ranks, |rank| rank, u32::min));
        tree.ranks = ranks.zip(least_ranks);
        Ok(tree)
    }

    /// Summarizes a column of the `rows` for each node.
    pub fn fold<R: Copy, T: Copy>(&self, rows: &[R], of_row: impl Fn(R) -> T, merge: impl Fn(T, T) -> T) -> Vec<T> {
        let mut nodes: Vec<T> = Vec::with_capacity(self.nodes.len());
        let of_rows = |rows: &[R]| rows.iter().map(|&row| of_row(row)).reduce(&merge);
        for Node { children, .. } in &self.nodes {
            let summary = match children.height {
                // Nearly all leaves are full, and a loop of a known length is unrolled.
                0 if let Ok(full) = <&[R; FAN_OUT]>::try_from(&rows[children.positions()]) => of_rows(full),
                0 => of_rows(&rows[children.positions()]),
                _ => nodes[children.positions()].iter().copied().reduce(&merge),
            };
            nodes.extend(summary);
        }
        nodes
    }

    /// The rank of a row, or the least one of a node.
    #[inline(always)]
    pub fn rank(&self, children: Children, child: usize) -> u32 {
        let position = children.first as usize + child;
        self.ranks
            .as_ref()
            .map_or(0, |(rows, nodes)| if children.height == 0 { rows[position] } else { nodes[position] })
    }

    /// The row of which all rows of `node` are duplicates, if there is one.
    #[inline(always)]
    pub fn original_of(&self, node: &Node) -> Option<u32> {
        Some(self.originals.as_ref()?[node.rows.end as usize - 1]).filter(|&original| original <= node.rows.start)
    }

    pub fn memory_size(&self) -> usize {
        let columns = self.ranks.iter().flat_map(|(rows, nodes)| [rows, nodes]).chain(&self.originals);
        size_of_val(&self.roots[..])
            + self.nodes.len() * (size_of::<Node>() + self.key_ranges.len() * size_of::<(Key, Key)>())
            + columns.map(|column| size_of_val(&column[..])).sum::<usize>()
    }
}
