//! Computes a guard's keys on the indexed rows, and from those its restrictions for each block of outer rows.
//!
//! Its condition gives a restriction for each disjunct, and each threshold gives a few. They are multiplied out.

use arrow::buffer::{BooleanBuffer, ScalarBuffer};

use super::block::Block;
use super::restriction::{Restriction, Role};
use super::thresholds::IndexedThreshold;
use crate::algorithm::Key;
use crate::algorithm::aggregate::range_queries::Limit;
use crate::algorithm::index::range_index::RangeIndex;
use crate::algorithm::keys::inequality::Inequality;
use crate::algorithm::parallel::threads::Threads;
use crate::condition::decomposed::{Condition, KeyUse};
use crate::operators::join::plan::group_aggregates::Guard;
use crate::operators::join::read::build_chunk::BuildChunk;
use crate::output::columns::Columns;

pub struct IndexedGuard {
    /// Those of the condition that some indexed row can satisfy.
    disjuncts: Vec<(BuildChunk, Vec<GuardColumn>)>,
    thresholds: Vec<IndexedThreshold>,
}

#[derive(Clone)]
struct GuardColumn {
    inequality: Inequality,
    keys: ScalarBuffer<Key>,
    sort_keys: ScalarBuffer<Key>,
    role: Role,
}

impl IndexedGuard {
    /// `rows` are the indexed rows. `None` if a key is inexact or raises an error on one of them.
    ///
    /// Sort keys are shared with the `earlier` guards, since those for several horizons are the same.
    pub fn new(
        guard: &Guard,
        earlier: &[Option<Self>],
        rows: &Columns,
        index: &RangeIndex,
        threads: &Threads,
    ) -> Option<Self> {
        let (mut disjuncts, batch) = (Vec::new(), [rows.to_batch().ok()?]);
        if let Some(condition) = &guard.condition {
            for disjunct in condition.disjuncts(KeyUse::Exact) {
                let chunk = BuildChunk::new(condition, disjunct, &batch, threads).ok()??;
                let column = |&inequality: &Inequality| {
                    let keys = &chunk.batches[0].keys.columns[inequality.indexed];
                    let mut known = earlier.iter().flatten().flat_map(Self::columns);
                    if let Some(same) = known
                        .find(|known| known.keys.ptr_eq(keys) && known.inequality.descending == inequality.descending)
                    {
                        return GuardColumn { inequality, ..same.clone() };
                    }
                    let sort_keys =
                        if inequality.descending { keys.iter().map(|key| !key).collect() } else { keys.clone() };
                    GuardColumn { inequality, keys: keys.clone(), role: Role::of(&sort_keys, index), sort_keys }
                };
                let columns = chunk.disjunct.inequalities.iter().map(column).collect();
                disjuncts.extend((!chunk.matches_nothing()).then_some((chunk, columns)));
            }
        }
        let thresholds =
            guard.thresholds.iter().map(|threshold| IndexedThreshold::new(threshold, rows, index, threads).ok());
        Some(Self { disjuncts, thresholds: thresholds.collect::<Option<_>>()? })
    }

    /// The restrictions whose matches together are those of the guard, unless they are also among those of the `doubts`
    /// that it adds. `None` if a key is inexact or raises an error on one of the `outer` rows.
    pub fn restrictions<'a>(
        &'a self,
        guard: &Guard,
        outer: &Block,
        doubts: &mut Vec<Restriction<'a>>,
    ) -> Option<Vec<Restriction<'a>>> {
        let mut all = match &guard.condition {
            Some(condition) => self.restrictions_by_keys(condition, outer)?,
            None => vec![Restriction::default()],
        };
        for (indexed, threshold) in self.thresholds.iter().zip(&guard.thresholds) {
            let more = indexed.restrictions(threshold, &outer.columns, doubts).ok()?;
            all = all.iter().flat_map(|known| more.iter().filter_map(|more| known.and(more))).collect();
        }
        Some(all)
    }

    fn restrictions_by_keys(&self, condition: &Condition, outer: &Block) -> Option<Vec<Restriction<'_>>> {
        let mut restrictions = Vec::new();
        for (chunk, columns) in &self.disjuncts {
            let (keys, selection) = chunk.probe_keys(condition, &outer.batch).ok()?;
            let mut passing = vec![false; keys.rows];
            selection.write_flags(&mut passing);
            let Some(mut restriction) = Restriction::to_outer_rows(&passing.into()) else { continue };
            restriction.candidates = candidates_of(chunk).cloned();
            for GuardColumn { inequality, sort_keys, role, .. } in columns {
                let upper_bounds = keys.columns[inequality.probing].iter().map(|&key| inequality.upper_bound(key));
                restriction = restriction.with_limit(Limit { sort_keys, upper_bounds: upper_bounds.collect() }, *role);
            }
            restrictions.push(restriction);
        }
        Some(restrictions)
    }

    /// Whether it has at most one restriction, with the same `candidates` for every block.
    pub fn is_single(&self) -> bool {
        self.disjuncts.len() <= 1 && self.thresholds.is_empty()
    }

    /// The `candidates` of its first disjunct.
    pub fn candidates(&self) -> Option<&BooleanBuffer> {
        candidates_of(&self.disjuncts.first()?.0)
    }

    fn columns(&self) -> impl Iterator<Item = &GuardColumn> {
        self.disjuncts.iter().flat_map(|(_, columns)| columns)
    }

    pub fn memory_size(&self) -> usize {
        let thresholds = self.thresholds.iter().map(IndexedThreshold::memory_size);
        self.columns().map(|column| size_of_val(&column.sort_keys[..])).chain(thresholds).sum()
    }
}

fn candidates_of(chunk: &BuildChunk) -> Option<&BooleanBuffer> {
    chunk.batches[0].keys.nulls.as_ref().map(|nulls| nulls.inner())
}
