//! An expression of both sides as operations on terms, and its evaluation on spans.

use arrow::array::Array;
use arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::physical_expr::PhysicalExprRef;

use super::interval::{Interval, Kind, Precision, ROUNDING, least, most};
use super::interval_array::IntervalArray;
use super::numbers::{intervals_of, lengths_of};
use crate::expressions::RowExpr;
use crate::monotonicity::RisingFunction;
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
    /// For an interval that is added to something, the type of that.
    pub moved: Option<DataType>,
}

impl Term {
    pub fn intervals(&self, values: &dyn Array) -> Result<IntervalArray> {
        self.moved.as_ref().map_or_else(|| intervals_of(values), |moved| Ok(lengths_of(values, moved)))
    }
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
    Constant(Interval),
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
    /// The square root.
    Root,
    Rising(RisingFunction),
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
    pub fn evaluate(&self, terms: &[IntervalArray]) -> IntervalArray {
        match self.operation {
            Operation::Term(term) => terms[term].clone(),
            _ => self.apply(self.operands.iter().map(|operand| operand.evaluate(terms)).collect()),
        }
    }

    /// This one operation.
    pub fn apply(&self, operands: Vec<IntervalArray>) -> IntervalArray {
        let (kind, precision, mut operands) = (self.kind, self.kind.precision(), operands.into_iter());
        let [a, b, c] = [(); 3].map(|()| operands.next().unwrap_or_default());
        match self.operation {
            Operation::Constant(interval) => IntervalArray::one(interval),
            Operation::Term(_) | Operation::Unknown if kind == Kind::Truth => IntervalArray::one(Interval::ANY_TRUTH),
            Operation::Term(_) | Operation::Unknown => IntervalArray::one(Interval::ANYTHING),
            Operation::Add => arithmetic(a, &b, precision, |a, b| Interval::between(a.low + b.low, a.high + b.high)),
            Operation::Subtract => {
                arithmetic(a, &b, precision, |a, b| Interval::between(a.low - b.high, a.high - b.low))
            }
            Operation::Multiply => arithmetic(
                a,
                &b,
                precision,
                #[inline(always)]
                |a, b| a.corners(b, |a, b| a * b),
            ),
            Operation::Divide => {
                let step = if let Kind::Fixed { step, .. } = kind { step } else { 0.0 };
                arithmetic(
                    a,
                    &b,
                    precision,
                    #[inline(always)]
                    move |a, b| {
                        Interval::select(b.has_zero(), Interval::ANYTHING, rounded(a.corners(b, |a, b| a / b), step))
                    },
                )
            }
            Operation::Negate => function(a.map(Interval::negated), precision, |a| a),
            Operation::Abs => a.map(
                #[inline(always)]
                move |a| absolute(a, precision),
            ),
            Operation::Power(2.0) => function(
                a,
                precision,
                #[inline(always)]
                move |a| inexact(a.magnitudes(), precision, |base| base * base),
            ),
            Operation::Power(exponent) => function(a, precision, |a| match exponent % 2.0 {
                0.0 => inexact(a.magnitudes(), precision, |base| base.powf(exponent)),
                _ if a.low < 0.0 && exponent.fract() != 0.0 => Interval::ANYTHING,
                _ => inexact(a, precision, |base| base.powf(exponent)),
            }),
            Operation::Root => function(
                a,
                precision,
                #[inline(always)]
                move |a| Interval::select(a.low < 0.0, Interval::ANYTHING, inexact(a, precision, f64::sqrt)),
            ),
            Operation::Rising(rising) => function(a, precision, |a| match a.low >= 0.0 || rising.takes_negatives {
                true => inexact(a, precision, rising.function),
                false => Interval::ANYTHING,
            }),
            Operation::Scale { factor, slack, scaling } => scaled(a, factor, slack, scaling, precision),
            Operation::Greatest => a.zip(&b, Interval::greatest),
            Operation::Least => {
                a.map(Interval::negated).zip(&b.map(Interval::negated), Interval::greatest).map(Interval::negated)
            }
            Operation::Choose => {
                let then = b.zip(&a, |value, test| Interval::select(test.may_be_true(), value, Interval::only(0)));
                let otherwise = c.zip(&a, |value, test| {
                    Interval::select(test.may_be_false() | test.may_be(Interval::NULL), value, Interval::only(0))
                });
                then.zip(&otherwise, Interval::union)
            }
            Operation::Below => a.zip(&b, Interval::below),
            Operation::Equal => a.clone().zip(&b, Interval::below).zip(&b.zip(&a, Interval::below), Interval::and),
            Operation::And => a.zip(&b, Interval::and),
            Operation::Or => a.map(Interval::denied).zip(&b.map(Interval::denied), Interval::and).map(Interval::denied),
            Operation::Not => a.map(Interval::denied),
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

fn arithmetic(
    a: IntervalArray,
    b: &IntervalArray,
    precision: Precision,
    numbers: impl Fn(Interval, Interval) -> Interval + Copy,
) -> IntervalArray {
    a.zip(
        b,
        #[inline(always)]
        move |a, b| a.combine(b, precision, numbers),
    )
}

fn function(
    operand: IntervalArray,
    precision: Precision,
    numbers: impl Fn(Interval) -> Interval + Copy,
) -> IntervalArray {
    operand.map(
        #[inline(always)]
        move |operand| {
            operand.combine(
                operand,
                precision,
                #[inline(always)]
                |operand, _| numbers(operand),
            )
        },
    )
}

/// The results of a library function that never falls.
#[inline(always)]
fn inexact(interval: Interval, precision: Precision, function: impl Fn(f64) -> f64) -> Interval {
    let ends = Interval::between(function(interval.low), function(interval.high));
    rounded(ends.widened(precision.function_error, 0.0), precision.underflow)
}

/// The results of moving each number by up to `slack`, but not across zero.
#[inline(always)]
fn rounded(interval: Interval, slack: f64) -> Interval {
    let low = most(interval.low - slack, if interval.low >= 0.0 { 0.0 } else { f64::NEG_INFINITY });
    Interval::between(low, least(interval.high + slack, if interval.high < 0.0 { 0.0 } else { f64::INFINITY }))
}

#[inline(always)]
fn absolute(interval: Interval, precision: Precision) -> Interval {
    let nan = if interval.may_be(Interval::NAN) { Interval::HIGH_NAN } else { 0 };
    let numbers = Interval::select(interval.has_numbers(), interval.magnitudes(), interval);
    // The NaN of a whole number stands for one that has wrapped around.
    let has_wrapped = (precision.error > 0.0) & (nan != 0);
    Interval::select(
        has_wrapped,
        Interval::ANYTHING,
        Interval { others: interval.others & Interval::NULL | nan, ..numbers },
    )
}

fn scaled(intervals: IntervalArray, factor: f64, slack: f64, scaling: Scaling, precision: Precision) -> IntervalArray {
    // To round to some digits, DataFusion multiplies first, which may overflow.
    let safe = if scaling == Scaling::Rounding { 1e20 } else { f64::INFINITY };
    let error = if slack > 0.0 { precision.function_error } else { ROUNDING };
    let null = if matches!(scaling, Scaling::TryCast | Scaling::Epoch) { Interval::NULL } else { 0 };
    let results = function(
        intervals,
        precision,
        #[inline(always)]
        move |interval| {
            let result =
                rounded(Interval::between(interval.low * factor, interval.high * factor).widened(error, 0.0), slack);
            Interval::select(interval.magnitudes().high > safe, Interval::ANYTHING, result)
        },
    );
    results.map(move |result| result.or(null))
}
