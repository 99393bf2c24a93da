//! The intermediate form of a join filter: atoms, and the clauses that they imply.
//!
//! A [`Clause`] is the one form of predicate that a search by keys can decide:
//!
//! ```text
//! left value < right value  OR  left flag  OR  right flag        (or <=, >, >=)
//! ```
//!
//! A *flag* is a boolean expression over one side. It costs the search nothing, because a flagged row gets a key beyond
//! all values, and so satisfies the comparison with every row of the other side.
//!
//! An [`Atom`] is one conjunct of a disjunct: a predicate as DataFusion would evaluate it, with the clauses that follow
//! from it. If these say less than the predicate does, the predicate is also checked as a residual.

use std::sync::Arc;

use datafusion::logical_expr::Operator;
use datafusion::physical_expr::PhysicalExprRef;

use super::arithmetic::solver::Solution;
use super::key_expr::Value;
use crate::expressions::binary;
use crate::side::{Side, Sides};

/// `left <operator> right`, where the operator is `<`, `<=`, `>` or `>=`.
#[derive(Debug, Clone, PartialEq)]
pub struct KeyComparison {
    pub values: Sides<Value>,
    pub operator: Operator,
}

/// `compared OR flags.left OR flags.right`, where a missing part counts as false.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Clause {
    pub compared: Option<KeyComparison>,
    pub flags: Sides<Option<PhysicalExprRef>>,
}

/// Whether an atom's clauses are equivalent to its predicate. They are always implied by it, so no match is lost.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Exactness {
    /// The clauses hold for just the pairs that the predicate holds for.
    Exact,
    /// Exact unless some row's arithmetic may overflow, or its `LIKE` pattern is more than a prefix and a `%`.
    DependsOnRows,
    /// The clauses may admit other pairs too.
    Inexact,
}

/// One predicate that a pair has to satisfy.
#[derive(Debug, Clone)]
pub struct Atom {
    /// Over the schema of the join filter.
    pub predicate: PhysicalExprRef,
    pub clauses: Vec<Clause>,
    pub exactness: Exactness,
    /// Whether this is the negation of an earlier operand of an `OR`, added so that no pair is found twice.
    pub is_exclusion: bool,
}

impl KeyComparison {
    /// `value <operator> other`, where `value` is of `side`.
    pub fn new(side: Side, value: Value, operator: Operator, other: Value) -> Self {
        let operator = if side == Side::Left { operator } else { operator.swap().unwrap_or(operator) };
        Self { values: Sides::with(side, value, other), operator }
    }

    /// The side whose value must be the smaller one.
    pub fn low_side(&self) -> Side {
        if matches!(self.operator, Operator::Lt | Operator::LtEq) { Side::Left } else { Side::Right }
    }

    pub fn is_strict(&self) -> bool {
        matches!(self.operator, Operator::Lt | Operator::Gt)
    }

    /// The non-strict form of this comparison.
    pub fn or_equal(&self) -> Self {
        Self { operator: if self.low_side() == Side::Left { Operator::LtEq } else { Operator::GtEq }, ..self.clone() }
    }

    /// Whether the two compare the same values in opposite directions, as `a < b` and `a >= b` do.
    pub fn is_opposite_of(&self, other: &Self) -> bool {
        self.values == other.values && self.low_side() != other.low_side()
    }
}

impl Clause {
    pub fn comparing(compared: KeyComparison) -> Self {
        Self { compared: Some(compared), ..Self::default() }
    }

    pub fn flag(side: Side, flag: PhysicalExprRef) -> Self {
        Self { compared: None, flags: Sides::with(side, Some(flag), None) }
    }

    /// The comparison, if the clause has no flags.
    pub fn without_flags(&self) -> Option<&KeyComparison> {
        self.compared.as_ref().filter(|_| self.flags == Sides::default())
    }

    /// If the clause is just a flag of one side, that side. Such a clause is a filter on its rows.
    pub fn filtered_side(&self) -> Option<Side> {
        Side::BOTH.into_iter().find(|side| self.compared.is_none() && self.flags[side.other()].is_none())
    }

