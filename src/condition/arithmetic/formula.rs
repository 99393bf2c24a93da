//! An expression tree over the terms of both sides, and its evaluation by interval arithmetic.
//!
//! Given an interval for each term, [`Formula::evaluate`] gives one that contains every result that DataFusion could
//! compute from values in them. It may contain more, since each occurrence of a term is treated on its own.
//!
//! ```text
//! abs(r.x - 2 * s.x)
//!
//! Abs                  [0, 5]
//!   Subtract           [-5, 2]
//!     Term 0: r.x      [1, 4]
//!     Term 1: 2 * s.x  [2, 6]      it reads one side, so DataFusion evaluates it as a whole
//! ```

use arrow::array::Array;
use arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::physical_expr::PhysicalExprRef;

use super::interval::{Interval, Kind, Precision, ROUNDING, fast_max, fast_min};
use super::interval_array::IntervalArray;
use super::numbers::{intervals_of, lengths_of};
use crate::expressions::RowExpr;
use crate::monotonicity::RisingFunction;
use crate::side::Side;

/// A largest subexpression that reads one side only. These are the leaves of a formula.
#[derive(Debug, Clone)]
pub struct Term {
    pub side: Side,
    /// The expression, over just the columns that it reads.
    pub row: RowExpr,
    /// The expression, over the side's input.
    pub over_input: PhysicalExprRef,
    pub data_type: DataType,
    pub kind: Kind,
    /// For a SQL `INTERVAL` that is added to or subtracted from a date or a timestamp, the type of the latter.
    pub added_to: Option<DataType>,
}

impl Term {
    /// Converts the term's `values` to one interval each.
    pub fn intervals(&self, values: &dyn Array) -> Result<IntervalArray> {
        self.added_to.as_ref().map_or_else(|| intervals_of(values), |added_to| Ok(lengths_of(values, added_to)))
    }
}

/// A node of the expression tree.
#[derive(Debug, Clone)]
pub struct Formula {
    pub operation: Operation,
    pub operands: Vec<Formula>,
    pub kind: Kind,
    pub data_type: DataType,
    /// The expression that it was translated from, over the schema of the join filter.
    pub source: PhysicalExprRef,
}

/// What a [`Formula`] computes from its operands.
#[derive(Debug, Clone, Copy)]
pub enum Operation {
    /// The term with this index.
    Term(usize),
    Constant(Interval),
    /// An operation that is not listed here, which may have any result.
    Unknown,
    Add,
    Subtract,
    Multiply,
    Divide,
    Negate,
    Abs,
    /// The operand to a constant, positive exponent.
    Power(f64),
    Sqrt,
    /// A library function that never decreases, such as `exp` or `ln`.
    Rising(RisingFunction),
    /// Casts and roundings: the operand times `factor`, give or take `slack`.
    Scale {
        factor: f64,
        slack: f64,
        scaling: Scaling,
    },
    Greatest,
    Least,
    /// One branch of a `CASE`. The operands are a condition, the value if it is true, and the value if not.
    IfElse,
    /// `<` or `<=`, which intervals do not tell apart.
    Less,
    Equal,
    And,
    Or,
    Not,
}

/// What an [`Operation::Scale`] stands for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Scaling {
    Cast,
    /// Gives NULL where a cast would raise an error.
    TryCast,
    Rounding,
    /// The seconds of a duration or a timestamp, which are NULL if they are too many.
    Epoch,
}

impl Formula {
    /// The interval of the result for each row, given the intervals of each term.
    pub fn evaluate(&self, terms: &[IntervalArray]) -> IntervalArray {
        match self.operation {
            Operation::Term(term) => terms[term].clone(),
            _ => self.apply(self.operands.iter().map(|operand| operand.evaluate(terms)).collect()),
        }
    }

