//! A formula that has to stay within limits, and the keys that solving it for one term gives.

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
    pub terms: Vec<Term>,
}

impl Constraint {
    /// The ends that the limits give the formula.
    pub fn ends(&self) -> Ends<bool> {
        Ends {
            low: self.limits.iter().any(|(operator, _)| limits_from_below(*operator)),
            high: self.limits.iter().any(|(operator, _)| limits_from_above(*operator)),
        }
    }

    /// The terms of `side`, once for each place where they stand.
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

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Ends<T> {
    pub low: T,
    pub high: T,
}

/// For each row of a batch, the solved term's own value or the ends that it must lie within.
#[derive(Debug, Clone)]
pub struct Solved {
    /// NULL where a row matches no tame row.
    pub ends: Ends<ArrayRef>,
    /// The rows that are not tame: they may overflow or be NaN, and so are candidates for every row.
    pub overflowing: BooleanBuffer,
}
