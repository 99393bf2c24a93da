//! Turns a join filter into a [`Condition`], or explains why it is of no use to a sorted search.
//!
//! [`analyze`] is what the optimizer calls for each candidate join. It has three steps:
//!
//! 1. Split the filter into disjuncts. Each costs a search of its own, so the split is undone unless every disjunct is
//!    more selective than the clauses that all of them share.
//! 2. Give up if no disjunct has an inequality between keys, nor a residual that interval arithmetic can prune by.
//! 3. Prepare the disjuncts once for each [`KeyUse`], so that a running join can fall back without planning again.

use std::cell::Cell;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::physical_expr::{PhysicalExprRef, split_conjunction};
use datafusion::physical_expr_common::physical_expr::is_volatile;
use datafusion::physical_plan::joins::utils::JoinFilter;

use super::arithmetic::evaluator::IntervalEvaluator;
use super::arithmetic::formula::Operation;
use super::arithmetic::translation::Translator;
use super::atoms::solved_clauses;
use super::clause::{Atom, Clause, Exactness, clauses_of, common_clauses};
use super::decomposed::{Condition, KeyUse};
use super::disjunct::{Disjunct, Residual};
use super::infallible::is_infallible;
use super::key_expr::{KeyExpr, Value};
use super::like::Like;
use super::logic::{Disjuncts, disjuncts_of};
use super::scope::{Reads, Scope};
use crate::plan::Plan;
use crate::side::{Side, Sides};

/// The most searches that one disjunct becomes when its rows overflow.
const MAX_PIECES: usize = 8;

/// What the join requires of the analysis of its filter.
#[derive(Debug, Clone, Copy, Default)]
pub struct Needs {
    /// Pairs must be emitted in the order of their probes. That allows only one disjunct, and no pruning by intervals.
    pub order: bool,
    /// It only matters whether a row has a match, so a pair may be found twice.
    pub existence: bool,
    /// The join has equality keys, which already narrow the pairs down. Flags (one-sided predicates) alone are then not
    /// worth a search, unless it can stop at the first match.
    pub has_equalities: bool,
    /// A `<>` stays a residual: one search finds the best few matches sooner than two, and streams gain nothing.
    pub whole_unequal: bool,
}

/// Decomposes the filter of `join`. Returns `None` if the min and max of some rows can never rule out their pairs.
pub fn analyze(filter: Option<&JoinFilter>, join: &Plan, needs: Needs) -> Result<Option<Condition>> {
    let Some(filter) = filter else { return Ok(None) };
    let scope = scope_of(filter, join);
    let conjuncts: Vec<_> = split_conjunction(filter.expression()).into_iter().cloned().collect();
    let mut disjuncts = split(&scope, filter.expression(), needs);
    let common = common_clauses(&disjuncts);
    if disjuncts.len() != 1 && (needs.order || !is_worth_splitting(&scope, &disjuncts, &common)) {
        // Undo the split: every conjunct becomes a residual, and the first one carries the common clauses.
        let atom = |(position, conjunct)| {
            Atom::new(conjunct, if position == 0 { common.clone() } else { Vec::new() }, Exactness::Inexact)
        };
        disjuncts = vec![conjuncts.iter().enumerate().map(atom).collect()];
    }

    let disjuncts_for = |key_use| {
        disjuncts
            .iter()
            .map(|atoms| build_disjunct(&scope, atoms, key_use, needs).map(Arc::new))
            .collect::<Result<Vec<_>>>()
    };
    let exact = disjuncts_for(KeyUse::Exact)?;
    let is_useful = |key: &KeyExpr| !needs.has_equalities || needs.existence || key.value != Value::Absent;
    if !exact.iter().any(|disjunct| disjunct.evaluator.is_some() || disjunct.keys.left.iter().any(is_useful)) {
        return Ok(None);
    }
    let (mut apart, mut rechecked) = (exact.clone(), exact.clone());
    if exact.iter().any(|disjunct| disjunct.needs_exact_keys) {
        let pieces = disjuncts.iter().flat_map(|atoms| in_pieces(atoms));
        apart = pieces.map(|atoms| with_trie(&scope, atoms, needs).map(Arc::new)).collect::<Result<_>>()?;
        rechecked = disjuncts_for(KeyUse::Recheck)?;
    }
    let conjuncts: Vec<_> = conjuncts.iter().map(|conjunct| scope.over_pairs(conjunct)).collect::<Result<_>>()?;
    let infallible: Vec<_> = common.iter().filter(|clause| is_infallible_clause(&scope, clause)).cloned().collect();
    let filter_only = vec![Arc::new(Disjunct { residuals: Residual::plain(&conjuncts), ..Disjunct::of(&infallible) })];
    let common = Arc::new(Disjunct::of(&common));
    Ok(Some(Condition {
        by_key_use: [exact, apart, rechecked, filter_only],
        common,
        conjuncts,
        ..Condition::default()
    }))
}

