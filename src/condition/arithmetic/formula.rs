//! An expression of both sides as operations on terms, and its evaluation on spans.

use std::borrow::Cow;

use arrow::datatypes::DataType;
use datafusion::physical_expr::PhysicalExprRef;

use super::span::{Kind, ROUNDING, Span, each_row, least, most};
use crate::expressions::RowExpr;
use crate::side::Side;

/// One of the largest parts of an expression that read a single side.
#[derive(Debug, Clone)]
pub struct Term {
    pub side: Side,
    pub row: RowExpr,
    /// The same over the side's input.
    pub over_input: PhysicalExprRef,
    pub data_type: DataType,
    pub kind: Kind,
}

#[derive(Debug, Clone)]
pub struct Formula {
    pub operation: Operation,
    pub operands: Vec<Formula>,
    pub kind: Kind,
    pub data_type: DataType,
    /// What it stands for, over the schema of the join filter.
    pub source: PhysicalExprRef,
}

#[derive(Debug, Clone, Copy)]
pub enum Operation {
    Term(usize),
    Constant(Span),
    /// Anything that is not listed here.
    Unknown,
    Add,
    Subtract,
    Multiply,
    Divide,
    Negate,
    Abs,
    /// With a positive exponent.
    Power(f64),
    Rising(Rising),
    /// Casts and roundings: the operand times `factor`, give or take `slack`.
    Scale {
        factor: f64,
        slack: f64,
        scaling: Scaling,
    },
    Greatest,
    Least,
    /// A condition, the value if it is true, and the value if not.
    Choose,
    /// `<` or `<=`.
    Below,
    Equal,
    And,
    Or,
    Not,
}

/// A function that never falls.
#[derive(Debug, Clone, Copy)]
pub struct Rising {
    pub function: fn(f64) -> f64,
    /// Defined for all numbers.
    pub inverse: fn(f64) -> f64,
    pub takes_negatives: bool,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Scaling {
    Cast,
    /// It gives NULL where a cast raises an error.
    TryCast,
    Rounding,
    /// The seconds of a duration or a timestamp, which are NULL if they are too many.
    Epoch,
}

impl Formula {
    /// The span of each row, given those of each term.
    pub fn evaluate<'a>(&self, terms: &'a [Vec<Span>]) -> Cow<'a, [Span]> {
        if let Operation::Term(term) = self.operation {
            return Cow::Borrowed(&terms[term]);
        }
        let operands: Vec<_> = self.operands.iter().map(|operand| operand.evaluate(terms)).collect();
        Cow::Owned(self.apply(&Vec::from_iter(operands.iter().map(Cow::as_ref))))
    }

    /// This one operation.
    pub fn apply(&self, operands: &[&[Span]]) -> Vec<Span> {
        let kind = self.kind;
        let [a, b, c] = [0, 1, 2].map(|position| operands.get(position).copied().unwrap_or_default());
        match self.operation {
            Operation::Constant(span) => vec![span],
            Operation::Term(_) | Operation::Unknown if kind == Kind::Truth => vec![Span::ANY_TRUTH],
            Operation::Term(_) | Operation::Unknown => vec![Span::ANYTHING],
            Operation::Add => {
                each_row(a, b, |a, b| a.combine(b, kind, |a, b| Span::between(a.low + b.low, a.high + b.high)))
            }
            Operation::Subtract => {
                each_row(a, b, |a, b| a.combine(b, kind, |a, b| Span::between(a.low - b.high, a.high - b.low)))
            }
            Operation::Multiply => each_row(a, b, |a, b| a.combine(b, kind, |a, b| a.corners(b, |a, b| a * b))),
            Operation::Divide => each_row(a, b, |a, b| a.combine(b, kind, |a, b| quotient(a, b, kind))),
            Operation::Negate => each(a, |a| a.negated().map(kind, |a| a)),
            Operation::Abs => each(a, |a| absolute(a, kind)),
            Operation::Power(exponent) => each(a, |a| a.map(kind, |a| power(a, exponent, kind))),
            Operation::Rising(Rising { function, takes_negatives, .. }) => each(a, |a| {
                a.map(kind, |a| match a.low >= 0.0 || takes_negatives {
                    true => Span::between(function(a.low), function(a.high)).widened(kind.function_error(), 0.0),
                    false => Span::ANYTHING,
                })
            }),
            Operation::Scale { factor, slack, scaling } => each(a, |a| scaled(a, factor, slack, scaling, kind)),
            Operation::Greatest => each_row(a, b, Span::greatest),
            Operation::Least => each_row(a, b, |a, b| a.negated().greatest(b.negated()).negated()),
            Operation::Choose => {
                let when = |is_taken: bool, value: Span| if is_taken { value } else { Span::only(0) };
                let then = each_row(a, b, |test, value| when(test.may_be_true(), value));
                let otherwise =
                    each_row(a, c, |test, value| when(test.may_be_false() || test.may_be(Span::NULL), value));
                each_row(&then, &otherwise, Span::union)
            }
            Operation::Below => each_row(a, b, Span::below),
            Operation::Equal => each_row(a, b, |a, b| a.below(b).and(b.below(a))),
            Operation::And => each_row(a, b, Span::and),
            Operation::Or => each_row(a, b, |a, b| a.denied().and(b.denied()).denied()),
            Operation::Not => each(a, Span::denied),
        }
    }

    /// The formula and all that it is made of, outermost first.
    pub fn parts(&self) -> Vec<&Self> {
        std::iter::once(self).chain(self.operands.iter().flat_map(Self::parts)).collect()
    }

    /// The term at each place where one stands.
    pub fn terms(&self) -> impl Iterator<Item = usize> {
        self.parts().into_iter().filter_map(|part| match part.operation {
            Operation::Term(term) => Some(term),
            _ => None,
        })
    }

    /// The operations on the way down to the first place of `term`, each with the operand that leads there.
    pub fn path_to(&self, term: usize) -> Vec<(&Self, usize)> {
        let position = self.operands.iter().position(|operand| operand.terms().any(|other| other == term));
        position.map_or(Vec::new(), |position| [vec![(self, position)], self.operands[position].path_to(term)].concat())
    }
}

