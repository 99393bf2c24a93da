//! Conditions in the one form that keys can decide, and how they combine.

use std::sync::Arc;

use datafusion::logical_expr::Operator;
use datafusion::physical_expr::PhysicalExprRef;

use super::key_expr::Value;
use crate::expressions::binary;
use crate::side::{Side, Sides};

/// `left <operator> right`, where the operator is `<`, `<=`, `>` or `>=`.
#[derive(Debug, Clone, PartialEq)]
pub struct KeyComparison {
    pub values: Sides<Value>,
    pub operator: Operator,
}

/// It holds if its comparison does, or if a row of the pair has its side's flag. Each part may be missing.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Clause {
    pub compared: Option<KeyComparison>,
    pub flags: Sides<Option<PhysicalExprRef>>,
}

/// How well clauses stand for a predicate. They always hold where it does.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Exactness {
    Exact,
    /// Exact as long as no row is wild.
    DependsOnRows,
    Inexact,
}

/// One predicate that a pair has to satisfy.
#[derive(Debug, Clone)]
pub struct Atom {
    /// Over the schema of the join filter.
    pub predicate: PhysicalExprRef,
    pub clauses: Vec<Clause>,
    pub exactness: Exactness,
    /// Whether it only keeps out the pairs that an earlier alternative has.
    pub is_exclusion: bool,
}

impl KeyComparison {
    /// `own <operator> other`, where `own` is of `side`.
    pub fn new(side: Side, own: Value, operator: Operator, other: Value) -> Self {
        let operator = if side == Side::Left { operator } else { operator.swap().unwrap_or(operator) };
        Self { values: Sides::with(side, own, other), operator }
    }

    /// The side that has to be the lower one.
    pub fn low_side(&self) -> Side {
        if matches!(self.operator, Operator::Lt | Operator::LtEq) { Side::Left } else { Side::Right }
    }

    pub fn is_strict(&self) -> bool {
        matches!(self.operator, Operator::Lt | Operator::Gt)
    }

    pub fn or_equal(&self) -> Self {
        Self { operator: if self.low_side() == Side::Left { Operator::LtEq } else { Operator::GtEq }, ..self.clone() }
    }

    /// Whether the two compare the same values the other way round.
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

    /// The comparison, if that is all there is.
    pub fn bare(&self) -> Option<&KeyComparison> {
        self.compared.as_ref().filter(|_| self.flags == Sides::default())
    }

    /// The side, if the clause only asks for a flag of that side.
    pub fn filtered_side(&self) -> Option<Side> {
        Side::BOTH.into_iter().find(|side| self.compared.is_none() && self.flags[side.other()].is_none())
    }

    /// This clause or `other`, which has no comparison.
    pub fn or_flags(&self, other: &Self) -> Self {
        let either = |side: Side| match (&self.flags[side], &other.flags[side]) {
            (Some(a), Some(b)) if a != b => Some(binary(b, Operator::Or, a)),
            (a, b) => a.as_ref().or(b.as_ref()).cloned(),
        };
        Self { compared: self.compared.clone(), flags: Sides::from_fn(either) }
    }

    pub fn implies(&self, other: &Self) -> bool {
        let compares_alike = match (&self.compared, &other.compared) {
            (Some(own), Some(other)) => own == other || own.or_equal() == *other,
            (own, _) => own.is_none(),
        };
        compares_alike
            && Side::BOTH.into_iter().all(|side| self.flags[side].is_none() || self.flags[side] == other.flags[side])
    }

    fn contradicts(&self, other: &Self) -> bool {
        // Wild rows satisfy any comparison of solved values.
        let is_firm = |compared: &&KeyComparison| !matches!(compared.values.left, Value::Solved(..));
        self.bare()
            .filter(is_firm)
            .zip(other.bare())
            .is_some_and(|(a, b)| a.is_opposite_of(b) && (a.is_strict() || b.is_strict()))
    }
}

impl Atom {
    pub fn new(predicate: &PhysicalExprRef, clauses: Vec<Clause>, exactness: Exactness) -> Self {
        Self { predicate: Arc::clone(predicate), clauses, exactness, is_exclusion: false }
    }

    /// For a predicate that no clause follows from.
    pub fn opaque(predicate: &PhysicalExprRef) -> Self {
        Self::new(predicate, Vec::new(), Exactness::Inexact)
    }

    /// One atom for all of `atoms`, which together say what `predicate` does.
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

/// Whether the clauses alone show that no pair satisfies both.
pub fn are_disjoint(a: &[Atom], b: &[Atom]) -> bool {
    let others = clauses_of(b);
    clauses_of(a).iter().any(|own| others.iter().any(|other| own.contradicts(other)))
}

/// The clauses that hold in each of `disjuncts`.
pub fn common_clauses(disjuncts: &[Vec<Atom>]) -> Vec<Clause> {
    let all: Vec<_> = disjuncts.iter().map(clauses_of).collect();
    let is_common = |clause: &Clause| all.iter().all(|own| own.iter().any(|own| own.implies(clause)));
    let weakest = |clause: &Clause| {
        let weaker = Clause { compared: clause.compared.as_ref().map(KeyComparison::or_equal), ..clause.clone() };
        [clause.clone(), weaker].into_iter().find(is_common)
    };
    all.first().into_iter().flatten().filter_map(weakest).collect()
}
