//! Recognizes an expression over both sides that only rises, or only falls, with one term of the inner side.
//!
//! That is so if the term stands once in a polynomial, as itself or as a divisor, below any monotone functions. Which
//! way it goes may depend on the outer row:
//!
//! ```text
//! round((s.price - r.price) * r.side)      monotone in s.price
//! (s.price - r.price) * s.price            not so
//! ```
//!
//! The inner side is `Side::Left` here.

use std::sync::Arc;

use arrow::datatypes::{Field, Schema};
use datafusion::common::JoinSide;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::{BinaryExpr, Column};
use datafusion::physical_plan::joins::utils::ColumnIndex;

use super::branches::{Splitter, Test};
use super::polynomials::PolynomialTranslator;
use crate::column_mapping::ColumnMapping;
use crate::expressions::{RowExpr, is_inequality, substitute};
use crate::monotonicity::{Step, monotone_step};
use crate::operators::join::plan::group_aggregates::Threshold;
use crate::output::aggregates::extreme::Extreme;
use crate::output::aggregates::polynomial::ring::is_number;

/// The inner term that `argument` is monotone in, and the argument as a function of that.
pub fn as_monotone(argument: &PhysicalExprRef, splitter: Splitter) -> Option<(PhysicalExprRef, Extreme)> {
    let type_of = |expression: &PhysicalExprRef| splitter.type_of(expression);
    let mut arithmetic = Some(argument).filter(|argument| is_number(&type_of(argument)))?;
    while let Some(outer) = monotone_step(arithmetic).filter(|outer| is_number(&type_of(outer.operand))) {
        // Integer arithmetic may wrap, and is left to the formula's check for that.
        match outer.step {
            Step::Round { .. } | Step::Function(_) | Step::Divide => {}
            Step::Cast if type_of(arithmetic).is_numeric() && type_of(outer.operand).is_numeric() => {}
            Step::Shift(_) | Step::Multiply | Step::Negate if type_of(arithmetic).is_floating() => {}
            _ => break,
        }
        arithmetic = outer.operand;
    }
    let mut translator = PolynomialTranslator::new(splitter, true);
    let formula = translator.translate(arithmetic, false).filter(|_| translator.conditionals.is_empty())?;
    let inner =
        formula.strict_terms().into_iter().map(|term| &translator.terms[term]).filter(|(_, term)| term.is_inner());
    let [(term, _)] = Vec::from_iter(inner)[..] else { return None };
    let (argument, term) = (over_term(argument, term, splitter)?, Arc::clone(term));
    Some((term, Extreme { argument, formula, terms: translator.terms.into_iter().map(|(_, term)| term).collect() }))
}

/// `None` unless `test` compares a monotone expression with one that does not read the inner side.
pub fn as_threshold(test: &Test, splitter: Splitter) -> Option<Threshold> {
    let comparison = test.predicate.downcast_ref::<BinaryExpr>().filter(|binary| is_inequality(*binary.op()))?;
    let inner = [comparison.left(), comparison.right()].into_iter().filter(|operand| splitter.reads(operand).left);
    let [operand] = Vec::from_iter(inner)[..] else { return None };
    let (term, operand) = as_monotone(operand, splitter)?;
    Some(Threshold {
        predicate: over_term(&test.to_predicate(), &term, splitter)?,
        term: RowExpr::new(&term, splitter.mapping).ok()?,
        operand,
        passes_null: !test.holds,
    })
}

/// `expression` with a column of the inner side in the place of `term`.
fn over_term(expression: &PhysicalExprRef, term: &PhysicalExprRef, splitter: Splitter) -> Option<RowExpr> {
    let schema = Arc::new(Schema::new(vec![Field::new("term", splitter.type_of(term), true)]));
    let added = ColumnMapping { schema, columns: vec![ColumnIndex { index: 0, side: JoinSide::Left }] };
    let mapping = ColumnMapping::concat([splitter.mapping, &added].into_iter());
    let column: PhysicalExprRef = Arc::new(Column::new("term", mapping.columns.len() - 1));
    RowExpr::new(&substitute(expression, term, &column).ok()?, &mapping).ok()
}