    /// Applies this node's operation alone, to operands that are already evaluated.
    pub fn apply(&self, operands: Vec<IntervalArray>) -> IntervalArray {
        let (kind, precision, mut operands) = (self.kind, self.kind.precision(), operands.into_iter());
        let [a, b, c] = [(); 3].map(|()| operands.next().unwrap_or_default());
        match self.operation {
            Operation::Constant(interval) => IntervalArray::one(interval),
            Operation::Term(_) | Operation::Unknown if kind == Kind::Boolean => {
                IntervalArray::one(Interval::ANY_BOOLEAN)
            }
            Operation::Term(_) | Operation::Unknown => IntervalArray::one(Interval::ANYTHING),
            Operation::Add => binary(a, &b, precision, |a, b| Interval::between(a.low + b.low, a.high + b.high)),
            Operation::Subtract => binary(a, &b, precision, |a, b| Interval::between(a.low - b.high, a.high - b.low)),
            Operation::Multiply => binary(
                a,
                &b,
                precision,
                #[inline(always)]
                |a, b| a.corners(b, |a, b| a * b),
            ),
            Operation::Divide => {
                let step = if let Kind::Fixed { step, .. } = kind { step } else { 0.0 };
                binary(
                    a,
                    &b,
                    precision,
                    #[inline(always)]
                    move |a, b| {
                        Interval::select(b.has_zero(), Interval::ANYTHING, rounded(a.corners(b, |a, b| a / b), step))
                    },
                )
            }
            Operation::Negate => unary(a.map(Interval::negated), precision, |a| a),
            Operation::Abs => a.map(
                #[inline(always)]
                move |a| absolute(a, precision),
            ),
            Operation::Power(2.0) => unary(
                a,
                precision,
                #[inline(always)]
                move |a| apply_increasing(a.magnitudes(), precision, |base| base * base),
            ),
            Operation::Power(exponent) => unary(a, precision, |a| match exponent % 2.0 {
                0.0 => apply_increasing(a.magnitudes(), precision, |base| base.powf(exponent)),
                _ if a.low < 0.0 && exponent.fract() != 0.0 => Interval::ANYTHING,
                _ => apply_increasing(a, precision, |base| base.powf(exponent)),
            }),
            Operation::Sqrt => unary(
                a,
                precision,
                #[inline(always)]
                move |a| Interval::select(a.low < 0.0, Interval::ANYTHING, apply_increasing(a, precision, f64::sqrt)),
            ),
            Operation::Rising(rising) => unary(a, precision, |a| match a.low >= 0.0 || rising.takes_negatives {
                true => apply_increasing(a, precision, rising.function),
                false => Interval::ANYTHING,
            }),
            Operation::Scale { factor, slack, scaling } => scaled(a, factor, slack, scaling, precision),
            Operation::Greatest => a.zip(&b, Interval::greatest),
            Operation::Least => {
                a.map(Interval::negated).zip(&b.map(Interval::negated), Interval::greatest).map(Interval::negated)
            }
            Operation::IfElse => {
                let then = b.zip(&a, |value, test| Interval::select(test.may_be_true(), value, Interval::only(0)));
                let otherwise = c.zip(&a, |value, test| {
                    Interval::select(test.may_be_false() | test.may_be(Interval::NULL), value, Interval::only(0))
                });
                then.zip(&otherwise, Interval::union)
            }
            Operation::Less => a.zip(&b, Interval::less_than),
            Operation::Equal => {
                a.clone().zip(&b, Interval::less_than).zip(&b.zip(&a, Interval::less_than), Interval::and)
            }
            Operation::And => a.zip(&b, Interval::and),
            Operation::Or => a
                .map(Interval::logical_not)
                .zip(&b.map(Interval::logical_not), Interval::and)
                .map(Interval::logical_not),
            Operation::Not => a.map(Interval::logical_not),
        }
    }

    /// This node and all its descendants, in pre-order.
    pub fn parts(&self) -> Vec<&Self> {
        std::iter::once(self).chain(self.operands.iter().flat_map(Self::parts)).collect()
    }

    /// The indices of the terms, once for each occurrence.
    pub fn terms(&self) -> impl Iterator<Item = usize> {
        self.parts().into_iter().filter_map(|part| match part.operation {
            Operation::Term(term) => Some(term),
            _ => None,
        })
    }

    /// The nodes from this one down to the first occurrence of `term`, each with the index of the operand to follow.
    pub fn path_to(&self, term: usize) -> Vec<(&Self, usize)> {
        let position = self.operands.iter().position(|operand| operand.terms().any(|other| other == term));
        position.map_or(Vec::new(), |position| [vec![(self, position)], self.operands[position].path_to(term)].concat())
    }
}

/// Applies a binary operation to each row. `numbers` handles finite operands, and [`Interval::combine`] all else.
fn binary(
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

/// Applies a unary operation to each row, as [`binary`] does a binary one.
fn unary(operand: IntervalArray, precision: Precision, numbers: impl Fn(Interval) -> Interval + Copy) -> IntervalArray {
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

/// Applies a library function that never decreases, and widens the result by that function's error.
#[inline(always)]
fn apply_increasing(interval: Interval, precision: Precision, function: impl Fn(f64) -> f64) -> Interval {
    let ends = Interval::between(function(interval.low), function(interval.high));
    rounded(ends.widened(precision.function_error, 0.0), precision.underflow)
}

/// Widens `interval` by `slack` for a rounding, which never crosses zero.
#[inline(always)]
fn rounded(interval: Interval, slack: f64) -> Interval {
    let low = fast_max(interval.low - slack, if interval.low >= 0.0 { 0.0 } else { f64::NEG_INFINITY });
    Interval::between(low, fast_min(interval.high + slack, if interval.high < 0.0 { 0.0 } else { f64::INFINITY }))
}

#[inline(always)]
fn absolute(interval: Interval, precision: Precision) -> Interval {
    let nan = if interval.may_be(Interval::NAN) { Interval::HIGH_NAN } else { 0 };
    let numbers = Interval::select(interval.has_numbers(), interval.magnitudes(), interval);
    // For an integer, the NaN bits mean that it may have wrapped around.
    let has_wrapped = (precision.error > 0.0) & (nan != 0);
    Interval::select(
        has_wrapped,
        Interval::ANYTHING,
        Interval { others: interval.others & Interval::NULL | nan, ..numbers },
    )
}

/// Evaluates an [`Operation::Scale`].
fn scaled(intervals: IntervalArray, factor: f64, slack: f64, scaling: Scaling, precision: Precision) -> IntervalArray {
    // To round to some digits, DataFusion multiplies first, which may overflow.
    let max_safe_magnitude = if scaling == Scaling::Rounding { 1e20 } else { f64::INFINITY };
    let error = if slack > 0.0 { precision.function_error } else { ROUNDING };
    let null = if matches!(scaling, Scaling::TryCast | Scaling::Epoch) { Interval::NULL } else { 0 };
    let results = unary(
        intervals,
        precision,
        #[inline(always)]
        move |interval| {
            let result =
                rounded(Interval::between(interval.low * factor, interval.high * factor).widened(error, 0.0), slack);
            Interval::select(interval.magnitudes().high > max_safe_magnitude, Interval::ANYTHING, result)
        },
    );
    results.map(move |result| result.or(null))
}
