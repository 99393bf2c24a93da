//! Solves a sum or a difference of two floats for one of them, exactly.
//!
//! Rounding makes `r.x - s.x < 1` differ from `r.x < s.x + 1` in the last digit. But a rounded sum never falls when an
//! operand rises, so the values that pass still form one range. Each end is found by computing the sum itself, at the
//! end that real numbers would have and then at its neighbours:
//!
//! ```text
//! s.x - r.x >= 0.2, solved for s.x, on a row with r.x = 0.1
//!
//! s.x = 0.30000000000000004   the guess, 0.2 + 0.1   gives 0.20000000000000004   passes
//! s.x = 0.3                   the float below it     gives 0.19999999999999998   fails
//! ```
//!
//! NaN has no place in that order. The NaNs that pass are the solution's second [`Piece`].

use std::hint::black_box;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Float64Array, Int64Array, RecordBatch};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use arrow::compute::cast;
use arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::PhysicalExprRef;

use super::constraint::{Constraint, Ends, Piece, Solved, limits_from_above, limits_from_below};
use super::formula::{Formula, Operation, Scaling, Term};
use crate::expressions::evaluate;
use crate::monotonicity::constant_number;
use crate::side::Side;

/// The keys of a target that is -NaN or NaN, which are above those of all numbers.
const NAN_KEYS: Ends<i64> = Ends { low: key_of(f64::INFINITY) + 1, high: key_of(f64::INFINITY) + 2 };

/// `a + b`, `a - b` or the absolute value of either, within limits. One operand is the target.
#[derive(Debug, Clone)]
pub struct FloatDifference {
    target: Term,
    /// The other operand, over its input.
    other: PhysicalExprRef,
    form: Form,
    is_absolute: bool,
    /// Constants, or terms of the other operand's side.
    limits: Vec<(Operator, PhysicalExprRef)>,
    /// The keys of the results that the constant limits allow.
    constant_range: Ends<i64>,
    /// Which of the two ends limit the target.
    pub ends: Ends<bool>,
    piece: Piece,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Form {
    Sum,
    TargetMinusOther,
    OtherMinusTarget,
}

impl FloatDifference {
    /// Solves for the term of `side`. `None` if the constraint has another form.
    pub fn new(constraint: &Constraint, side: Side) -> Option<Self> {
        let [target] = constraint.terms_of(side).collect::<Vec<_>>()[..] else { return None };
        let outer = without_widening(&constraint.formula);
        let is_absolute = matches!(outer.operation, Operation::Abs);
        let sum = if is_absolute { without_widening(&outer.operands[0]) } else { outer };
        let [Operation::Term(first), Operation::Term(second)] =
            sum.operands.iter().map(|operand| operand.operation).collect::<Vec<_>>()[..]
        else {
            return None;
        };
        let (form, other) = match sum.operation {
            _ if first != target && second != target => return None,
            Operation::Add => (Form::Sum, first + second - target),
            Operation::Subtract if first == target => (Form::TargetMinusOther, second),
            Operation::Subtract => (Form::OtherMinusTarget, first),
            _ => return None,
        };
        let (mut limits, mut constant_range) = (Vec::new(), Ends { low: i64::MIN + 1, high: i64::MAX });
        for (operator, limit) in &constraint.limits {
            match limit.operation {
                Operation::Constant(_) => {
                    constant_range = limited_to(constant_range, *operator, constant_number(&limit.source)?)
                }
                Operation::Term(term) => limits.push((*operator, Arc::clone(&constraint.terms[term].over_input))),
                _ => return None,
            }
        }
        let written = constraint.ends();
        let ends = match form {
            // A lower limit on an absolute value leaves a gap in the middle.
            _ if is_absolute && written.low => return None,
            _ if is_absolute => Ends { low: true, high: true },
            Form::OtherMinusTarget => Ends { low: written.high, high: written.low },
            _ => written,
        };
        let (target, other) = (constraint.terms[target].clone(), &constraint.terms[other]);
        let are_floats = matches!(sum.data_type, DataType::Float32 | DataType::Float64)
            && [&target, other].iter().all(|term| term.data_type == sum.data_type);
        let other = Arc::clone(&other.over_input);
        are_floats.then_some(Self {
            target,
            other,
            form,
            is_absolute,
            limits,
            constant_range,
            ends,
            piece: Piece::Whole,
        })
    }