#[inline(always)]
fn each(spans: &[Span], operation: impl Fn(Span) -> Span) -> Vec<Span> {
    spans.iter().map(|&span| operation(span)).collect()
}

#[inline(always)]
fn quotient(dividend: Span, divisor: Span, kind: Kind) -> Span {
    let exact = || dividend.corners(divisor, |a, b| a / b);
    match kind {
        _ if divisor.has_zero() => Span::ANYTHING,
        Kind::Fixed { step, .. } => rounded(exact(), step),
        _ => exact(),
    }
}

/// The results of moving each number by up to `slack`, but not across zero.
#[inline(always)]
fn rounded(span: Span, slack: f64) -> Span {
    let moved = span.widened(0.0, slack);
    let low = if span.low >= 0.0 { most(moved.low, 0.0) } else { moved.low };
    Span::between(low, if span.high <= 0.0 { least(moved.high, 0.0) } else { moved.high })
}

#[inline(always)]
fn absolute(span: Span, kind: Kind) -> Span {
    let nan = if span.may_be(Span::NAN) { Span::HIGH_NAN } else { 0 };
    let numbers = if span.has_numbers() { span.magnitudes() } else { span };
    match kind {
        // Its NaN may stand for a number that has wrapped around.
        Kind::Fixed { .. } if nan != 0 => Span::ANYTHING,
        _ => Span { others: span.others & Span::NULL | nan, ..numbers },
    }
}

#[inline(always)]
fn power(base: Span, exponent: f64, kind: Kind) -> Span {
    let raise = |base: f64| if exponent == 2.0 { base * base } else { base.powf(exponent) };
    let base = if exponent % 2.0 == 0.0 { base.magnitudes() } else { base };
    match base.low < 0.0 && exponent.fract() != 0.0 {
        true => Span::ANYTHING,
        false => rounded(
            Span::between(raise(base.low), raise(base.high)).widened(kind.function_error(), 0.0),
            f64::MIN_POSITIVE,
        ),
    }
}

#[inline(always)]
fn scaled(span: Span, factor: f64, slack: f64, scaling: Scaling, kind: Kind) -> Span {
    // To round to some digits, DataFusion multiplies first, which may overflow.
    let may_overflow = scaling == Scaling::Rounding && span.has_numbers() && span.magnitudes().high > 1e20;
    let error = if slack > 0.0 { kind.function_error() } else { ROUNDING };
    let result = span.map(kind, |span| match may_overflow {
        true => Span::ANYTHING,
        false => rounded(Span::between(span.low * factor, span.high * factor).widened(error, 0.0), slack),
    });
    if matches!(scaling, Scaling::TryCast | Scaling::Epoch) { result.or(Span::NULL) } else { result }
}
