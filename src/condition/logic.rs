//! Takes `AND`, `OR` and `NOT` apart, into alternatives that no pair satisfies twice.
//!
//! Each alternative keeps its atoms in the order in which SQL would run them, so a guard still comes before what it guards.

use std::cell::Cell;
use std::sync::Arc;

use arrow::datatypes::Schema;
use datafusion::common::ScalarValue;
use datafusion::functions::core::{greatest, least};
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{BinaryExpr, IsNullExpr, Literal, NotExpr, lit};
use datafusion::physical_expr::{PhysicalExprRef, ScalarFunctionExpr};
use datafusion::physical_expr_common::physical_expr::is_volatile;

use super::atoms::{as_comparison, plain_clauses, prefix_atom, solve_comparisons};
use super::clause::{Atom, Clause, Exactness, KeyComparison, are_disjoint, common_clauses};
use super::equivalents::{equivalent, is_null};
use super::key_expr::Value;
use super::scope::Scope;
use crate::expressions::binary;
use crate::side::Side;

/// Each alternative has an index of its own.
const MAX_DISJUNCTS: usize = 8;
const MAX_CLAUSES: usize = 12;
/// Nested `OR`s can take exponential work, so the predicates after this many stay as they are.
const MAX_STEPS: usize = 400;

/// A pair matches if it satisfies all atoms of one alternative.
pub type Disjuncts = Vec<Vec<Atom>>;

/// That `expression` is `outcome`, or with `or_null`, is not the opposite.
#[derive(Clone)]
struct Test {
    expression: PhysicalExprRef,
    outcome: bool,
    or_null: bool,
}

impl Test {
    fn is_true(expression: &PhysicalExprRef) -> Self {
        Self { expression: Arc::clone(expression), outcome: true, or_null: false }
    }

    fn of(&self, expression: &PhysicalExprRef) -> Self {
        Self { expression: Arc::clone(expression), ..*self }
    }

    fn fails(&self) -> Self {
        Self { outcome: !self.outcome, or_null: !self.or_null, ..self.clone() }
    }

    /// True where the test passes.
    fn predicate(&self) -> PhysicalExprRef {
        match (self.outcome, self.or_null) {
            (true, false) => Arc::clone(&self.expression),
            (false, false) => Arc::new(NotExpr::new(Arc::clone(&self.expression))),
            (outcome, true) => binary(&self.expression, Operator::IsDistinctFrom, &lit(!outcome)),
        }
    }

    /// The same test of the operand of a `NOT`, an `IS TRUE` or the like.
    fn inner(&self) -> Option<Self> {
        if let Some(not) = self.expression.downcast_ref::<NotExpr>() {
            return Some(Self { outcome: !self.outcome, ..self.of(not.arg()) });
        }
        let is = self.expression.downcast_ref::<BinaryExpr>()?;
        let ScalarValue::Boolean(Some(outcome)) = *is.right().downcast_ref::<Literal>()?.value() else { return None };
        let inner = Self { expression: Arc::clone(is.left()), outcome, or_null: false };
        match is.op() {
            Operator::IsNotDistinctFrom => Some(if self.outcome { inner } else { inner.fails() }),
            Operator::IsDistinctFrom => Some(if self.outcome { inner.fails() } else { inner }),
            _ => None,
        }
    }

    /// The operator and the operands of a chain of `AND`s or `OR`s.
    fn chain(&self) -> Option<(Operator, Vec<Self>)> {
        let operator =
            *self.expression.downcast_ref::<BinaryExpr>().filter(|binary| binary.op().is_logic_operator())?.op();
        let (mut operands, mut unseen) = (Vec::new(), vec![&self.expression]);
        while let Some(next) = unseen.pop() {
            match next.downcast_ref::<BinaryExpr>().filter(|binary| *binary.op() == operator) {
                Some(binary) => unseen.extend([binary.right(), binary.left()]),
                None => operands.push(self.of(next)),
            }
        }
        Some((operator, operands))
    }
}

pub fn disjuncts_of(scope: &Scope, predicate: &PhysicalExprRef) -> Disjuncts {
    let splitter = Splitter { scope, steps: Cell::new(0) };
    splitter.solved(&Test::is_true(predicate))
}

struct Splitter<'a> {
    scope: &'a Scope,
    steps: Cell<usize>,
}