    pub fn target(&self) -> &Term {
        &self.target
    }

    /// The solution for the numbers, and that for the NaNs.
    pub fn pieces(&self) -> [Self; 2] {
        [Piece::First, Piece::Second].map(|piece| Self { piece, ends: Ends { low: true, high: true }, ..self.clone() })
    }

    /// Computes, for a batch of `side`, the target's keys if it is on that side, and otherwise the ends.
    pub fn solve(&self, side: Side, batch: &RecordBatch) -> Result<Solved> {
        let is_target = side == self.target.side;
        let values = doubles(if is_target { &self.target.over_input } else { &self.other }, batch)?;
        let (mut nulls, numbers) = (values.nulls().cloned(), values.values());
        let mut ranges = Vec::new();
        if !is_target {
            ranges.resize(values.len(), self.constant_range);
            for (operator, limit) in &self.limits {
                let limits = doubles(limit, batch)?;
                nulls = NullBuffer::union(nulls.as_ref(), limits.nulls());
                for (range, &limit) in ranges.iter_mut().zip(limits.values()) {
                    *range = limited_to(*range, *operator, limit);
                }
            }
            ranges.iter_mut().zip(numbers).for_each(|(range, &other)| *range = self.target_range(other, *range));
        }
        let is_whole = self.piece == Piece::Whole;
        let is_overflowing = |row: usize| match numbers[row] {
            nan if nan.is_nan() => contains(self.constant_range, if self.is_absolute { nan.abs() } else { nan }),
            // Beside an infinity, the range may stop short of an end that the comparison leaves open.
            infinity => !is_target && infinity.is_infinite() && !(self.ends.low && self.ends.high),
        };
        let has_specials = is_whole && !numbers.iter().fold(true, |all, number| all & number.is_finite());
        let overflowing = match has_specials {
            true => BooleanBuffer::collect_bool(values.len(), |row| {
                is_overflowing(row) && nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row))
            }),
            false => BooleanBuffer::new_unset(values.len()),
        };
        let may_match = BooleanBuffer::collect_bool(values.len(), |row| {
            !(is_whole && numbers[row].is_nan()) && (is_target || ranges[row].low <= ranges[row].high)
        });
        let nulls = NullBuffer::union(nulls.as_ref(), Some(&NullBuffer::new(may_match)));
        let array = |keys: Vec<i64>| Arc::new(Int64Array::new(keys.into(), nulls.clone())) as ArrayRef;
        if is_target {
            let keys = array(numbers.iter().map(|&number| self.target_key(number)).collect());
            return Ok(Solved { ends: Ends { low: Arc::clone(&keys), high: keys }, overflowing });
        }
        let (lows, highs) = ranges.iter().map(|range| (range.low, range.high)).unzip();
        Ok(Solved { ends: Ends { low: array(lows), high: array(highs) }, overflowing })
    }

    /// The keys of the targets that give one of the `wanted` results with this `other` operand.
    #[inline]
    fn target_range(&self, other: f64, wanted: Ends<i64>) -> Ends<i64> {
        let passes = |target: f64| contains(wanted, self.result(black_box(target), other));
        let infinity = self.target_key(f64::INFINITY);
        if self.piece == Piece::Second {
            return Ends {
                low: NAN_KEYS.high - i64::from(passes(-f64::NAN)),
                high: NAN_KEYS.low + i64::from(passes(f64::NAN)),
            };
        }
        if !other.is_finite() {
            // All finite targets give the same result.
            let end = |target| {
                if passes(target) {
                    infinity
                } else if passes(0.0) {
                    infinity - 1
                } else {
                    -infinity
                }
            };
            return Ends { low: -end(f64::NEG_INFINITY), high: end(f64::INFINITY) };
        }
        let sums = if self.is_absolute { Ends { low: -wanted.high, ..wanted } } else { wanted };
        // Rounding is symmetric about zero, so the last operand is found as the first of the negated sum.
        let addend = if self.form == Form::TargetMinusOther { -other } else { other };
        let (first, last) = (self.first_reaching(sums.low, addend), -self.first_reaching(-sums.high, -addend));
        match self.form {
            Form::OtherMinusTarget => Ends { low: -last, high: -first },
            _ => Ends { low: first, high: last },
        }
    }

    /// The key of the least `x` for which the key of `x + addend` is at least `goal`. Above infinity if there is none.
    #[inline]
    fn first_reaching(&self, goal: i64, addend: f64) -> i64 {
        let (infinity, greatest_goal) = (self.target_key(f64::INFINITY), key_of(f64::INFINITY));
        if goal.abs() > greatest_goal {
            return if goal < 0 { -infinity } else { infinity + 1 };
        }
        let reaches = |key: i64| {
            key > infinity || (key >= -infinity && key_of(self.rounded(self.target_value(key) + addend)) >= goal)
        };
        // Gallops away from the guess until the answer is enclosed, and then bisects.
        let guess = self.target_key(value_of(goal) - addend);
        let (direction, mut near, mut step) = (if reaches(guess) { -1 } else { 1 }, guess, 1i64);
        let mut far = near + direction;
        while reaches(far) == (direction < 0) {
            step = step.saturating_mul(2);
            (near, far) = (far, far.saturating_add(direction * step));
        }
        let (mut below, mut above) = (near.min(far), near.max(far));
        while above.abs_diff(below) > 1 {
            let middle = below.midpoint(above);
            *if reaches(middle) { &mut above } else { &mut below } = middle;
        }
        above
    }

    /// What DataFusion computes.
    fn result(&self, target: f64, other: f64) -> f64 {
        let sum = self.rounded(match self.form {
            Form::Sum => target + other,
            Form::TargetMinusOther => target - other,
            Form::OtherMinusTarget => other - target,
        });
        if self.is_absolute { sum.abs() } else { sum }
    }

    #[inline]
    fn is_single(&self) -> bool {
        matches!(self.target.data_type, DataType::Float32)
    }

    /// A sum of two `Float32`s is the same if it is first rounded to a `Float64`.
    #[inline]
    fn rounded(&self, sum: f64) -> f64 {
        if self.is_single() { (sum as f32).into() } else { sum }
    }

    /// Like [`key_of`], but neighbouring values of the target's type get neighbouring keys.
    #[inline]
    fn target_key(&self, value: f64) -> i64 {
        match value {
            nan if nan.is_nan() => NAN_KEYS.low + i64::from(nan.is_sign_positive()),
            _ if self.is_single() => i64::from((value.abs() as f32).to_bits()) * key_of(value).signum(),
            _ => key_of(value),
        }
    }

    #[inline]
    fn target_value(&self, key: i64) -> f64 {
        if self.is_single() {
            f64::from(f32::from_bits(key.unsigned_abs() as u32)).copysign(key as f64)
        } else {
            value_of(key)
        }
    }
}