    /// The disjunction of this clause and `other`, which must have no comparison.
    pub fn or_flags(&self, other: &Self) -> Self {
        let either = |side: Side| match (&self.flags[side], &other.flags[side]) {
            (Some(a), Some(b)) if a != b => Some(binary(b, Operator::Or, a)),
            (a, b) => a.as_ref().or(b.as_ref()).cloned(),
        };
        Self { compared: self.compared.clone(), flags: Sides::from_fn(either) }
    }

    /// Whether `other` holds wherever this clause does, as far as their form shows.
    pub fn implies(&self, other: &Self) -> bool {
        let compares_alike = match (&self.compared, &other.compared) {
            (Some(compared), Some(other)) => compared == other || compared.or_equal() == *other,
            (compared, _) => compared.is_none(),
        };
        compares_alike
            && Side::BOTH.into_iter().all(|side| self.flags[side].is_none() || self.flags[side] == other.flags[side])
    }

    /// Whether no pair satisfies both clauses, as far as their form shows.
    fn contradicts(&self, other: &Self) -> bool {
        // An overflowing row satisfies every comparison of solved values, so those never contradict each other.
        let is_unsolved = |compared: &&KeyComparison| !matches!(compared.values.left, Value::Solved(..));
        self.without_flags()
            .filter(is_unsolved)
            .zip(other.without_flags())
            .is_some_and(|(a, b)| a.is_opposite_of(b) && (a.is_strict() || b.is_strict()))
    }
}

impl Atom {
    pub fn new(predicate: &PhysicalExprRef, clauses: Vec<Clause>, exactness: Exactness) -> Self {
        Self { predicate: Arc::clone(predicate), clauses, exactness, is_exclusion: false }
    }

    /// An atom without clauses, which can only be checked as a residual.
    pub fn opaque(predicate: &PhysicalExprRef) -> Self {
        Self::new(predicate, Vec::new(), Exactness::Inexact)
    }

    /// The solution that all its clauses come from, if they do and have no flags.
    pub fn only_solution(&self) -> Option<&Arc<Solution>> {
        let mut solutions = self.clauses.iter().map(|clause| match &clause.without_flags()?.values.left {
            Value::Solved(solution, _) => Some(solution),
            _ => None,
        });
        solutions.next()?.filter(|first| solutions.all(|other| other.is_some_and(|other| Arc::ptr_eq(first, other))))
    }

    /// Merges `atoms`, whose conjunction is `predicate`, into one.
    pub fn of_all(predicate: &PhysicalExprRef, atoms: &[Self]) -> Self {
        Self::new(
            predicate,
            clauses_of(atoms),
            atoms.iter().map(|atom| atom.exactness).max().unwrap_or(Exactness::Exact),
        )
    }
}

/// The clauses of `atoms`, without those that follow from another.
pub fn clauses_of<'a>(atoms: impl IntoIterator<Item = &'a Atom>) -> Vec<Clause> {
    let mut clauses: Vec<Clause> = Vec::new();
    for clause in atoms.into_iter().flat_map(|atom| &atom.clauses) {
        if !clauses.iter().any(|known| known.implies(clause)) {
            clauses.retain(|known| !clause.implies(known));
            clauses.push(clause.clone());
        }
    }
    clauses
}

/// Whether the clauses alone show that no pair satisfies both conjunctions.
pub fn are_disjoint(a: &[Atom], b: &[Atom]) -> bool {
    let others = clauses_of(b);
    clauses_of(a).iter().any(|clause| others.iter().any(|other| clause.contradicts(other)))
}

/// The clauses that every one of `disjuncts` implies. `a < b` in one and `a <= b` in another give `a <= b`.
pub fn common_clauses(disjuncts: &[Vec<Atom>]) -> Vec<Clause> {
    let all: Vec<_> = disjuncts.iter().map(clauses_of).collect();
    let is_common = |clause: &Clause| all.iter().all(|clauses| clauses.iter().any(|known| known.implies(clause)));
    let weakest = |clause: &Clause| {
        let weaker = Clause { compared: clause.compared.as_ref().map(KeyComparison::or_equal), ..clause.clone() };
        [clause.clone(), weaker].into_iter().find(is_common)
    };
    all.first().into_iter().flatten().filter_map(weakest).collect()
}
