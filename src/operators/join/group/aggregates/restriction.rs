//! Restricts a join's matches by further inequalities, in the join's own index.
//!
//! Their keys are computed in index order. Each inequality then works in the cheapest way that fits:
//!
//! | Its keys | Effect on a probe's range query |
//! |---|---|
//! | rise or fall within each equality group | A binary search narrows the range. |
//! | are those of an inequality in the min/max tree | That inequality gets a lower bound. |
//! | are any others | The query has one more limit. |
//!
//! ```text
//! ON s.t BETWEEN r.t - 60 AND r.t          s.t    10 20 55 58 70     r.t = 60 matches the range 0..4
//! FILTER (WHERE s.t >= r.t - 10)                                     which becomes 2..4
//! ```

use std::borrow::Cow;
use std::hint::select_unpredictable;

use arrow::buffer::BooleanBuffer;

use crate::algorithm::aggregate::range_queries::{Limit, MatchSet, Visit, is_within};
use crate::algorithm::index::monotone::{all_fall, all_rise};
use crate::algorithm::index::range_index::RangeIndex;
use crate::algorithm::probe::matches::Run;
use crate::algorithm::{Key, Result};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Rising,
    Falling,
    /// The same keys as in this column of the tree.
    InTree(usize),
    Other,
}

impl Role {
    pub fn of(sort_keys: &[Key], index: &RangeIndex) -> Role {
        if all_rise(sort_keys, &index.group_starts) {
            return Role::Rising;
        }
        if all_fall(sort_keys, &index.group_starts) {
            return Role::Falling;
        }
        let is_same =
            |&column: &usize| index.tree.as_ref().is_some_and(|tree| tree.sort_keys(column).starts_with(sort_keys));
        (0..index.tree_inequalities.len()).find(is_same).map_or(Role::Other, Role::InTree)
    }
}

/// One disjunct of a guard, for one block of outer rows. The default restricts nothing.
#[derive(Clone, Default)]
pub struct Restriction<'a> {
    /// Each of its inequalities.
    limits: Vec<Limit<'a>>,
    roles: Vec<Role>,
    /// The indexed rows that can satisfy it. `None` for all.
    pub candidates: Option<BooleanBuffer>,
    /// The outer rows that can satisfy it. `None` for all.
    passing: Option<BooleanBuffer>,
}

/// This many binary searches take their steps together, so that none waits for its own last load.
const SEARCHES: usize = 8;

/// For each of up to [`SEARCHES`] non-empty `runs`, the first row for which `is_before(position of the run, key)` is
/// false.
#[inline(always)]
fn partition_points(keys: &[Key], runs: &[Run], is_before: impl Fn(usize, Key) -> bool) -> [usize; SEARCHES] {
    let rows: [_; SEARCHES] = std::array::from_fn(|search| runs[search.min(runs.len() - 1)].rows());
    let (mut points, mut lengths) = (rows.clone().map(|rows| rows.start), rows.map(|rows| rows.len()));
    for _ in 0..lengths.iter().fold(1, |most, &length| length.max(most)).next_power_of_two().ilog2() {
        for search in 0..SEARCHES {
            let middle = points[search] + lengths[search] / 2;
            points[search] = select_unpredictable(is_before(search, keys[middle]), middle, points[search]);
            lengths[search] = lengths[search].div_ceil(2);
        }
    }
    std::array::from_fn(|search| points[search] + usize::from(is_before(search, keys[points[search]])))
}

impl<'a> Restriction<'a> {
    /// The restriction to some indexed `rows`. Here and below, `None` stands for one that nothing satisfies.
    pub fn to_inner_rows(rows: &BooleanBuffer) -> Option<Self> {
        let count = rows.count_set_bits();
        (count > 0).then(|| Self { candidates: (count < rows.len()).then(|| rows.clone()), ..Self::default() })
    }

    pub fn to_outer_rows(rows: &BooleanBuffer) -> Option<Self> {
        Self::to_inner_rows(rows).map(|Self { candidates, .. }| Self { passing: candidates, ..Self::default() })
    }

    pub fn with_limit(mut self, limit: Limit<'a>, role: Role) -> Self {
        self.limits.push(limit);
        self.roles.push(role);
        self
    }