/// An integer that sorts as DataFusion compares floats, and that changes its sign with the float.
#[inline]
const fn key_of(value: f64) -> i64 {
    let magnitude = value.abs().to_bits() as i64;
    if value.is_sign_negative() { -magnitude } else { magnitude }
}

#[inline]
fn value_of(key: i64) -> f64 {
    f64::from_bits(key.unsigned_abs() | (key & i64::MIN) as u64)
}

fn contains(range: Ends<i64>, value: f64) -> bool {
    (range.low..=range.high).contains(&key_of(value))
}

/// Both ends stay above `i64::MIN`, so that they can be negated.
#[inline]
fn limited_to(Ends { mut low, mut high }: Ends<i64>, operator: Operator, limit: f64) -> Ends<i64> {
    let gap = i64::from(matches!(operator, Operator::Lt | Operator::Gt));
    if limits_from_below(operator) {
        low = low.max(key_of(limit).saturating_add(gap));
    }
    if limits_from_above(operator) {
        high = high.min((key_of(limit) - gap).max(-i64::MAX));
    }
    Ends { low, high }
}

/// The operand of a cast from `Float32` to `Float64`, or else `formula` itself.
fn without_widening(formula: &Formula) -> &Formula {
    match (formula.operation, &formula.operands[..]) {
        (Operation::Scale { factor: 1.0, slack: 0.0, scaling: Scaling::Cast }, [operand])
            if (&operand.data_type, &formula.data_type) == (&DataType::Float32, &DataType::Float64) =>
        {
            operand
        }
        _ => formula,
    }
}

fn doubles(expression: &PhysicalExprRef, batch: &RecordBatch) -> Result<Float64Array> {
    Ok(cast(&evaluate(expression, batch)?, &DataType::Float64)?.as_primitive().clone())
}
