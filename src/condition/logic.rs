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
use super::bit_masks::{BitRange, as_bit_range};
use super::clause::{Atom, Clause, Exactness, KeyComparison, are_disjoint, common_clauses};
use super::equivalents::{as_two_inequalities, disjunction, equivalent};
use super::key_expr::Value;
use super::offsets::Band;
use super::scope::Scope;
use crate::expressions::{binary, is_null, nodes_of};
use crate::side::{Side, Sides};

/// Limits the product of several `OR`s, since each disjunct needs an index of its own. One `OR` may have any number of
/// operands.
const MAX_DISJUNCTS: usize = 8;
/// The most clauses that distributing an `OR` of flags over a conjunction may produce.
const MAX_CLAUSES: usize = 12;
/// Nested `OR`s can take exponential work, so after visiting this many predicates, and a few more for each node of
/// the filter, the rest are left unsplit.
const MAX_STEPS: usize = 400;
const STEPS_PER_NODE: usize = 4;
/// With more earlier operands to exclude, a disjunct checks them all in one residual.
const MAX_EXCLUSIONS: usize = 7;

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
///
/// A `<>` becomes two inequalities if `splits_unequal` accepts its operands.
pub fn disjuncts_of(
    scope: &Scope,
    predicate: &PhysicalExprRef,
    splits_unequal: &dyn Fn(&Sides<Value>) -> bool,
) -> Disjuncts {
    let steps_left = Cell::new(MAX_STEPS + STEPS_PER_NODE * nodes_of(predicate).count());
    let splitter = Splitter { scope, splits_unequal, steps_left };
    splitter.solved(&TruthTest::is_true(predicate))
}

