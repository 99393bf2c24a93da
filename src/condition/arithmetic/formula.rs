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

use arrow::array::{Array, ArrayRef};
use arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::physical_expr::PhysicalExprRef;

use super::interval::{Interval, Kind, Precision, ROUNDING, fast_max, fast_min};
use super::interval_array::IntervalArray;
use super::numbers::{intervals_of, lengths_of};
use super::trigonometry::Trigonometric;
use crate::expressions::{RowExpr, evaluate};
use crate::monotonicity::RisingFunction;
use crate::side::Side;

/// The relative width of an [`Operation::Radicand`]. It is far more than the error of the functions that it stands for.
pub const ROOT_MARGIN: f64 = 1e-12;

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
    /// Evaluates the term on `rows` rows. `column` returns a column of its side's input by its index.
    pub fn values(&self, rows: usize, column: impl Fn(usize) -> Result<ArrayRef>) -> Result<ArrayRef> {
        let RowExpr { expression, mapping } = &self.row;
        evaluate(expression, &mapping.batch(mapping.columns_of(self.side).map(column).collect::<Result<_>>()?, rows)?)
    }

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
    Trigonometric(Trigonometric),
    /// The operand, give or take these errors. It stands above an expression that has been rewritten.
    Widen {
        relative: f64,
        absolute: f64,
    },
    /// Stands for a root of the operand, as [`super::roots`] explains. Above `max`, the result is NaN.
    Radicand {
        max: f64,
    },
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
    /// Of a number.
    IsNotNull,
}

/// What an [`Operation::Scale`] stands for.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Scaling {
    Cast,
    /// Gives NULL where a cast would raise an error.
    TryCast,
    Rounding,
    /// A rounding to a whole number. Its bounds are exact, so that the many ties which it makes are seen as such.
    Whole(Whole),
    /// The seconds of a duration or a timestamp, which are NULL if they are too many.
    Epoch,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Whole {
    Floor,
    Ceiling,
    Nearest,
    TowardZero,
}

impl Whole {
    fn of(self, interval: Interval) -> Interval {
        let round = match self {
            Self::Floor => f64::floor,
            Self::Ceiling => f64::ceil,
            Self::Nearest => f64::round,
            Self::TowardZero => f64::trunc,
        };
        Interval { low: round(interval.low), high: round(interval.high), ..interval }
    }
}

impl Scaling {
    /// Beyond this, a result may be NULL. Or it may be anything, as DataFusion multiplies first to round to some digits.
    #[inline(always)]
    pub fn max_safe_magnitude(self) -> f64 {
        match self {
            Self::Cast | Self::Whole(_) => f64::INFINITY,
            Self::TryCast => f64::NEG_INFINITY,
            Self::Rounding => 1e20,
            Self::Epoch => (i32::MAX - 1).into(),
        }
    }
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
            Operation::Divide if self.data_type.is_integer() => {
                let quotients = binary(a, &b, precision, |a, b| {
                    Interval::select(b.has_zero(), Interval::ANYTHING, a.corners(b, |a, b| a / b))
                });
                quotients.map(|quotient| Whole::TowardZero.of(quotient))
            }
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
            Operation::Trigonometric(function) => {
                let (nan, error) = (function.nan(), if precision.is_single { precision.function_error } else { 0.0 });
                unary(a, precision, |a| {
                    function.of(a).widened(error, 0.0).or(if function.domain().contains(a) { 0 } else { nan })
                })
            }
            Operation::Widen { relative, absolute } => {
                a.map(|a| Interval::select(a.has_numbers(), allowing_for(a, relative, absolute), a))
            }
            Operation::Radicand { max } => unary(a, precision, |a| {
                let Interval { low, high, .. } = a.widened(ROOT_MARGIN, 0.0);
                let within = Interval::between(low.min(max), high.min(max));
                Interval::select(
                    low < 0.0,
                    Interval::ANYTHING,
                    within.or(if high > max { Interval::HIGH_NAN } else { 0 }),
                )
            }),
            Operation::IsNotNull => a.map(|a| Interval::truth(a.may_be(Interval::NULL), !a.is_null(), false)),
            Operation::Scale { scaling: Scaling::Whole(whole), .. } => unary(a, precision, |a| a).map(|a| whole.of(a)),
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
            Operation::Equal => a.zip(&b, Interval::equal_to),
            Operation::And => a.zip(&b, Interval::and),
            Operation::Or => a
                .map(Interval::logical_not)
                .zip(&b.map(Interval::logical_not), Interval::and)
                .map(Interval::logical_not),
            Operation::Not => a.map(Interval::logical_not),
        }
    }

    /// The value of a `Float64` constant that is neither tiny nor huge.
    pub fn ordinary_constant(&self) -> Option<f64> {
        let Operation::Constant(Interval { low, high, others: 0 }) = self.operation else { return None };
        (self.kind == Kind::Double && low == high && (1e-30..1e30).contains(&low.abs())).then_some(low)
    }

    /// Splits off up to four positive constant factors. Their product times the rest is this formula, within a relative
    /// error of 1e-14.
    pub fn without_factors(&self) -> (f64, &Self) {
        let (mut product, mut rest) = (1.0, self);
        for _ in 0..4 {
            if matches!(rest.operation, Operation::Widen { relative: ..2e-15, absolute: 0.0 }) {
                rest = &rest.operands[0];
            }
            let factor = |position: usize| rest.operands[position].ordinary_constant().filter(|&factor| factor > 0.0);
            (product, rest) = match rest.operation {
                Operation::Multiply if let Some(factor) = factor(0) => (product * factor, &rest.operands[1]),
                Operation::Multiply if let Some(factor) = factor(1) => (product * factor, &rest.operands[0]),
                Operation::Divide if let Some(divisor) = factor(1) => (product / divisor, &rest.operands[0]),
                _ => break,
            };
        }
        (product, rest)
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

/// Evaluates an [`Operation::Widen`]. A relative error is that of a product, which keeps its sign if it underflows.
#[inline(always)]
fn allowing_for(interval: Interval, relative: f64, absolute: f64) -> Interval {
    let product = rounded(interval.widened(relative, 0.0), absolute).or(interval.others);
    Interval::select(relative > 0.0, product, interval.widened(0.0, absolute))
}

/// Widens `interval` by `slack` for a rounding, which never crosses zero.
#[inline(always)]
pub fn rounded(interval: Interval, slack: f64) -> Interval {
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
    let error = if slack > 0.0 { precision.function_error } else { ROUNDING };
    // These are settled outside the loop, which is not vectorized if it looks at the enum.
    let max_safe_magnitude = scaling.max_safe_magnitude();
    let added = if scaling == Scaling::Rounding { Interval::ANYTHING } else { Interval::only(Interval::NULL) };
    unary(
        intervals,
        precision,
        #[inline(always)]
        move |interval| {
            let result =
                rounded(Interval::between(interval.low * factor, interval.high * factor).widened(error, 0.0), slack);
            Interval::select(result.magnitudes().high > max_safe_magnitude, result.union(added), result)
        },
    )
}
