//! Brings a join filter into disjunctive normal form (DNF), with disjuncts that share no pair.
//!
//! The join runs one search for each disjunct and does not deduplicate. So `A OR B` becomes `A` and
//! `A IS NOT TRUE AND B`, unless the two already contradict each other. The added atom is called an *exclusion*.
//!
//! ```text
//! r.a > s.a OR r.b > s.b
//!
//! disjunct 1   r.a > s.a
//! disjunct 2   (r.a <= s.a OR r.a IS NULL OR s.a IS NULL) AND r.b > s.b
//! ```
//!
//! An `OR` is not split if one search can serve it: `r.t < s.hi OR s.hi IS NULL` is a single clause. Nor is it split
//! where the DNF would grow too large. It then stays one atom, with the clauses that all its operands imply.
//!
//! `NOT` is pushed down to the leaves under SQL's three-valued logic, by [`TruthTest`]. Each disjunct keeps its atoms
//! in the order in which DataFusion would evaluate them, so a guard still comes before what it guards.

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
use super::equivalents::equivalent;
use super::key_expr::Value;
use super::scope::Scope;
use crate::expressions::{binary, is_null};
use crate::side::Side;

/// Kept small because each disjunct needs an index of its own.
const MAX_DISJUNCTS: usize = 8;
/// The most clauses that distributing an `OR` of flags over a conjunction may produce.
const MAX_CLAUSES: usize = 12;
/// Nested `OR`s can take exponential work, so after visiting this many predicates the rest are left unsplit.
const MAX_STEPS: usize = 400;

/// A filter in DNF: a pair matches if it satisfies all atoms of one of the lists.
pub type Disjuncts = Vec<Vec<Atom>>;

/// `expression IS TRUE`, or one of the three other tests of a nullable boolean.
///
/// | `outcome` | without `or_null` | with `or_null` |
/// |---|---|---|
/// | true | `IS TRUE` | `IS NOT FALSE` |
/// | false | `IS FALSE` | `IS NOT TRUE` |
#[derive(Clone)]
struct TruthTest {
    expression: PhysicalExprRef,
    outcome: bool,
    or_null: bool,
}

impl TruthTest {
    fn is_true(expression: &PhysicalExprRef) -> Self {
        Self { expression: Arc::clone(expression), outcome: true, or_null: false }
    }

    /// The same test, applied to another expression.
    fn of(&self, expression: &PhysicalExprRef) -> Self {
        Self { expression: Arc::clone(expression), ..*self }
    }

    /// The test that passes exactly where this one does not.
    fn negated(&self) -> Self {
        Self { outcome: !self.outcome, or_null: !self.or_null, ..self.clone() }
    }

    /// An expression that is true where the test passes.
    fn predicate(&self) -> PhysicalExprRef {
        match (self.outcome, self.or_null) {
            (true, false) => Arc::clone(&self.expression),
            (false, false) => Arc::new(NotExpr::new(Arc::clone(&self.expression))),
            (outcome, true) => binary(&self.expression, Operator::IsDistinctFrom, &lit(!outcome)),
        }
    }

    /// If the expression is a `NOT`, an `IS TRUE` or the like, the equivalent test of its operand.
    fn inner(&self) -> Option<Self> {
        if let Some(not) = self.expression.downcast_ref::<NotExpr>() {
            return Some(Self { outcome: !self.outcome, ..self.of(not.arg()) });
        }
        let is = self.expression.downcast_ref::<BinaryExpr>()?;
        let ScalarValue::Boolean(Some(outcome)) = *is.right().downcast_ref::<Literal>()?.value() else { return None };
        let inner = Self { expression: Arc::clone(is.left()), outcome, or_null: false };
        match is.op() {
            Operator::IsNotDistinctFrom => Some(if self.outcome { inner } else { inner.negated() }),
            Operator::IsDistinctFrom => Some(if self.outcome { inner.negated() } else { inner }),
            _ => None,
        }
    }

    /// If the expression is a chain of `AND`s or of `OR`s, its operator and this test applied to each operand.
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

/// The DNF of `predicate`, with the clauses that follow from each atom.
pub fn disjuncts_of(scope: &Scope, predicate: &PhysicalExprRef) -> Disjuncts {
    let splitter = Splitter { scope, steps: Cell::new(0) };
    splitter.solved(&TruthTest::is_true(predicate))
}

/// The state of the recursive descent.
struct Splitter<'a> {
    scope: &'a Scope,
    /// The number of predicates visited, for [`MAX_STEPS`].
    steps: Cell<usize>,
}

