//! Decides which searches serve a join filter, or why none does.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::physical_expr::{PhysicalExprRef, split_conjunction};
use datafusion::physical_expr_common::physical_expr::is_volatile;
use datafusion::physical_plan::joins::utils::JoinFilter;

use super::arithmetic::evaluator::IntervalEvaluator;
use super::arithmetic::formula::Operation;
use super::arithmetic::translation::Translator;
use super::clause::{Atom, Clause, Exactness, clauses_of, common_clauses};
use super::decomposed::{Condition, KeyUse};
use super::disjunct::{Disjunct, Residual};
use super::infallible::is_infallible;
use super::key_expr::{KeyExpr, Value};
use super::logic::{Disjuncts, disjuncts_of};
use super::scope::{Reads, Scope};
use crate::plan::Plan;
use crate::side::{Side, Sides};

/// What the join around a filter needs.
#[derive(Debug, Clone, Copy, Default)]
pub struct Needs {
    /// Pairs have to leave in the order of their probes, which takes a single search by keys.
    pub order: bool,
    /// It only matters whether a row has a match, so a pair may be found twice.
    pub existence: bool,
    /// Equality keys already narrow the pairs down, so flags alone are not worth a search, unless it can stop early.
    pub comparison: bool,
}

/// The condition for the filter of `join`, if min and max can rule out any of its pairs.
pub fn analyze(filter: Option<&JoinFilter>, join: &Plan, needs: Needs) -> Result<Option<Condition>> {
    let Some(filter) = filter else { return Ok(None) };
    let scope = scope_of(filter, join);
    let conjuncts: Vec<_> = split_conjunction(filter.expression()).into_iter().cloned().collect();
    let mut disjuncts = disjuncts_of(&scope, filter.expression());
    let common = common_clauses(&disjuncts);
    if disjuncts.len() != 1 && (needs.order || !is_worth_splitting(&scope, &disjuncts, &common)) {
        let atom = |(position, conjunct)| {
            Atom::new(conjunct, if position == 0 { common.clone() } else { Vec::new() }, Exactness::Inexact)
        };
        disjuncts = vec![conjuncts.iter().enumerate().map(atom).collect()];
    }

    let searches = |key_use| {
        disjuncts.iter().map(|atoms| search(&scope, atoms, key_use, needs).map(Arc::new)).collect::<Result<Vec<_>>>()
    };
    let exact = searches(KeyUse::Exact)?;
    let compares = |key: &KeyExpr| !needs.comparison || needs.existence || key.value != Value::Absent;
    if !exact.iter().any(|search| search.evaluator.is_some() || search.keys.left.iter().any(compares)) {
        return Ok(None);
    }
    let rechecked =
        if exact.iter().any(|search| search.needs_exact_keys) { searches(KeyUse::Recheck)? } else { exact.clone() };
    let conjuncts: Vec<_> = conjuncts.iter().map(|conjunct| scope.over_pairs(conjunct)).collect::<Result<_>>()?;
    let infallible: Vec<_> = common.iter().filter(|clause| cannot_raise(&scope, clause)).cloned().collect();
    let filter_only = vec![Arc::new(Disjunct { residuals: Residual::plain(&conjuncts), ..Disjunct::of(&infallible) })];
    let common = Arc::new(Disjunct::of(&common));
    Ok(Some(Condition { by_key_use: [exact, rechecked, filter_only], common, conjuncts, ..Condition::default() }))
}

/// The condition that has no keys, and checks all of the filter on pairs.
pub fn as_residuals(filter: Option<&JoinFilter>, join: &Plan) -> Result<Condition> {
    let mut conjuncts = Vec::new();
    if let Some(filter) = filter {
        let scope = scope_of(filter, join);
        conjuncts = split_conjunction(filter.expression())
            .into_iter()
            .map(|own| scope.over_pairs(own))
            .collect::<Result<_>>()?;
    }
    let only = Arc::new(Disjunct { residuals: Residual::plain(&conjuncts), ..Disjunct::default() });
    Ok(Condition { by_key_use: std::array::from_fn(|_| vec![Arc::clone(&only)]), conjuncts, ..Condition::default() })
}

fn scope_of(filter: &JoinFilter, join: &Plan) -> Scope {
    Scope::new(filter, Sides::from_fn(|side| join.children()[side as usize].schema()))
}

/// Why `analyze` finds no use for min and max; `None` if the filter does not relate the sides at all.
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

/// Whether each alternative narrows the pairs down further than the clauses that they all have.
fn is_worth_splitting(scope: &Scope, disjuncts: &Disjuncts, common: &[Clause]) -> bool {
    // The number of bands, ranges and overlaps.
    let enclosures = |clauses: &[Clause]| {
        let with_low = |side| {
            clauses.iter().filter_map(|clause| clause.compared.as_ref()).filter(|own| own.low_side() == side).count()
        };
        with_low(Side::Left).min(with_low(Side::Right))
    };
    let narrows = |atoms: &Vec<Atom>| {
        let own = clauses_of(atoms.iter().filter(|atom| !atom.is_exclusion));
        match enclosures(common) {
            0 => {
                own.iter().any(|clause| !common.contains(clause))
                    || evaluator(scope, atoms.iter().filter(|atom| atom.exactness == Exactness::Inexact)).is_some()
            }
            shared => enclosures(&own) > shared,
        }
    };
    !disjuncts.is_empty() && disjuncts.iter().all(narrows)
}

fn search(scope: &Scope, atoms: &[Atom], key_use: KeyUse, needs: Needs) -> Result<Disjunct> {
    let is_checked = |atom: &&Atom| {
        atom.exactness == Exactness::Inexact || (atom.exactness == Exactness::DependsOnRows && key_use != KeyUse::Exact)
    };
    let mut checked: Vec<&Atom> = atoms.iter().filter(is_checked).collect();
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

fn evaluator<'a>(scope: &Scope, atoms: impl Iterator<Item = &'a Atom>) -> Option<IntervalEvaluator> {
    let predicates = atoms
        .filter(|atom| !atom.is_exclusion && !is_volatile(&atom.predicate))
        .map(|atom| Arc::clone(&atom.predicate));
    IntervalEvaluator::new(scope, &predicates.collect::<Vec<PhysicalExprRef>>())
}

fn cannot_raise(scope: &Scope, clause: &Clause) -> bool {
    Side::BOTH.into_iter().all(|side| {
        let values = clause.compared.iter().flat_map(|compared| compared.values[side].inputs(side));
        clause.flags[side].iter().chain(values).all(|expression| is_infallible(expression, &scope.inputs[side]))
    })
}
