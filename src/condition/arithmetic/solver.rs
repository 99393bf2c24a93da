//! Finds the keys that limits on an expression of both sides imply.

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::Result;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::PhysicalExprRef;

use super::constraint::{Constraint, Ends, Solved};
use super::exact::ExactSolution;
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

/// One term of one side, the *target*, lies between ends that each row of the other side gives.
#[derive(Debug)]
pub struct Solution {
    way: Way,
    /// The ends that say anything.
    pub ends: Ends<bool>,
    /// The comparisons that it solves, over the schema of the join filter.
    pub source: PhysicalExprRef,
    constraint: Arc<Constraint>,
}

#[derive(Debug)]
enum Way {
    Exact(Box<ExactSolution>),
    Inversion(Inversion),
}

impl Solution {
    pub fn target(&self) -> &Term {
        match &self.way {
            Way::Exact(exact) => exact.target(),
            Way::Inversion(inversion) => inversion.target(),
        }
    }

    /// The terms of `side`, over its input.
    pub fn inputs(&self, side: Side) -> impl Iterator<Item = &PhysicalExprRef> {
        self.constraint.terms_of(side).map(|term| &self.constraint.terms[term].over_input)
    }

    /// Its ends, without those that come only from wrapping around.
    pub fn written_ends(&self) -> Ends<bool> {
        match &self.way {
            Way::Exact(exact) => exact.written_ends,
            Way::Inversion(_) => self.ends,
        }
    }

    /// Whether two tame rows are within the ends only if they match.
    pub fn is_exact(&self) -> bool {
        matches!(&self.way, Way::Exact(exact) if exact.has_no_gap)
    }

    /// Whether the target's own values are its keys, and all of them are tame.
    pub fn keeps_target(&self) -> bool {
        matches!(&self.way, Way::Exact(exact) if exact.keeps_target())
    }

    pub fn solve(&self, side: Side, batch: &RecordBatch) -> Result<Solved> {
        match &self.way {
            Way::Exact(exact) => exact.solve(side, batch),
            Way::Inversion(inversion) => inversion.solve(side, batch),
        }
    }
}

/// The solutions of `expression <operator> limit` for all of `limits` together. All have their targets on one side.
pub fn solutions(scope: &Scope, expression: &PhysicalExprRef, limits: &[(Operator, PhysicalExprRef)]) -> Vec<Solution> {
    let Some(constraint) = translate_limits(scope, expression, limits).map(Arc::new) else { return Vec::new() };
    let comparisons = limits.iter().map(|(operator, limit)| binary(expression, *operator, limit));
    let source = datafusion::physical_expr::conjunction(comparisons);
    // A target on the right lets the left side's ends become a bound.
    let sides = [Side::Right, Side::Left];
    if let Some(exact) = sides.into_iter().find_map(|side| ExactSolution::new(&constraint, side)) {
        return vec![Solution { ends: exact.ends, way: Way::Exact(Box::new(exact)), source, constraint }];
    }
    let [right, left] = sides.map(|side| -> Vec<_> {
        let is_target = |&term: &usize| {
            constraint.terms[term].side == side
                && constraint.terms[term].kind != Kind::Truth
                && constraint.terms[term].moved.is_none()
        };
        let targets = (0..constraint.terms.len())
            .filter(is_target)
            .filter(|&term| constraint.formula.terms().any(|own| own == term));
        let solution = |(inversion, ends)| Solution {
            way: Way::Inversion(inversion),
            ends,
            source: Arc::clone(&source),
            constraint: Arc::clone(&constraint),
        };
        targets.filter_map(|target| Inversion::new(&constraint, target)).map(solution).collect()
    });
    let ends = |solutions: &[Solution]| {
        solutions.iter().map(|own| usize::from(own.ends.low) + usize::from(own.ends.high)).sum::<usize>()
    };
    if ends(&left) > ends(&right) { left } else { right }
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