impl Splitter<'_> {
    /// Splits `test`, and then solves the comparisons whose operands read both sides.
    fn solved(&self, test: &TruthTest) -> Disjuncts {
        let mut disjuncts = self.split(test);
        disjuncts.iter_mut().for_each(|atoms| solve_comparisons(self.scope, atoms));
        disjuncts
    }

    fn split(&self, test: &TruthTest) -> Disjuncts {
        let predicate = test.predicate();
        let (is_volatile, chain) = (is_volatile(&predicate), test.chain());
        // By De Morgan's laws, an `AND` that must be true and an `OR` that must be false are both conjunctions.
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
            // An `OR` may have more operands than `MAX_DISJUNCTS`, since its flags can merge into one atom.
            Some((_, operands)) if operands.len() <= 2 * MAX_DISJUNCTS => self.any(&predicate, &operands),
            Some(_) => vec![vec![Atom::opaque(&predicate)]],
            None => self.leaf(test).unwrap_or_else(|| vec![vec![Atom::opaque(&predicate)]]),
        }
    }

    /// `predicate` as a flag, unless it reads both sides.
    fn flag(&self, predicate: &PhysicalExprRef) -> Option<Clause> {
        let side = self.scope.side_of(predicate)?;
        Some(Clause::flag(side, self.scope.over_input(predicate, side)?))
    }

    /// The clause `a IS NULL OR b IS NULL`, which holds where a plain comparison of `a` and `b` is NULL.
    fn null_flags(&self, comparison: &PhysicalExprRef) -> Option<Clause> {
        let (first, _, second) = as_comparison(comparison)?;
        plain_clauses(self.scope, comparison)?;
        Some(self.flag(&is_null(first))?.or_flags(&self.flag(&is_null(second))?))
    }

    /// Splits a test of anything but `AND`, `OR` and `NOT`. `None` if no clause follows from it.
    fn leaf(&self, test: &TruthTest) -> Option<Disjuncts> {
        let exact = |clauses| Some(vec![vec![Atom::new(&test.predicate(), clauses, Exactness::Exact)]]);
        if let Some(null) = test.expression.downcast_ref::<IsNullExpr>().filter(|_| test.outcome) {
            return exact(vec![self.null_flags(null.arg())?]);
        }
        let holds = match test.expression.downcast_ref::<BinaryExpr>() {
            _ if test.outcome => Arc::clone(&test.expression),
            Some(comparison) if comparison.op().supports_propagation() => {
                binary(comparison.left(), comparison.op().negate()?, comparison.right())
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
                Some(simpler) => Some(self.split(&TruthTest::is_true(&simpler))),
                None => Some(vec![vec![prefix_atom(self.scope, &holds).unwrap_or_else(|| Atom::opaque(&holds))]]),
            },
        }
    }

    /// The conjunction of `tests`: the cross product of their disjuncts, without contradictory combinations.
    fn all(&self, tests: &[TruthTest]) -> Disjuncts {
        tests.iter().fold(vec![Vec::new()], |so_far: Disjuncts, test| {
            let mut factor = self.split(test);
            if so_far.len() * factor.len() > MAX_DISJUNCTS {
                factor = vec![vec![Atom::new(&test.predicate(), common_clauses(&factor), Exactness::Inexact)]];
            }
            let pairs = so_far.iter().flat_map(|first| factor.iter().map(move |second| (first, second)));
            pairs
                .filter(|(first, second)| factor.len() == 1 || !are_contrary(first, second))
                .map(|(first, second)| [&first[..], second].concat())
                .collect()
        })
    }

    /// The disjunction of `tests`, which `predicate` is as a whole. A disjunct gets an exclusion for each earlier test
    /// that it may overlap with.
    fn any(&self, predicate: &PhysicalExprRef, tests: &[TruthTest]) -> Disjuncts {
        let each: Vec<Disjuncts> = tests.iter().map(|test| self.solved(test)).collect();
        if let Some(atom) = self.as_single_atom(predicate, &each) {
            return vec![vec![atom]];
        }
        if each.iter().map(Vec::len).sum::<usize>() > MAX_DISJUNCTS {
            return vec![vec![Atom::new(predicate, common_clauses(&each.concat()), Exactness::Inexact)]];
        }
        let mut disjuncts = Vec::new();
        for (position, operand) in each.iter().enumerate() {
            for atoms in operand {
                let is_apart = |other: &Vec<Atom>| are_disjoint(other, atoms) || are_contrary(other, atoms);
                let overlapping = (0..position).filter(|&earlier| !each[earlier].iter().all(is_apart));
                disjuncts.push(
                    overlapping.map(|earlier| self.exclusion(&tests[earlier])).chain(atoms.iter().cloned()).collect(),
                );
            }
        }
        disjuncts
    }

    /// An atom that holds where `test` does not pass. It has clauses only if at most two decide it exactly.
    fn exclusion(&self, test: &TruthTest) -> Atom {
        let negated = test.negated();
        let exact = match &self.split(&negated)[..] {
            [atoms] => Some(Atom::of_all(&negated.predicate(), atoms))
                .filter(|atom| atom.exactness == Exactness::Exact && atom.clauses.len() <= 2),
            _ => None,
        };
        Atom { is_exclusion: true, ..exact.unwrap_or_else(|| Atom::opaque(&negated.predicate())) }
    }

    /// One atom for a whole disjunction, if a single search can serve it. `each` has the DNF of each operand.
    ///
    /// That is so if all operands are flags, apart from one conjunction or from two ranges that meet.
    fn as_single_atom(&self, predicate: &PhysicalExprRef, each: &[Disjuncts]) -> Option<Atom> {
        let atoms = each
            .iter()
            .map(|operand| if let [atoms] = &operand[..] { Some(Atom::of_all(predicate, atoms)) } else { None });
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

    /// The clauses that cover two ranges that meet, by `C AND P OR NOT C AND Q` = `(C OR Q) AND (NOT C OR P)`.
    ///
    /// ```text
    /// a        s.lo <= r.lo AND r.lo <= s.hi
    /// b        r.lo <= s.lo AND s.lo <= r.hi
    /// result   s.lo <= greatest(r.lo, r.hi) AND r.lo <= greatest(s.lo, s.hi)
    /// ```
    fn hull(&self, a: &[Clause], b: &[Clause]) -> Option<Vec<Clause>> {
        let ([a, p], [b, q]) = (<&[_; 2]>::try_from(a).ok()?, <&[_; 2]>::try_from(b).ok()?);
        let orders = [(a, p, b, q), (p, a, b, q), (a, p, q, b), (p, a, q, b)];
        orders.into_iter().find_map(|(test, then, opposite, otherwise)| {
            let (test, opposite) = (test.without_flags()?, opposite.without_flags()?);
            test.is_opposite_of(opposite).then(|| {
                Some(vec![
                    self.either(test, otherwise.without_flags()?)?,
                    self.either(opposite, then.without_flags()?)?,
                ])
            })?
        })
    }

    /// A clause that holds if either of two limits on one value does: `x < a OR x < b` gives `x <= greatest(a, b)`.
    fn either(&self, a: &KeyComparison, b: &KeyComparison) -> Option<Clause> {
        let side = Side::BOTH
            .into_iter()
            .find(|side| a.values[side.other()] == b.values[side.other()] && a.low_side() == b.low_side())?;
        let (Value::Plain(first), Value::Plain(second)) = (&a.values[side], &b.values[side]) else { return None };
        let input: &Schema = &self.scope.inputs[side];
        let data_type = first.data_type(input).ok().filter(|first_type| {
            first_type.is_primitive() && second.data_type(input).ok().as_ref() == Some(first_type)
        })?;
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

/// Whether one conjunction has a predicate `p` and the other `p IS NOT TRUE`, as the branches of a `CASE` do.
fn are_contrary(a: &[Atom], b: &[Atom]) -> bool {
    let negates = |a: &[Atom], b: &[Atom]| {
        let negations = a
            .iter()
            .filter(|atom| !is_volatile(&atom.predicate))
            .map(|atom| TruthTest::is_true(&atom.predicate).negated().predicate());
        negations.into_iter().any(|negation| b.iter().any(|other| other.predicate.eq(&negation)))
    };
    negates(a, b) || negates(b, a)
}