/// The disjuncts of `predicate`. A `<>` takes two searches, so it is split only if nothing else can be searched by, or
/// if it just makes an inequality strict. And it is split only if that leaves no residual.
fn split(scope: &Scope, predicate: &PhysicalExprRef, needs: Needs) -> Disjuncts {
    let has_unequal = Cell::new(false);
    let whole = disjuncts_of(scope, predicate, &|_| {
        has_unequal.set(true);
        false
    });
    if !has_unequal.get() || needs.whole_unequal || needs.order {
        return whole;
    }
    let common = common_clauses(&whole);
    let is_searchable =
        whole.iter().all(|atoms| atoms.iter().flat_map(|atom| &atom.clauses).any(|clause| clause.compared.is_some()));
    let disjuncts = disjuncts_of(scope, predicate, &|values| !is_searchable || compares(&common, values));
    if are_exact(&disjuncts) { disjuncts } else { whole }
}

fn compares(clauses: &[Clause], values: &Sides<Value>) -> bool {
    clauses.iter().any(|clause| clause.compared.as_ref().is_some_and(|compared| compared.values == *values))
}

fn are_exact(disjuncts: &Disjuncts) -> bool {
    !disjuncts.is_empty() && disjuncts.iter().flatten().all(|atom| atom.exactness == Exactness::Exact)
}

/// Splits a conjunction in two at each solved comparison whose rows may overflow, into pieces that are exact on all rows.
fn in_pieces(atoms: &[Atom]) -> Vec<Vec<Atom>> {
    let mut pieces = vec![atoms.to_vec()];
    for atom in atoms.iter().filter(|atom| atom.exactness == Exactness::DependsOnRows) {
        let is_pending = |other: &Atom| other.exactness == Exactness::DependsOnRows && other.clauses == atom.clauses;
        let halves = atom.only_solution().filter(|_| pieces.len() < MAX_PIECES && pieces[0].iter().any(is_pending));
        let Some(halves) = halves.and_then(|solution| solution.pieces()) else { continue };
        let halves = halves.map(|half| Vec::from_iter(solved_clauses(Arc::new(half))));
        let with_half = |atoms: &Vec<Atom>, half: &Vec<Clause>| {
            let exact = |other: &Atom| Atom { clauses: half.clone(), exactness: Exactness::Exact, ..other.clone() };
            Vec::from_iter(atoms.iter().map(|other| if is_pending(other) { exact(other) } else { other.clone() }))
        };
        pieces = pieces.iter().flat_map(|atoms| halves.iter().map(|half| with_half(atoms, half))).collect();
    }
    pieces
}

/// The disjunct for `atoms` under [`KeyUse::Apart`], in which a trie takes the place of the keys of a `LIKE`.
fn with_trie(scope: &Scope, mut atoms: Vec<Atom>, needs: Needs) -> Result<Disjunct> {
    let like = atoms
        .iter_mut()
        .filter(|atom| atom.exactness == Exactness::DependsOnRows)
        .find_map(|atom| Like::of(scope, &atom.predicate).inspect(|_| *atom = Atom::opaque(&atom.predicate)));
    Ok(Disjunct { like: like.map(Arc::new), ..build_disjunct(scope, &atoms, KeyUse::Apart, needs)? })
}

/// A condition without inequalities, which evaluates the whole filter on pairs.
pub fn as_residuals(filter: Option<&JoinFilter>, join: &Plan) -> Result<Condition> {
    let mut conjuncts = Vec::new();
    if let Some(filter) = filter {
        let scope = scope_of(filter, join);
        conjuncts = split_conjunction(filter.expression())
            .into_iter()
            .map(|conjunct| scope.over_pairs(conjunct))
            .collect::<Result<_>>()?;
    }
    let only = Arc::new(Disjunct { residuals: Residual::plain(&conjuncts), ..Disjunct::default() });
    Ok(Condition { by_key_use: std::array::from_fn(|_| vec![Arc::clone(&only)]), conjuncts, ..Condition::default() })
}

fn scope_of(filter: &JoinFilter, join: &Plan) -> Scope {
    Scope::new(filter, Sides::from_fn(|side| join.children()[side as usize].schema()))
}