impl Splitter<'_> {
    fn solved(&self, test: &Test) -> Disjuncts {
        let mut disjuncts = self.split(test);
        disjuncts.iter_mut().for_each(|atoms| solve_comparisons(self.scope, atoms));
        disjuncts
    }

    fn split(&self, test: &Test) -> Disjuncts {
        let predicate = test.predicate();
        let (is_volatile, chain) = (is_volatile(&predicate), test.chain());
        let needs_all = chain.as_ref().is_some_and(|(operator, _)| (*operator == Operator::And) == test.outcome);
        self.steps.set(self.steps.get() + 1);
        // A volatile predicate has to run once for each pair, as it stands.
        if self.steps.get() > MAX_STEPS || (is_volatile && !needs_all) {
            return vec![vec![Atom::opaque(&predicate)]];
        }
        if let Some(inner) = test.inner() {
            return self.split(&inner);
        }
        if let Some(flag) = self.flag(&predicate).filter(|_| !is_volatile) {
            return vec![vec![Atom::new(&predicate, vec![flag], Exactness::Exact)]];
        }
        match chain {
            Some((_, operands)) if needs_all => self.all(&operands),
            Some((_, operands)) if operands.len() <= 2 * MAX_DISJUNCTS => self.any(&predicate, &operands),
            Some(_) => vec![vec![Atom::opaque(&predicate)]],
            None => self.simple(test).unwrap_or_else(|| vec![vec![Atom::opaque(&predicate)]]),
        }
    }

    fn flag(&self, predicate: &PhysicalExprRef) -> Option<Clause> {
        let side = self.scope.side_of(predicate)?;
        Some(Clause::flag(side, self.scope.over_input(predicate, side)?))
    }

    /// That a comparison of a value of each side is NULL.
    fn null_flags(&self, comparison: &PhysicalExprRef) -> Option<Clause> {
        let (first, _, second) = as_comparison(comparison)?;
        plain_clauses(self.scope, comparison)?;
        Some(self.flag(&is_null(first))?.or_flags(&self.flag(&is_null(second))?))
    }

    /// For a test of anything but `AND`, `OR` and `NOT`.
    fn simple(&self, test: &Test) -> Option<Disjuncts> {
        let exact = |clauses| Some(vec![vec![Atom::new(&test.predicate(), clauses, Exactness::Exact)]]);
        if let Some(null) = test.expression.downcast_ref::<IsNullExpr>().filter(|_| test.outcome) {
            return exact(vec![self.null_flags(null.arg())?]);
        }
        let holds = match test.expression.downcast_ref::<BinaryExpr>() {
            _ if test.outcome => Arc::clone(&test.expression),
            Some(denied) if denied.op().supports_propagation() => {
                binary(denied.left(), denied.op().negate()?, denied.right())
            }
            _ => return None,
        };
        match plain_clauses(self.scope, &holds) {
            Some(clauses) if test.or_null => {
                let nulls = self.null_flags(&holds)?;
                exact(clauses.iter().map(|clause| clause.or_flags(&nulls)).collect())
            }
            Some(clauses) => exact(clauses),
            None if test.or_null => None,
            None => match equivalent(self.scope, &holds) {
                Some(simpler) => Some(self.split(&Test::is_true(&simpler))),
                None => Some(vec![vec![prefix_atom(self.scope, &holds).unwrap_or_else(|| Atom::opaque(&holds))]]),
            },
        }
    }

    fn all(&self, tests: &[Test]) -> Disjuncts {
        tests.iter().fold(vec![Vec::new()], |so_far: Disjuncts, test| {
            let mut own = self.split(test);
            if so_far.len() * own.len() > MAX_DISJUNCTS {
                own = vec![vec![Atom::new(&test.predicate(), common_clauses(&own), Exactness::Inexact)]];
            }
            let pairs = so_far.iter().flat_map(|first| own.iter().map(move |second| (first, second)));
            pairs
                .filter(|(first, second)| own.len() == 1 || !are_contrary(first, second))
                .map(|(first, second)| [&first[..], second].concat())
                .collect()
        })
    }

    /// `predicate` is true if any of `tests` passes.
    fn any(&self, predicate: &PhysicalExprRef, tests: &[Test]) -> Disjuncts {
        let each: Vec<Disjuncts> = tests.iter().map(|test| self.solved(test)).collect();
        if let Some(atom) = self.as_one(predicate, &each) {
            return vec![vec![atom]];
        }
        if each.iter().map(Vec::len).sum::<usize>() > MAX_DISJUNCTS {
            return vec![vec![Atom::new(predicate, common_clauses(&each.concat()), Exactness::Inexact)]];
        }
        let mut disjuncts = Vec::new();
        for (position, own) in each.iter().enumerate() {
            for atoms in own {
                let is_apart = |other: &Vec<Atom>| are_disjoint(other, atoms) || are_contrary(other, atoms);
                let overlapping = (0..position).filter(|&earlier| !each[earlier].iter().all(is_apart));
                disjuncts.push(
                    overlapping.map(|earlier| self.exclusion(&tests[earlier])).chain(atoms.iter().cloned()).collect(),
                );
            }
        }
        disjuncts
    }

    /// That `test` fails.
    fn exclusion(&self, test: &Test) -> Atom {
        let fails = test.fails();
        let exact = match &self.split(&fails)[..] {
            [atoms] => Some(Atom::of_all(&fails.predicate(), atoms))
                .filter(|atom| atom.exactness == Exactness::Exact && atom.clauses.len() <= 2),
            _ => None,
        };
        Atom { is_exclusion: true, ..exact.unwrap_or_else(|| Atom::opaque(&fails.predicate())) }
    }

    /// One atom for a disjunction, if a single search serves it.
    fn as_one(&self, predicate: &PhysicalExprRef, each: &[Disjuncts]) -> Option<Atom> {
        let atoms =
            each.iter().map(|own| if let [atoms] = &own[..] { Some(Atom::of_all(predicate, atoms)) } else { None });
        let only_flags = |atom: &Atom| {
            atom.exactness == Exactness::Exact && atom.clauses.iter().all(|clause| clause.compared.is_none())
        };
        let (flags, others): (Vec<_>, Vec<_>) = atoms.collect::<Option<Vec<_>>>()?.into_iter().partition(only_flags);
        let mut whole = match &others[..] {
            [] => Atom::new(predicate, vec![Clause::default()], Exactness::Exact),
            [only] => only.clone(),
            [a, b] => Atom::new(predicate, self.hull(&a.clauses, &b.clauses)?, Exactness::Inexact),
            _ => return None,
        };
        for atom in flags {
            whole.clauses = whole
                .clauses
                .iter()
                .flat_map(|clause| atom.clauses.iter().map(|flags| clause.or_flags(flags)))
                .collect();
            if whole.clauses.len() > MAX_CLAUSES {
                return None;
            }
        }
        Some(whole)
    }

    /// The clauses for two ranges that meet: `C AND P OR NOT C AND Q` is `(C OR Q) AND (NOT C OR P)`.
    fn hull(&self, a: &[Clause], b: &[Clause]) -> Option<Vec<Clause>> {
        let ([a, p], [b, q]) = (<&[_; 2]>::try_from(a).ok()?, <&[_; 2]>::try_from(b).ok()?);
        let orders = [(a, p, b, q), (p, a, b, q), (a, p, q, b), (p, a, q, b)];
        orders.into_iter().find_map(|(test, then, opposite, otherwise)| {
            let (test, opposite) = (test.bare()?, opposite.bare()?);
            test.is_opposite_of(opposite)
                .then(|| Some(vec![self.either(test, otherwise.bare()?)?, self.either(opposite, then.bare()?)?]))?
        })
    }

    /// A clause that holds if either of two limits on one value does.
    fn either(&self, a: &KeyComparison, b: &KeyComparison) -> Option<Clause> {
        let side = Side::BOTH
            .into_iter()
            .find(|side| a.values[side.other()] == b.values[side.other()] && a.low_side() == b.low_side())?;
        let (Value::Plain(first), Value::Plain(second)) = (&a.values[side], &b.values[side]) else { return None };
        let input: &Schema = &self.scope.inputs[side];
        let data_type = first
            .data_type(input)
            .ok()
            .filter(|own| own.is_primitive() && second.data_type(input).ok().as_ref() == Some(own))?;
        let function = if a.low_side() == side { least() } else { greatest() };
        let loosest =
            ScalarFunctionExpr::try_new(function, vec![Arc::clone(first), Arc::clone(second)], input, Arc::default())
                .ok()?;
        let mut compared = a.or_equal();
        (*loosest.return_type() == data_type).then(|| {
            compared.values[side] = Value::Plain(Arc::new(loosest));
            Clause::comparing(compared)
        })
    }
}

/// Whether one has a predicate that the other says is not true, as the branches of a `CASE` do.
fn are_contrary(a: &[Atom], b: &[Atom]) -> bool {
    let denies = |a: &[Atom], b: &[Atom]| {
        let denials = a
            .iter()
            .filter(|own| !is_volatile(&own.predicate))
            .map(|own| Test::is_true(&own.predicate).fails().predicate());
        denials.into_iter().any(|denial| b.iter().any(|other| other.predicate.eq(&denial)))
    };
    denies(a, b) || denies(b, a)
}
