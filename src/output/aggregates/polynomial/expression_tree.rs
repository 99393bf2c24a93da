//! An aggregate's argument as a tree of sums and products, which can be multiplied out and checked for overflow.
//!
//! ```text
//! (s.w - r.w) * s.v      Multiply(Add(Term 0, Negate(Term 1)), Term 2)
//!
//! multiplied out, for outer rows with w = 5 and 7     monomial [0, 2]: 1, 1      monomial [2]: -5, -7
//! with s.w in [0, 9], r.w = 5 and s.v in [1, 2]       the difference is in [-5, 4], and the product in [-10, 8]
//! ```

use super::ring::Ring;
use super::span::Span;
use crate::expressions::RowExpr;
use crate::side::Side;

/// A largest subexpression that reads one side only, or none.
#[derive(Debug, Clone)]
pub struct Term {
    pub row: RowExpr,
    /// Whether it is a divisor, and so stands for one over its value.
    pub is_reciprocal: bool,
    /// Whether it is summed as its difference from a typical value, so that less cancels. For inner floats only.
    pub is_centered: bool,
}

impl Term {
    pub fn is_inner(&self) -> bool {
        self.row.reads(Side::Left)
    }
}

#[derive(Debug, Clone)]
pub struct Formula {
    pub operation: Operation,
    /// The values that the result's type can hold. `None` if it cannot overflow, or wraps as the whole sum does.
    pub limits: Option<Span>,
}

#[derive(Debug, Clone)]
pub enum Operation {
    /// The term with this number.
    Term(usize),
    Add(Box<[Formula; 2]>),
    Multiply(Box<[Formula; 2]>),
    Negate(Box<Formula>),
    /// One of these branches of a `CASE`, `least` or `greatest`. It can be checked for overflow, but not multiplied
    /// out.
    Conditional(Vec<Formula>),
}

impl From<Operation> for Formula {
    fn from(operation: Operation) -> Self {
        Self { operation, limits: None }
    }
}

impl Formula {
    pub fn operands(&self) -> &[Self] {
        match &self.operation {
            Operation::Term(_) => &[],
            Operation::Add(operands) | Operation::Multiply(operands) => &operands[..],
            Operation::Negate(operand) => std::slice::from_ref(operand),
            Operation::Conditional(branches) => branches,
        }
    }

    /// Each occurrence of a term outside conditionals. If one of these is NULL, so is the result.
    pub fn strict_terms(&self) -> Vec<usize> {
        match &self.operation {
            Operation::Term(term) => vec![*term],
            Operation::Conditional(_) => Vec::new(),
            _ => self.operands().iter().flat_map(Self::strict_terms).collect(),
        }
    }

    /// A span that holds the result, given one for each term. `None` if some operation may overflow.
    pub fn span(&self, span_of: &impl Fn(usize) -> Span) -> Option<Span> {
        let span = match &self.operation {
            Operation::Term(term) => span_of(*term).padded(span_of(*term).magnitude()),
            Operation::Add(operands) => {
                let (a, b) = (operands[0].span(span_of)?, operands[1].span(span_of)?);
                Span { low: a.low + b.low, high: a.high + b.high }.padded(a.magnitude() + b.magnitude())
            }
            Operation::Multiply(operands) => {
                let (a, b) = (operands[0].span(span_of)?, operands[1].span(span_of)?);
                let corners = [a.low * b.low, a.low * b.high, a.high * b.low, a.high * b.high];
                Span::covering(corners.into_iter()).padded(a.magnitude() * b.magnitude())
            }
            Operation::Negate(operand) => {
                operand.span(span_of).map(|span| Span { low: -span.high, high: -span.low })?
            }
            Operation::Conditional(branches) => {
                let mut spans = branches.iter().map(|branch| branch.span(span_of));
                let first = spans.next()??;
                spans.try_fold(first, |all, span| Some(all.union(span?)))?
            }
        };
        self.limits.is_none_or(|limits| limits.low <= span.low && span.high <= limits.high).then_some(span)
    }

    /// Multiplies the formula out, given each term as a polynomial.
    pub fn expand<R: Ring>(&self, terms: &[Polynomial<R>]) -> Polynomial<R> {
        match &self.operation {
            Operation::Term(term) => terms[*term].clone(),
            Operation::Add(operands) => operands[0].expand(terms).plus(operands[1].expand(terms)),
            Operation::Multiply(operands) => operands[0].expand(terms).times(&operands[1].expand(terms)),
            Operation::Negate(operand) => operand.expand(terms).map(R::negated),
            Operation::Conditional(_) => Polynomial(Vec::new()),
        }
    }

    /// An upper bound on the number of monomials after [`Self::expand`], if each term is `term_size` long.
    pub fn size(&self, term_size: &impl Fn(usize) -> usize) -> usize {
        let sizes = self.operands().iter().map(|operand| operand.size(term_size));
        match &self.operation {
            Operation::Term(term) => term_size(*term),
            Operation::Multiply(_) => sizes.fold(1, usize::saturating_mul),
            _ => sizes.fold(0, usize::saturating_add),
        }
    }
}

/// The numbers of the inner terms in a product, in ascending order. Empty for the constant 1.
pub type Monomial = Vec<usize>;

/// A polynomial for each of some outer rows: its monomials, each with one coefficient for each row.
#[derive(Debug, Clone)]
pub struct Polynomial<R>(pub Vec<(Monomial, Vec<R>)>);

impl<R: Ring> Polynomial<R> {
    pub fn plus(mut self, other: Self) -> Self {
        for (monomial, coefficients) in other.0 {
            match self.0.iter_mut().find(|(known, _)| *known == monomial) {
                Some((_, sums)) => sums.iter_mut().zip(coefficients).for_each(|(sum, other)| *sum = sum.combine(other)),
                None => self.0.push((monomial, coefficients)),
            }
        }
        self
    }

    pub fn times(&self, other: &Self) -> Self {
        let mut product = Self(Vec::new());
        for ((first, a), (second, b)) in self.0.iter().flat_map(|a| other.0.iter().map(move |b| (a, b))) {
            let mut monomial = [&first[..], second].concat();
            monomial.sort_unstable();
            product = product.plus(Self(vec![(monomial, a.iter().zip(b).map(|(a, &b)| a.times(b)).collect())]));
        }
        product
    }

    pub fn map(mut self, change: impl Fn(R) -> R) -> Self {
        self.0.iter_mut().flat_map(|(_, coefficients)| coefficients).for_each(|value| *value = change(*value));
        self
    }

    /// Removes the constant, and returns its value for each of the `rows`.
    pub fn take_constant(&mut self, rows: usize) -> Vec<R> {
        let position = self.0.iter().position(|(monomial, _)| monomial.is_empty());
        position.map_or_else(|| vec![R::IDENTITY; rows], |position| self.0.remove(position).1)
    }
}