/// The reason that `EXPLAIN` gives for a filter that [`analyze`] rejects. `None` if no conjunct reads both sides.
pub fn why_quadratic(filter: &JoinFilter, join: &Plan) -> Option<String> {
    let scope = scope_of(filter, join);
    let conjuncts = split_conjunction(filter.expression());
    let conjunct = conjuncts.into_iter().find(|conjunct| scope.reads(conjunct) == Reads::Both)?;
    if is_volatile(conjunct) {
        return Some(format!("{conjunct} is volatile"));
    }
    let formula = Translator::new(&scope).translate(conjunct)?;
    Some(match formula.parts().into_iter().find(|part| matches!(part.operation, Operation::Unknown)) {
        Some(unknown) => format!("min and max say nothing about {}", unknown.source),
        None => format!("min and max do not rule out {conjunct}"),
    })
}

/// Whether every disjunct is more selective than the `common` clauses, which a single search could use. Or
/// whether they only make some of those strict, as in a test of dominance, so that splitting does away with a residual.
fn is_worth_splitting(scope: &Scope, disjuncts: &Disjuncts, common: &[Clause]) -> bool {
    // Two inequalities in opposite directions make a range: a band, a `BETWEEN` or an overlap.
    let count_ranges = |clauses: &[Clause]| {
        let with_low = |side| {
            clauses
                .iter()
                .filter_map(|clause| clause.compared.as_ref())
                .filter(|compared| compared.low_side() == side)
                .count()
        };
        with_low(Side::Left).min(with_low(Side::Right))
    };
    let narrows = |atoms: &Vec<Atom>| {
        let clauses = clauses_of(atoms.iter().filter(|atom| !atom.is_exclusion));
        match count_ranges(common) {
            0 => {
                clauses.iter().any(|clause| !common.contains(clause))
                    || evaluator(scope, atoms.iter().filter(|atom| atom.exactness == Exactness::Inexact)).is_some()
            }
            shared => count_ranges(&clauses) > shared,
        }
    };
    let mut comparisons = disjuncts.iter().flatten().flat_map(|atom| &atom.clauses).flat_map(|clause| &clause.compared);
    let only_tightens =
        are_exact(disjuncts) && !common.is_empty() && comparisons.all(|compared| compares(common, &compared.values));
    only_tightens || (!disjuncts.is_empty() && disjuncts.iter().all(narrows))
}

/// The keys and residuals for the conjunction of `atoms`. An atom becomes a residual unless its clauses are exact under
/// `key_use`.
fn build_disjunct(scope: &Scope, atoms: &[Atom], key_use: KeyUse, needs: Needs) -> Result<Disjunct> {
    let is_checked = |atom: &&Atom| {
        atom.exactness == Exactness::Inexact || (atom.exactness == Exactness::DependsOnRows && key_use != KeyUse::Exact)
    };
    let mut checked: Vec<&Atom> = atoms.iter().filter(is_checked).collect();
    // Exclusions only prevent duplicates, which do not matter to a semi, anti or mark join.
    if needs.existence && checked.iter().all(|atom| atom.is_exclusion) {
        checked.clear();
    }
    let residual = |atom: &&Atom| {
        let shortcut = IntervalEvaluator::as_shortcut(scope, &atom.predicate)
            .filter(|_| !is_volatile(&atom.predicate))
            .map(Arc::new);
        Ok(Residual { row: scope.over_pairs(&atom.predicate)?, shortcut })
    };
    Ok(Disjunct {
        residuals: checked.iter().map(residual).collect::<Result<_>>()?,
        evaluator: evaluator(scope, checked.into_iter().filter(|_| !needs.order)).map(Arc::new),
        needs_exact_keys: key_use == KeyUse::Exact
            && atoms.iter().any(|atom| atom.exactness == Exactness::DependsOnRows),
        ..Disjunct::of(&clauses_of(atoms))
    })
}

/// An interval evaluator for those of `atoms` that can rule out buckets, if there are any.
fn evaluator<'a>(scope: &Scope, atoms: impl Iterator<Item = &'a Atom>) -> Option<IntervalEvaluator> {
    let predicates = atoms
        .filter(|atom| !atom.is_exclusion && !is_volatile(&atom.predicate))
        .map(|atom| Arc::clone(&atom.predicate));
    IntervalEvaluator::new(scope, &predicates.collect::<Vec<PhysicalExprRef>>())
}

fn is_infallible_clause(scope: &Scope, clause: &Clause) -> bool {
    Side::BOTH.into_iter().all(|side| {
        let values = clause.compared.iter().flat_map(|compared| compared.values[side].inputs(side));
        clause.flags[side].iter().chain(values).all(|expression| is_infallible(expression, &scope.inputs[side]))
    })
}