    /// The restriction to the matches that satisfy both.
    pub fn and(&self, other: &Self) -> Option<Self> {
        let both =
            |a: &Option<BooleanBuffer>, b: &Option<BooleanBuffer>| a.iter().chain(b).cloned().reduce(|a, b| &a & &b);
        let (candidates, passing) = (both(&self.candidates, &other.candidates), both(&self.passing, &other.passing));
        candidates.iter().chain(&passing).all(|rows| rows.count_set_bits() > 0).then(|| Self {
            limits: [&self.limits[..], &other.limits].concat(),
            roles: [&self.roles[..], &other.roles].concat(),
            candidates,
            passing,
        })
    }

    /// Calls `visit` with those of the `pairs` (probes, indexed rows) that satisfy it.
    pub fn filter(&self, (probing, indexed): (&[u32], &[u32]), visit: Visit) -> Result<()> {
        if self.limits.is_empty() && self.candidates.is_none() && self.passing.is_none() {
            return visit(MatchSet::Listed((probing, indexed), &[]));
        }
        let is_match = |&(probe, row): &(u32, u32)| {
            self.is_passed_by(probe)
                && self.candidates.as_ref().is_none_or(|candidates| candidates.value(row as usize))
                && is_within(&self.limits, probe, row)
        };
        let (probing, indexed): (Vec<_>, Vec<_>) =
            probing.iter().copied().zip(indexed.iter().copied()).filter(is_match).unzip();
        visit(MatchSet::Listed((&probing, &indexed), &[]))
    }

    fn is_passed_by(&self, probe: u32) -> bool {
        self.passing.as_ref().is_none_or(|passing| passing.value(probe as usize))
    }

    /// The parts of `runs` that satisfy the inequalities whose keys rise or fall.
    pub fn narrow<'r>(&self, runs: &'r [Run]) -> Cow<'r, [Run]> {
        if self.limits.is_empty() && self.passing.is_none() {
            return Cow::Borrowed(runs);
        }
        let mut runs = runs.to_vec();
        runs.retain(|run| run.len > 0 && self.is_passed_by(run.probe));
        for (Limit { sort_keys, upper_bounds }, &role) in self.limits.iter().zip(&self.roles) {
            if !matches!(role, Role::Rising | Role::Falling) {
                continue;
            }
            for runs in runs.chunks_mut(SEARCHES) {
                let bounds: [Key; SEARCHES] =
                    std::array::from_fn(|search| upper_bounds[runs[search.min(runs.len() - 1)].probe as usize]);
                let worst =
                    |run: &Run| sort_keys[if role == Role::Rising { run.rows().end - 1 } else { run.rows().start }];
                if runs.iter().zip(bounds).all(|(run, bound)| worst(run) <= bound) {
                    continue;
                }
                let points = match role {
                    Role::Rising => partition_points(sort_keys, runs, |search, key| key <= bounds[search]),
                    _ => partition_points(sort_keys, runs, |search, key| key > bounds[search]),
                };
                for (run, point) in runs.iter_mut().zip(points) {
                    let rows = if role == Role::Rising { run.rows().start..point } else { point..run.rows().end };
                    (run.start, run.len) = (rows.start as u32, rows.len() as u32);
                }
            }
            runs.retain(|run| run.len > 0);
        }
        Cow::Owned(runs)
    }

    /// The limits that remain after [`Self::narrow`], together with those of the tree that the runs have yet to meet.
    pub fn remaining_limits(&self, of_tree: &[Limit<'a>]) -> Vec<Limit<'a>> {
        let mut limits = of_tree.to_vec();
        for (limit, &role) in self.limits.iter().zip(&self.roles) {
            match role {
                Role::Rising | Role::Falling => {}
                Role::InTree(column) if !of_tree.is_empty() => {
                    let bounds = limits[column].upper_bounds.iter_mut().zip(&limit.upper_bounds);
                    bounds.for_each(|(bound, &other)| *bound = other.min(*bound));
                }
                Role::InTree(_) | Role::Other => limits.push(limit.clone()),
            }
        }
        limits
    }
}
