//! Solves a comparison that reads both sides for one of its terms, so that the join can search by that term.
//!
//! A term is a largest subexpression that reads one side only. The one solved for is the *target*, and each row of the
//! other side gives the lowest and the highest value that it may have:
//!
//! ```text
//! comparison                    target   low         high        method
//! abs(r.k - s.k) <= 2           s.k      r.k - 2     r.k + 2     exact
//! abs(r.m - s.m) / r.m <= 0.1   s.m      0.9 * r.m   1.1 * r.m   inversion (shown for r.m > 0)
//! ```
//!
//! The ends are not built as expressions, which could overflow or round the wrong way. [`Solution::solve`] computes
//! them for each batch. `EXPLAIN` shows them as `lowest(…)` and `highest(…)`.

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::Result;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::PhysicalExprRef;

use super::constraint::{Constraint, Ends, Solved};
use super::exact::ExactSolution;
use super::float_difference::FloatDifference;
use super::formula::Term;
use super::interval::Kind;
use super::inversion::Inversion;
use super::numbers::scale_of;
use super::translation::Translator;
use crate::condition::scope::Scope;
use crate::expressions::binary;
use crate::side::Side;

/// With more terms, solving would take long, and each key would say little.
const MAX_TERMS: usize = 12;

/// `low <= target <= high`, where the target is a term of one side and the ends are computed from the other side.
#[derive(Debug)]
pub struct Solution {
    method: Method,
    /// Which of the two ends limit the target.
    pub ends: Ends<bool>,
    /// The comparisons that it solves, over the schema of the join filter.
    pub source: PhysicalExprRef,
    constraint: Arc<Constraint>,
    /// Whether it is one of the [`Self::pieces`] of another, and so has no overflowing rows.
    pub is_piece: bool,
}

#[derive(Debug)]
enum Method {
    Exact(Box<ExactSolution>),
    Float(Box<FloatDifference>),
    Inversion(Inversion),
}

impl Solution {
    pub fn target(&self) -> &Term {
        match &self.method {
            Method::Exact(exact) => exact.target(),
            Method::Float(float) => float.target(),
            Method::Inversion(inversion) => inversion.target(),
        }
    }

    /// The terms of `side`, over its input.
    pub fn inputs(&self, side: Side) -> impl Iterator<Item = &PhysicalExprRef> {
        self.constraint.terms_of(side).map(|term| &self.constraint.terms[term].over_input)
    }

    /// The ends that the comparison states, without those that exist only because integers wrap around.
    pub fn written_ends(&self) -> Ends<bool> {
        match &self.method {
            Method::Exact(exact) => exact.written_ends,
            Method::Float(_) | Method::Inversion(_) => self.ends,
        }
    }

    /// Whether, for rows in range, lying within the ends is equivalent to the comparison.
    pub fn is_exact(&self) -> bool {
        self.is_exact_on_integers() || matches!(self.method, Method::Float(_))
    }

    pub fn is_exact_on_integers(&self) -> bool {
        matches!(&self.method, Method::Exact(exact) if exact.has_no_gap)
    }

    /// Two solutions that share no pair, and that together are exact on all rows, overflowing or not.
    pub fn pieces(&self) -> Option<[Self; 2]> {
        let methods = match &self.method {
            Method::Exact(exact) => exact.pieces()?.map(|piece| (piece.ends, Method::Exact(Box::new(piece)))),
            Method::Float(float) => float.pieces().map(|piece| (piece.ends, Method::Float(Box::new(piece)))),
            Method::Inversion(_) => return None,
        };
        Some(methods.map(|(ends, method)| Self {
            method,
            ends,
            source: Arc::clone(&self.source),
            constraint: Arc::clone(&self.constraint),
            is_piece: true,
        }))
    }

    /// Whether the target's values serve as keys unchanged, and are all in range.
    pub fn keeps_target(&self) -> bool {
        matches!(&self.method, Method::Exact(exact) if exact.keeps_target())
    }

    /// Computes, for a batch of `side`, the target's values if it is on that side, and otherwise the ends.
    pub fn solve(&self, side: Side, batch: &RecordBatch) -> Result<Solved> {
        match &self.method {
            Method::Exact(exact) => exact.solve(side, batch),
            Method::Float(float) => float.solve(side, batch),
            Method::Inversion(inversion) => inversion.solve(side, batch),
        }
    }
}

/// Solves the conjunction of `expression <operator> limit` over all `limits`.
///
/// Returns one exact solution if there is one. Otherwise it returns an approximate one for each term that can be
/// isolated, all on the side that gets more ends that way.
pub fn solutions(scope: &Scope, expression: &PhysicalExprRef, limits: &[(Operator, PhysicalExprRef)]) -> Vec<Solution> {
    let Some(constraint) = translate_limits(scope, expression, limits).map(Arc::new) else { return Vec::new() };
    let comparisons = limits.iter().map(|(operator, limit)| binary(expression, *operator, limit));
    let source = datafusion::physical_expr::conjunction(comparisons);
    let solution = |ends, method| Solution {
        method,
        ends,
        source: Arc::clone(&source),
        constraint: Arc::clone(&constraint),
        is_piece: false,
    };
    // The right side goes first: with the target there, the build side's ends can become a dynamic filter on it.
    let sides = [Side::Right, Side::Left];
    if let Some(exact) = sides.into_iter().find_map(|side| ExactSolution::new(&constraint, side)) {
        return vec![solution(exact.ends, Method::Exact(Box::new(exact)))];
    }
    if let Some(float) = sides.into_iter().find_map(|side| FloatDifference::new(&constraint, side)) {
        return vec![solution(float.ends, Method::Float(Box::new(float)))];
    }
    let [right, left] = sides.map(|side| -> Vec<_> {
        let is_target = |&term: &usize| {
            constraint.terms[term].side == side
                && constraint.terms[term].kind != Kind::Boolean
                && constraint.terms[term].added_to.is_none()
        };
        let targets = (0..constraint.terms.len())
            .filter(is_target)
            .filter(|&term| constraint.formula.terms().any(|used| used == term));
        targets
            .filter_map(|target| Inversion::new(&constraint, target))
            .map(|(inversion, ends)| solution(ends, Method::Inversion(inversion)))
            .collect()
    });
    let count_ends = |solutions: &[Solution]| {
        solutions.iter().map(|solution| usize::from(solution.ends.low) + usize::from(solution.ends.high)).sum::<usize>()
    };
    if count_ends(&left) > count_ends(&right) { left } else { right }
}

fn translate_limits(
    scope: &Scope,
    expression: &PhysicalExprRef,
    limits: &[(Operator, PhysicalExprRef)],
) -> Option<Constraint> {
    let mut translator = Translator::new(scope);
    let formula = translator.translate(expression)?;
    let mut translate =
        |limit| translator.translate(limit).filter(|limit| scale_of(&limit.data_type) == scale_of(&formula.data_type));
    let limits = limits.iter().map(|(operator, limit)| Some((*operator, translate(limit)?))).collect::<Option<_>>()?;
    Some(Constraint { formula, limits, terms: translator.terms })
        .filter(|constraint| constraint.terms.len() <= MAX_TERMS)
}
