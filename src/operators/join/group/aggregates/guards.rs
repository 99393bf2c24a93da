//! Computes a guard's keys on the indexed rows, and from those its restrictions for each block of outer rows.
//!
//! Its condition gives a restriction for each disjunct, and each threshold gives a few. They are multiplied out.

use std::sync::OnceLock;

use arrow::buffer::{BooleanBuffer, ScalarBuffer};

use super::block::Block;
use super::pass::Pass;
use super::restriction::{Restriction, Role};
use super::thresholds::IndexedThreshold;
use crate::algorithm::Key;
use crate::algorithm::aggregate::range_queries::Limit;
use crate::algorithm::keys::inequality::Inequality;
use crate::algorithm::parallel::threads::Threads;
use crate::condition::decomposed::{Condition, KeyUse};
use crate::operators::join::build::indexed::IndexedRows;
use crate::operators::join::plan::group_aggregates::Guard;
use crate::operators::join::read::build_chunk::BuildChunk;

pub struct IndexedGuard {
    /// `None` if a key is inexact or raises an error on an indexed row.
    exact: Option<KeyedDisjuncts>,
    /// Under [`KeyUse::Apart`], built once a row of either side overflows.
    apart: OnceLock<Option<KeyedDisjuncts>>,
    thresholds: Vec<IndexedThreshold>,
}

/// The disjuncts of the guard's condition that some indexed row can satisfy.
type KeyedDisjuncts = Vec<(BuildChunk, Vec<GuardColumn>)>;

#[derive(Clone)]
struct GuardColumn {
    inequality: Inequality,
    keys: ScalarBuffer<Key>,
    sort_keys: ScalarBuffer<Key>,
    role: Role,
}

impl IndexedGuard {
    /// `None` if a key or a threshold raises an error on an indexed row, or is inexact in every way.
    pub fn new(guard: &Guard, earlier: &[Option<Self>], indexed: &IndexedRows, threads: &Threads) -> Option<Self> {
        let known = Vec::from_iter(earlier.iter().flatten().flat_map(Self::columns));
        let (exact, apart) = (keyed_disjuncts(guard, KeyUse::Exact, &known, indexed, threads), OnceLock::new());
        if exact.is_none() {
            apart.get_or_init(|| keyed_disjuncts(guard, KeyUse::Apart, &known, indexed, threads)).as_ref()?;
        }
        let threshold =
            |threshold| IndexedThreshold::new(threshold, &indexed.rows.columns, &indexed.index, threads).ok();
        Some(Self { exact, apart, thresholds: guard.thresholds.iter().map(threshold).collect::<Option<_>>()? })
    }

    /// The restrictions whose matches together are those of the guard, unless they are also among those of the `doubts`
    /// that it adds. `None` if the rows of `pass` need a key use beyond the `weakest`.
    pub fn restrictions<'a>(
        &'a self,
        guard: &Guard,
        pass: &Pass,
        weakest: KeyUse,
        doubts: &mut Vec<Restriction<'a>>,
    ) -> Option<Vec<Restriction<'a>>> {
        let outer = pass.block.as_ref();
        let apart =
            || self.apart.get_or_init(|| keyed_disjuncts(guard, KeyUse::Apart, &[], &pass.indexed, &Threads::new(1)));
        let mut all = match &guard.condition {
            Some(condition) => {
                let by_keys =
                    |disjuncts: &'a Option<_>| Self::restrictions_by_keys(disjuncts.as_ref()?, condition, outer);
                by_keys(&self.exact).or_else(|| (weakest >= KeyUse::Apart).then(apart).and_then(by_keys))?
            }
            None => vec![Restriction::default()],
        };
        for (indexed, threshold) in self.thresholds.iter().zip(&guard.thresholds) {
            let more = indexed.restrictions(threshold, &outer.columns, doubts).ok()?;
            all = all.iter().flat_map(|known| more.iter().filter_map(|more| known.and(more))).collect();
        }
        Some(all)
    }

    fn restrictions_by_keys<'a>(
        disjuncts: &'a KeyedDisjuncts,
        condition: &Condition,
        outer: &Block,
    ) -> Option<Vec<Restriction<'a>>> {
        let mut restrictions = Vec::new();
        for (chunk, columns) in disjuncts {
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

    /// Whether exact keys give it at most one restriction, with the same `candidates` for every block.
    pub fn is_single(&self) -> bool {
        self.exact.as_ref().is_some_and(|disjuncts| disjuncts.len() <= 1) && self.thresholds.is_empty()
    }

    /// The `candidates` of its first disjunct.
    pub fn candidates(&self) -> Option<&BooleanBuffer> {
        candidates_of(&self.exact.as_ref()?.first()?.0)
    }

    fn columns(&self) -> impl Iterator<Item = &GuardColumn> {
        self.exact.iter().chain(self.apart.get().into_iter().flatten()).flatten().flat_map(|(_, columns)| columns)
    }

    pub fn memory_size(&self) -> usize {
        let thresholds = self.thresholds.iter().map(IndexedThreshold::memory_size);
        self.columns().map(|column| size_of_val(&column.sort_keys[..])).chain(thresholds).sum()
    }
}

/// `None` unless keys alone decide the guard's condition under `key_use`.
///
/// Sort keys are shared with the `known` columns, since those for several horizons are the same.
fn keyed_disjuncts(
    guard: &Guard,
    key_use: KeyUse,
    known: &[&GuardColumn],
    indexed: &IndexedRows,
    threads: &Threads,
) -> Option<KeyedDisjuncts> {
    let Some(condition) = &guard.condition else { return Some(Vec::new()) };
    if guard.forbids_overflow && key_use != KeyUse::Exact {
        return None;
    }
    let (mut disjuncts, batch) = (Vec::new(), [indexed.rows.columns.to_batch().ok()?]);
    for disjunct in condition.disjuncts(key_use) {
        let chunk =
            disjunct.residuals.is_empty().then(|| BuildChunk::new(condition, disjunct, &batch, threads))?.ok()??;
        let column = |&inequality: &Inequality| {
            let keys = &chunk.batches[0].keys.columns[inequality.indexed];
            let is_same =
                |known: &&&GuardColumn| known.keys.ptr_eq(keys) && known.inequality.descending == inequality.descending;
            if let Some(&same) = known.iter().find(is_same) {
                return GuardColumn { inequality, ..same.clone() };
            }
            let sort_keys = if inequality.descending { keys.iter().map(|key| !key).collect() } else { keys.clone() };
            GuardColumn { inequality, keys: keys.clone(), role: Role::of(&sort_keys, &indexed.index), sort_keys }
        };
        let columns = chunk.disjunct.inequalities.iter().map(column).collect();
        disjuncts.extend((!chunk.matches_nothing()).then_some((chunk, columns)));
    }
    Some(disjuncts)
}

fn candidates_of(chunk: &BuildChunk) -> Option<&BooleanBuffer> {
    chunk.batches[0].keys.nulls.as_ref().map(|nulls| nulls.inner())
}