/// The state of the recursive descent.
struct Splitter<'a> {
    scope: &'a Scope,
    splits_unequal: &'a dyn Fn(&Sides<Value>) -> bool,
    /// See [`MAX_STEPS`].
    steps_left: Cell<usize>,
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
        self.steps_left.set(self.steps_left.get().saturating_sub(1));
        // A volatile predicate has to run once for each pair, as it stands.
        if self.steps_left.get() == 0 || (is_volatile && !needs_all) {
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
            Some((_, operands)) => self.any(&predicate, &operands),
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
        if let Some(inequalities) = self.unequal(&holds, test.or_null) {
            return Some(self.split(&TruthTest::is_true(&inequalities)));
        }
        match plain_clauses(self.scope, &holds) {
            Some(clauses) if test.or_null => {
                let nulls = self.null_flags(&holds)?;
                exact(clauses.iter().map(|clause| clause.or_flags(&nulls)).collect())
            }
            Some(clauses) => exact(clauses),
            None if test.or_null => None,
            None if let Some(BitRange { range, exceptions }) = as_bit_range(self.scope, &holds) => {
                let mut checked =
                    exceptions.map_or(Vec::new(), |exceptions| self.split(&TruthTest::is_true(&exceptions)));
                checked.iter_mut().for_each(|atoms| atoms.push(Atom::opaque(&holds)));
                Some([self.split(&TruthTest::is_true(&range)), checked].concat())
            }
            None => match equivalent(self.scope, &holds) {
                Some(simpler) => Some(self.split(&TruthTest::is_true(&simpler))),
                None => Some(vec![vec![prefix_atom(self.scope, &holds).unwrap_or_else(|| Atom::opaque(&holds))]]),
            },
        }
    }

    /// The two inequalities for a `<>` or an `IS DISTINCT FROM` that is to be split.
    fn unequal(&self, predicate: &PhysicalExprRef, or_null: bool) -> Option<PhysicalExprRef> {
        let differs = predicate.downcast_ref::<BinaryExpr>()?;
        let inequalities = as_two_inequalities(differs, or_null)?;
        let less = plain_clauses(self.scope, &binary(differs.left(), Operator::Lt, differs.right()))?.pop()?;
        (self.splits_unequal)(&less.compared?.values).then_some(inequalities)
    }

    /// The conjunction of `tests`: the cross product of their disjuncts, without contradictory combinations.
    fn all(&self, tests: &[TruthTest]) -> Disjuncts {
        tests.iter().fold(vec![Vec::new()], |so_far: Disjuncts, test| {
            let mut factor = self.split(test);
            if so_far.len() * factor.len() > MAX_DISJUNCTS.max(so_far.len()).max(factor.len()) {
                factor = vec![vec![Atom::new(&test.predicate(), common_clauses(&factor), Exactness::Inexact)]];
            }
            let pairs = so_far.iter().flat_map(|first| factor.iter().map(move |second| (first, second)));
            pairs
                .filter(|(first, second)| so_far.len() * factor.len() == 1 || !are_exclusive(first, second))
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
        if each.iter().map(Vec::len).sum::<usize>() > MAX_DISJUNCTS.max(2 * each.len()) {
            return vec![vec![Atom::new(predicate, common_clauses(&each.concat()), Exactness::Inexact)]];
        }
        let with_bands = |atoms| (atoms, Band::all_of(self.scope, Vec::as_slice(atoms)));
        let each = Vec::from_iter(each.iter().map(|operand| Vec::from_iter(operand.iter().map(with_bands))));
        let mut disjuncts = Vec::new();
        for (position, operand) in each.iter().enumerate() {
            for (atoms, bands) in operand {
                let is_apart = |(other, others): &(&Vec<Atom>, Vec<Band>)| {
                    bands.iter().any(|band| others.iter().any(|other| band.excludes(other)))
                        || are_exclusive(other, atoms)
                };
                let overlapping = (0..position).filter(|&earlier| !each[earlier].iter().all(is_apart));
                let mut overlapping = Vec::from_iter(overlapping.map(|earlier| tests[earlier].clone()));
                if overlapping.len() > MAX_EXCLUSIONS {
                    let earlier = disjunction(overlapping.iter().map(TruthTest::predicate));
                    overlapping = Vec::from_iter(earlier.as_ref().map(TruthTest::is_true));
                }
                disjuncts.push(
                    overlapping
                        .iter()
                        .map(|test| self.exclusion(&self.one_sided(test, atoms).unwrap_or_else(|| test.clone())))
                        .chain(atoms.iter().cloned())
                        .collect(),
                );
            }
        }
        disjuncts
    }

    /// An equality `test` as one that reads a single side, by way of an equality among `atoms`. Where `s.k = r.b` holds,
    /// `s.k = r.a` is `r.b = r.a`.
    fn one_sided(&self, test: &TruthTest, atoms: &[Atom]) -> Option<TruthTest> {
        let orders = |predicate: &PhysicalExprRef| match predicate.downcast_ref::<BinaryExpr>() {
            Some(equal) if *equal.op() == Operator::Eq => Vec::from(
                [(equal.left(), equal.right()), (equal.right(), equal.left())]
                    .map(|(a, b)| (Arc::clone(a), Arc::clone(b))),
            ),
            _ => Vec::new(),
        };
        let tested = orders(&test.expression);
        let mut restated = atoms.iter().flat_map(|atom| orders(&atom.predicate)).filter_map(|(shared, known)| {
            tested.iter().find(|(operand, _)| operand.eq(&shared)).map(|(_, other)| binary(&known, Operator::Eq, other))
        });
        restated.find(|equal| self.scope.side_of(equal).is_some() && !is_volatile(equal)).map(|equal| test.of(&equal))
    }

    /// An atom that holds where `test` does not pass. It has clauses only if at most two decide it exactly.
    fn exclusion(&self, test: &TruthTest) -> Atom {
        let negated = test.negated();
        let is_long = test.chain().is_some_and(|(_, operands)| operands.len() > MAX_EXCLUSIONS);
        let exact = match &if is_long { Vec::new() } else { self.split(&negated) }[..] {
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

fn are_exclusive(a: &[Atom], b: &[Atom]) -> bool {
    are_disjoint(a, b) || are_contrary(a, b)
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
