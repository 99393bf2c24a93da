//! Step 4: a wide tree of min and max, which gives whole partitions a verdict.
//!
//! Level 0 holds the points of the rows, sixteen to a node. Each level above holds
//! the min and max of sixteen nodes of the level below. For a probe, a partition is
//! *none* if a min is above its bound, *all* if no max is, and *some* otherwise.

use super::partition::Entry;
use super::simd::{LANES, Lanes, Mask, at_most};
use super::workers::{JOB_ROWS, Workers};
use super::{Key, Result};

/// Enough for 2³² rows.
pub const MAX_LEVELS: usize = 8;

/// A lane at `level` covers `1 << lane_shift(level)` rows.
#[inline(always)]
pub fn lane_shift(level: usize) -> usize {
    level * LANES.ilog2() as usize
}

/// Every vector is node by node, and within a node, inequality by inequality.
#[derive(Debug)]
pub struct Tree {
    inequalities: usize,
    points: Vec<Lanes>,
    levels: Vec<Level>,
    /// For each leaf, the least point from the start of the group up to that leaf's start.
    least_before: Vec<Key>,
}

#[derive(Debug)]
struct Level {
    min: Vec<Lanes>,
    max: Vec<Lanes>,
}

/// The verdicts on the sixteen partitions of a node.
#[derive(Debug, Clone, Copy, Default)]
pub struct Verdicts {
    pub all_or_some: Mask,
    pub all: Mask,
}

impl Tree {
    /// `point_of` gives an entry's point for one of the `inequalities`, of which there is at least one.
    pub fn new(
        entries: &[Entry],
        inequalities: usize,
        point_of: impl Fn(&Entry, usize) -> Key + Sync,
        group_starts: &[u32],
        workers: &Workers,
    ) -> Result<Self> {
        let mut points = vec![[0; LANES]; entries.len().div_ceil(LANES) * inequalities];
        let jobs = points.chunks_mut(JOB_ROWS / LANES * inequalities).zip(entries.chunks(JOB_ROWS));
        workers.map(jobs, |(leaves, entries)| {
            for (leaf, entries) in leaves.chunks_mut(inequalities).zip(entries.chunks(LANES)) {
                for (inequality, lanes) in leaf.iter_mut().enumerate() {
                    lanes.iter_mut().zip(entries).for_each(|(point, entry)| *point = point_of(entry, inequality));
                    pad(lanes, entries.len());
                }
            }
        })?;

        let mut levels: Vec<Level> = Vec::new();
        loop {
            let (min, max) = levels.last().map_or((&points, &points), |level| (&level.min, &level.max));
            if min.len() <= inequalities {
                break;
            }
            levels.push(Level {
                min: summarize(min, inequalities, Key::min, workers)?,
                max: summarize(max, inequalities, Key::max, workers)?,
            });
        }
        let mut tree = Self { inequalities, points, levels, least_before: Vec::new() };
        tree.least_before = tree.running_minima(group_starts);
        Ok(tree)
    }

    fn running_minima(&self, group_starts: &[u32]) -> Vec<Key> {
        let mut minima = vec![Key::MAX; self.points.len()];
        let Some(leaves) = self.levels.first() else { return minima };
        for ends in group_starts.windows(2) {
            // The first leaf of a group may hold rows of other groups, which only lowers the minimum.
            let first_leaf = ends[0] as usize / LANES;
            for inequality in 0..self.inequalities {
                let mut least = Key::MAX;
                for leaf in first_leaf..(ends[1] as usize).saturating_sub(1) / LANES {
                    least = least.min(leaves.min[leaf / LANES * self.inequalities + inequality][leaf % LANES]);
                    minima[(leaf + 1) * self.inequalities + inequality] = least;
                }
            }
        }
        minima
    }

    /// The rows of a leaf that match. `bounds` has one bound for each inequality.
    #[inline(always)]
    pub fn compare(&self, leaf: usize, bounds: &[Key]) -> Mask {
        within(&self.points, leaf, bounds)
    }

    /// For a node of level 1 or above.
    #[inline(always)]
    pub fn verdicts(&self, level: usize, node: usize, bounds: &[Key]) -> Verdicts {
        let Level { min, max } = &self.levels[level - 1];
        Verdicts { all_or_some: within(min, node, bounds), all: within(max, node, bounds) }
    }

    /// Whether no row matches from the start of the group to the start of `leaf`, which is inside it.
    #[inline(always)]
    pub fn none_before(&self, leaf: usize, bounds: &[Key]) -> bool {
        let least = &self.least_before[leaf * bounds.len()..][..bounds.len()];
        least.iter().zip(bounds).any(|(least, bound)| least > bound)
    }

    #[inline(always)]
    pub fn point(&self, row: usize, inequality: usize) -> Key {
        self.points[row / LANES * self.inequalities + inequality][row % LANES]
    }

    pub fn leaves(&self) -> usize {
        self.points.len() / self.inequalities
    }

    pub fn memory_size(&self) -> usize {
        let nodes = self.points.len() + self.levels.iter().map(|level| 2 * level.min.len()).sum::<usize>();
        nodes * size_of::<Lanes>() + size_of_val(&self.least_before[..])
    }
}

#[inline(always)]
fn within(nodes: &[Lanes], node: usize, bounds: &[Key]) -> Mask {
    let mut mask = Mask::MAX;
    for (lanes, &bound) in nodes[node * bounds.len()..][..bounds.len()].iter().zip(bounds) {
        mask &= at_most(lanes, bound);
    }
    mask
}

/// Repeats the last used lane, so that the unused ones change no min or max.
fn pad(lanes: &mut Lanes, used: usize) {
    let last = lanes[used - 1];
    lanes[used..].fill(last);
}

fn summarize(
    nodes: &[Lanes],
    inequalities: usize,
    pick: impl Fn(Key, Key) -> Key + Sync,
    workers: &Workers,
) -> Result<Vec<Lanes>> {
    const PARENTS_PER_JOB: usize = 512;
    let mut parents = vec![[0; LANES]; (nodes.len() / inequalities).div_ceil(LANES) * inequalities];
    let job_size = PARENTS_PER_JOB * inequalities;
    workers.map(parents.chunks_mut(job_size).zip(nodes.chunks(job_size * LANES)), |(parents, nodes)| {
        for (parent, children) in parents.chunks_mut(inequalities).zip(nodes.chunks(LANES * inequalities)) {
            for (inequality, lanes) in parent.iter_mut().enumerate() {
                for (lane, child) in lanes.iter_mut().zip(children[inequality..].iter().step_by(inequalities)) {
                    *lane = child.iter().copied().fold(child[0], &pick);
                }
                pad(lanes, children.len() / inequalities);
            }
        }
    })?;
    Ok(parents)
}
