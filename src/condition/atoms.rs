//! Derives clauses from a single comparison, `starts_with` or `LIKE`.
//!
//! `logic.rs` calls these functions on the leaves of the boolean expression. Each clause compares a value that is
//! computed from a left row with one that is computed from a right row:
//!
//! ```text
//! predicate                  clauses                                    function
//! r.a < s.b                  r.a < s.b                                  plain_clauses
//! r.a = s.b                  r.a <= s.b, r.a >= s.b                     plain_clauses
//! starts_with(r.name, s.p)   r.name >= s.p, r.name <= s.p || 0xFF       prefix_atom
//! abs(r.k - s.k) <= 2        s.k >= r.k - 2, s.k <= r.k + 2             solve_comparisons
//! ```

use std::sync::Arc;

use datafusion::functions::string::starts_with;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{BinaryExpr, LikeExpr};
use datafusion::physical_expr::{PhysicalExprRef, ScalarFunctionExpr};
use datafusion::physical_expr_common::physical_expr::is_volatile;

use super::arithmetic::solver::{Solution, solutions};
use super::clause::{Atom, Clause, Exactness, KeyComparison};
use super::key_expr::{Role, Value};
use super::prefix::TextKey;
use super::scope::{Reads, Scope};
use crate::algorithm::encode::types::{is_ordered_type, value_type};
use crate::expressions::{inequalities_in, is_inequality};
use crate::side::Side;

/// The most comparisons of one disjunct that are solved. Any others stay residuals, which bounds the planning time.
const MAX_SOLVED: usize = 16;

/// The operands and the operator of `<`, `<=`, `=`, `>=` or `>`.
pub fn as_comparison(predicate: &PhysicalExprRef) -> Option<(&PhysicalExprRef, Operator, &PhysicalExprRef)> {
    let binary = predicate.downcast_ref::<BinaryExpr>()?;
    (is_inequality(*binary.op()) || *binary.op() == Operator::Eq).then_some((
        binary.left(),
        *binary.op(),
        binary.right(),
    ))
}

/// If `first` and `second` read opposite sides: the side of `first`, and each rewritten over its own input's schema.
fn of_each_side(
    scope: &Scope,
    first: &PhysicalExprRef,
    second: &PhysicalExprRef,
) -> Option<(Side, [PhysicalExprRef; 2])> {
    let Reads::One(side) = scope.reads(first) else { return None };
    (scope.reads(second) == Reads::One(side.other()))
        .then(|| Some((side, [scope.over_input(first, side)?, scope.over_input(second, side.other())?])))?
}

/// The clauses for a comparison whose operands read one side each, and have the same sortable type.
pub fn plain_clauses(scope: &Scope, predicate: &PhysicalExprRef) -> Option<Vec<Clause>> {
    let (first, operator, second) = as_comparison(predicate)?;
    let (side, [first_value, second_value]) = of_each_side(scope, first, second)?;
    let (first_type, second_type) = (scope.type_of(first), scope.type_of(second));
    let clause = |operator| {
        Clause::comparing(KeyComparison::new(
            side,
            Value::Plain(Arc::clone(&first_value)),
            operator,
            Value::Plain(Arc::clone(&second_value)),
        ))
    };
    (is_ordered_type(&first_type) && value_type(&first_type) == value_type(&second_type))
        .then(|| inequalities_in(operator).map(clause).collect())
}

/// The atom for `starts_with` or `LIKE`, where the string is from one side and the prefix or pattern from the other.
pub fn prefix_atom(scope: &Scope, predicate: &PhysicalExprRef) -> Option<Atom> {
    let (text, prefix, is_pattern) = match predicate.downcast_ref::<LikeExpr>() {
        Some(like) => (!like.negated() && !like.case_insensitive()).then_some((like.expr(), like.pattern(), true))?,
        None => {
            match predicate.downcast_ref::<ScalarFunctionExpr>().filter(|call| *call.fun() == *starts_with())?.args() {
                [text, prefix] => (text, prefix, false),
                _ => return None,
            }
        }
    };
    let are_texts = [text, prefix].iter().all(|operand| value_type(&scope.type_of(operand)).is_string());
    let (side, [text, prefix]) = of_each_side(scope, text, prefix).filter(|_| are_texts)?;
    let clauses = [(Operator::GtEq, false), (Operator::LtEq, true)].map(|(operator, is_last)| {
        let end = Value::Text(Arc::clone(&prefix), TextKey::Prefix { is_last, is_pattern });
        Clause::comparing(KeyComparison::new(side, Value::Text(Arc::clone(&text), TextKey::Whole), operator, end))
    });
    Some(Atom::new(predicate, clauses.into(), if is_pattern { Exactness::DependsOnRows } else { Exactness::Exact }))
}

/// Adds clauses to the comparisons among `atoms` that have none, by solving each for one of its terms.
///
/// Comparisons of the same expression are solved together, because a band says more than its two halves do.
pub fn solve_comparisons(scope: &Scope, atoms: &mut [Atom]) {
    let unsolved = |atom: &Atom| {
        let (first, operator, second) =
            as_comparison(&atom.predicate).filter(|_| atom.clauses.is_empty() && !is_volatile(&atom.predicate))?;
        let orientations = [(first, operator, second), (second, operator.swap()?, first)];
        Some(orientations.map(|(expression, operator, limit)| (Arc::clone(expression), (operator, Arc::clone(limit)))))
    };
    let mut pending: Vec<_> = atoms
        .iter()
        .enumerate()
        .filter_map(|(position, atom)| Some((position, unsolved(atom)?)))
        .take(MAX_SOLVED)
        .collect();
    while let Some((_, orientations)) = pending.first().cloned() {
        let mixed = orientations
            .iter()
            .map(|(expression, _)| expression)
            .filter(|expression| scope.reads(expression) == Reads::Both);
        let solved = mixed.map(|expression| {
            let limit_on = |orientations: &[(PhysicalExprRef, _); 2]| {
                orientations.iter().find(|(operand, _)| operand == expression).map(|(_, limit)| Clone::clone(limit))
            };
            let (positions, limits): (Vec<usize>, Vec<_>) = pending
                .iter()
                .filter_map(|(position, orientations)| Some((*position, limit_on(orientations)?)))
                .unzip();
            (positions, solutions(scope, expression, &limits))
        });
        let Some((positions, solutions)) = solved.into_iter().find(|(_, solutions)| !solutions.is_empty()) else {
            pending.remove(0);
            continue;
        };
        let exactness =
            if solutions.iter().any(Solution::is_exact) { Exactness::DependsOnRows } else { Exactness::Inexact };
        let clauses: Vec<_> = solutions.into_iter().flat_map(|solution| solved_clauses(Arc::new(solution))).collect();
        pending.retain(|(position, _)| !positions.contains(position));
        positions
            .into_iter()
            .for_each(|position| (atoms[position].clauses, atoms[position].exactness) = (clauses.clone(), exactness));
    }
}

/// `target >= low` and `target <= high`, for the ends that `solution` has.
pub fn solved_clauses(solution: Arc<Solution>) -> impl Iterator<Item = Clause> {
    let ends = [(solution.ends.low, Operator::GtEq, Role::LowEnd), (solution.ends.high, Operator::LtEq, Role::HighEnd)];
    ends.into_iter().filter(|(is_limited, ..)| *is_limited).map(move |(_, operator, end)| {
        let value = |role| Value::Solved(Arc::clone(&solution), role);
        Clause::comparing(KeyComparison::new(solution.target().side, value(Role::Target), operator, value(end)))
    })
}
