//! The input and the output of solving: a formula with its limits, and the resulting range for each row.

use arrow::array::ArrayRef;
use arrow::buffer::BooleanBuffer;
use datafusion::logical_expr::Operator;

use super::formula::{Formula, Term};
use crate::side::Side;

/// `formula <operator> limit` for each of the limits. The operators are `<`, `<=`, `=`, `>=` and `>`.
#[derive(Debug, Clone)]
pub struct Constraint {
    pub formula: Formula,
    pub limits: Vec<(Operator, Formula)>,
    /// The terms that the formula and the limits refer to by index.
    pub terms: Vec<Term>,
}

impl Constraint {
    /// Whether the formula is limited from below, and whether from above.
    pub fn ends(&self) -> Ends<bool> {
        Ends {
            low: self.limits.iter().any(|(operator, _)| limits_from_below(*operator)),
            high: self.limits.iter().any(|(operator, _)| limits_from_above(*operator)),
        }
    }

    /// The indices of the terms of `side`, once for each occurrence in the formula or a limit.
    pub fn terms_of(&self, side: Side) -> impl Iterator<Item = usize> {
        let formulas = std::iter::once(&self.formula).chain(self.limits.iter().map(|(_, limit)| limit));
        formulas.flat_map(Formula::terms).filter(move |&term| self.terms[term].side == side)
    }
}

pub fn limits_from_below(operator: Operator) -> bool {
    matches!(operator, Operator::Gt | Operator::GtEq | Operator::Eq)
}

pub fn limits_from_above(operator: Operator) -> bool {
    matches!(operator, Operator::Lt | Operator::LtEq | Operator::Eq)
}

/// One value for the lower end of a range and one for the upper end. As a range, it includes both.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Ends<T> {
    pub low: T,
    pub high: T,
}

impl Ends<i128> {
    pub const EMPTY: Self = Self { low: 1, high: 0 };
}

/// Which of a row's solutions are meant. They may form two ranges: where integers wrap around, or where a NaN passes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Piece {
    /// All of them, as one range. A row for which that fails is overflowing.
    Whole,
    First,
    Second,
}

/// A solution, evaluated on one batch.
#[derive(Debug, Clone)]
pub struct Solved {
    /// On the target's side, both are the target's value. On the other side, they are the range that it must lie in.
    /// NULL where a row matches no row that is in range.
    pub ends: Ends<ArrayRef>,
    /// The rows whose arithmetic may overflow or give NaN. Each is a candidate for every row of the other side.
    pub overflowing: BooleanBuffer,
}
