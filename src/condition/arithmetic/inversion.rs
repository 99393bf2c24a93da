//! Solves a formula for one term approximately, by propagating intervals from the result back to that term.
//!
//! This is the forward-backward propagation of interval constraint solvers (HC4), which DataFusion has in `cp_solver`.
//! Here it runs for every row of a batch, and along the path to one term, the *target*. The forward pass evaluates the
//! other operands on that path. The backward pass undoes each operation, outermost first:
//!
//! ```text
//! abs(r.m - s.m) / r.m <= 0.1, solved for s.m, on a row with r.m = 100
//!
//! abs(r.m - s.m) / r.m   in [-inf, 0.1]   the limit
//! abs(r.m - s.m)         in [-inf, 10]    undo the division
//! r.m - s.m              in [-10, 10]     undo abs
//! s.m                    in [90, 110]     undo the subtraction
//! ```
//!
//! Each step widens its interval by the possible rounding error. So no match is lost, but the comparison stays as a
//! residual. The ends are floats, and are returned as integer keys that sort alike.
//!
//! Undoing is valid only while nothing overflows or becomes NaN. So each term gets a range of values, which is chosen
//! at planning time. A row with a term outside it is *overflowing*, and a candidate for every row of the other side.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use datafusion::common::Result;

use super::constraint::{Constraint, Ends, Solved, limits_from_above, limits_from_below};
use super::formula::{Formula, Operation, Term};
use super::interval::{Interval, Kind, ROUNDING, SpecialValues, fast_max, fast_min};
use super::interval_array::{CACHED_ROWS, IntervalArray};
use crate::algorithm::encode::narrow::float_key;
use crate::expressions::evaluate;
use crate::monotonicity::RisingFunction;
use crate::side::Side;

/// Sample values for the terms of the side opposite the target, on which a solution is tried at planning time.
const TRIAL_VALUES: [f64; 7] = [3.0, 1.0, 7.0, -2.0, 5.0, -6.0, 4.0];
/// A *level* sets the width of the terms' ranges: see [`in_range_interval`]. At this highest one, every integer is in
/// range, and every float up to about 10¹¹² or, with single precision, 10¹⁹.
const MAX_LEVEL: i32 = 124;

/// A constraint, prepared for solving for one of its terms.
#[derive(Debug, Clone)]
pub struct Inversion {
    constraint: Arc<Constraint>,
    /// The index of the term that is solved for.
    target: usize,
    /// For each term, the values for which the solution is valid.
    in_range: Vec<Interval>,
    /// For each term, which of NULL and NaN keep a row from matching any row that is in range.
    unmatchable: Vec<SpecialValues>,
}

/// The bits of a row's status, which its terms set. A row with none of them is in range.
const UNMATCHABLE_NAN: u8 = 1;
const OVERFLOWING: u8 = 2;
const UNMATCHABLE_NULL: u8 = 4;

impl Inversion {
    /// Solves for `target`, and also returns which ends depend on the other side's row. `None` if neither does.
    ///
    /// Wider ranges leave fewer rows overflowing, but let more intermediate results overflow, which loses the ends. So
    /// this searches for about the widest level at which the trial rows keep their ends.
    pub fn new(constraint: &Arc<Constraint>, target: usize) -> Option<(Self, Ends<bool>)> {
        let at = |level: i32| Self {
            constraint: Arc::clone(constraint),
            target,
            in_range: constraint.terms.iter().map(|term| in_range_interval(term, level)).collect(),
            unmatchable: Vec::new(),
        };
        let narrowest = at(0).trial();
        // An end is useful if it is finite, does not move with the level, and differs between the trial rows.
        let is_useful = |wider: &IntervalArray, end: fn(Interval) -> f64| {
            let ends = narrowest.iter().zip(wider.iter()).map(|(a, b)| (end(a), end(b)));
            let stable: Vec<f64> = ends.filter(|(a, b)| a.is_finite() && a == b).map(|(end, _)| end).collect();
            stable.iter().any(|&end| end != stable[0])
        };
        let ends_at = |level: i32| {
            let wider = at(level).trial();
            Ends { low: is_useful(&wider, |interval| interval.low), high: is_useful(&wider, |interval| interval.high) }
        };
        let ends = Some(ends_at(1)).filter(|ends| ends.low || ends.high)?;
        // Level 1 keeps the ends, so the widest level is 1 plus the number of further levels that do.
        let widest = Vec::from_iter(2..=MAX_LEVEL).partition_point(|&level| ends_at(level) == ends) as i32 + 1;
        // One level less leaves room for the other side's rows, which are larger than those of the trial.
        let mut inversion = at(widest - 1);
        inversion.unmatchable = inversion.find_unmatchable();
        Some((inversion, ends))
    }

    pub fn target(&self) -> &Term {
        &self.constraint.terms[self.target]
    }

    /// Computes, for a batch of `side`, the target's keys if it is on that side, and otherwise the ends.
    pub fn solve(&self, side: Side, batch: &RecordBatch) -> Result<Solved> {
        let (rows, terms) = (batch.num_rows(), &self.constraint.terms);
        let values =
            terms.iter().map(|term| (term.side == side).then(|| evaluate(&term.over_input, batch)).transpose());
        let values: Vec<Option<ArrayRef>> = values.collect::<Result<_>>()?;
        let is_target = self.target().side == side;
        let (mut lows, mut highs) = (Vec::with_capacity(rows), Vec::with_capacity(if is_target { 0 } else { rows }));
        let mut statuses = vec![0; rows];
        for (first, statuses) in (0..).step_by(CACHED_ROWS).zip(statuses.chunks_mut(CACHED_ROWS)) {
            let mut intervals = Vec::new();
            for (term, values) in values.iter().enumerate() {
                let term_intervals = values
                    .as_ref()
                    .map(|values| terms[term].intervals(&values.slice(first, statuses.len())))
                    .transpose()?;
                term_intervals.iter().for_each(|array| self.add_statuses(term, array, statuses));
                intervals.push(term_intervals.unwrap_or_else(|| IntervalArray::one(self.in_range[term])));
            }
            if is_target {
                // The target's interval is wider than a point by a rounding error, which the other side's ends allow
                // for.
                lows.extend(&intervals[self.target].lows);
                continue;
            }
            let ends = self.undo(&intervals).for_rows(statuses.len());
            lows.extend(ends.lows);
            highs.extend(ends.highs);
            for (status, others) in statuses.iter_mut().zip(ends.others) {
                *status |= if *status == 0 && others & Interval::NAN != 0 { OVERFLOWING } else { 0 };
            }
        }
        let in_range = NullBuffer::new(BooleanBuffer::collect_bool(rows, |row| statuses[row] == 0));
        let array = |ends: Vec<f64>| {
            let keys: Vec<i64> = ends.into_iter().map(|end| float_key(end.to_bits() as i64, true)).collect();
            Arc::new(Int64Array::new(keys.into(), Some(in_range.clone()))) as ArrayRef
        };
        let low = array(lows);
        let ends = Ends { high: if is_target { Arc::clone(&low) } else { array(highs) }, low };
        let is_overflowing = |row: usize| statuses[row] & (OVERFLOWING | UNMATCHABLE_NULL) == OVERFLOWING;
        let overflowing = if in_range.null_count() == 0 {
            BooleanBuffer::new_unset(rows)
        } else {
            BooleanBuffer::collect_bool(rows, is_overflowing)
        };
        Ok(Solved { ends, overflowing })
    }

    /// Sets the status bits of the rows whose value of `term` is not in range.
    fn add_statuses(&self, term: usize, intervals: &IntervalArray, statuses: &mut [u8]) {
        let (in_range, unmatchable) = (self.in_range[term], self.unmatchable[term]);
        let is_in_range = |interval: Interval| in_range.contains(interval);
        if intervals.iter().fold(true, |all, interval| all & is_in_range(interval)) {
            return;
        }
        let may_be_null = self.constraint.terms[term].side != self.target().side || in_range.may_be(Interval::NULL);
        for (status, interval) in
            statuses.iter_mut().zip(intervals.iter()).filter(|(_, interval)| !is_in_range(*interval))
        {
            *status |= match interval.others {
                Interval::NULL if unmatchable & Interval::NULL != 0 => UNMATCHABLE_NULL,
                Interval::NULL if may_be_null => 0,
                Interval::HIGH_NAN if unmatchable & Interval::HIGH_NAN != 0 => UNMATCHABLE_NAN,
                _ => OVERFLOWING,
            };
        }
    }

    /// The ends for the rows made of [`TRIAL_VALUES`].
    fn trial(&self) -> IntervalArray {
        let intervals = self.constraint.terms.iter().enumerate().map(|(position, term)| {
            if term.side == self.target().side || term.kind == Kind::Boolean {
                return IntervalArray::one(self.in_range[position]);
            }
            let values = TRIAL_VALUES.into_iter().cycle().skip(position).take(TRIAL_VALUES.len());
            values
                .map(|value| Interval::of_float(if self.in_range[position].low < 0.0 { value } else { value.abs() }))
                .collect()
        });
        self.undo(&intervals.collect::<Vec<_>>()).for_rows(TRIAL_VALUES.len())
    }

    /// For each term, tries whether a NULL or a NaN in it makes the constraint fail. Such a row can be dropped, where
    /// it would otherwise be a candidate for every row.
    fn find_unmatchable(&self) -> Vec<SpecialValues> {
        let (terms, Constraint { formula, limits, .. }) = (0..self.in_range.len(), self.constraint.as_ref());
        let rules_out = |term: usize, value: SpecialValues, other: &dyn Fn(usize) -> Interval| {
            let intervals: Vec<_> = terms
                .clone()
                .map(|index| IntervalArray::one(if index == term { Interval::only(value) } else { other(index) }))
                .collect();
            let result = formula.evaluate(&intervals).get(0);
            limits.iter().any(|(operator, limit)| {
                let limit = limit.evaluate(&intervals).get(0);
                (limits_from_above(*operator) && !result.less_than(limit).may_be_true())
                    || (limits_from_below(*operator) && !limit.less_than(result).may_be_true())
            })
        };
        let in_range = |term: usize| self.in_range[term].or(Interval::NULL);
        let nans: Vec<SpecialValues> = terms
            .clone()
            .map(|term| if rules_out(term, Interval::HIGH_NAN, &in_range) { Interval::HIGH_NAN } else { 0 })
            .collect();
        // Two such rows must not match each other either.
        let nans_miss = terms
            .clone()
            .all(|term| nans[term] == 0 || rules_out(term, nans[term], &|other| in_range(other).or(nans[other])));
        let null = |term| if rules_out(term, Interval::NULL, &|_| Interval::ANYTHING) { Interval::NULL } else { 0 };
        terms.clone().map(|term| null(term) | if nans_miss { nans[term] } else { 0 }).collect()
    }

    /// For each row, the interval that the target must lie in. Its NaN bits are set if the row may overflow, or give
    /// NaN, with some row that is in range.
    fn undo(&self, terms: &[IntervalArray]) -> IntervalArray {
        // Forward pass: evaluate the path from the target up, and keep the other operand of each operation.
        let (mut steps, mut value) = (Vec::new(), terms[self.target].clone());
        let path = self.constraint.formula.path_to(self.target);
        for (depth, &(formula, position)) in path.iter().enumerate().rev() {
            let others = formula.operands.iter().enumerate().filter(|(index, _)| *index != position);
            let mut operands: Vec<_> = others.map(|(_, operand)| operand.evaluate(terms)).collect();
            let mut other = operands.last().cloned().unwrap_or_default();
            if matches!(formula.operation, Operation::Greatest | Operation::Least) {
                // These ignore a NULL operand, so the other operand's NULL is not passed on.
                other =
                    other.zip(&value, |other, operand| Interval { others: operand.others & Interval::NULL, ..other });
            }
            let takes_zero = takes_zero_divisors(&path[..=depth]);
            if takes_zero {
                // A zero divisor gives no NaN unless the dividend is zero too, and `undo_zero_divisor` keeps those pairs.
                operands[0] = other
                    .clone()
                    .map(|divisor| Interval::select(is_zero(divisor), Interval::between(1.0, 1.0), divisor));
            }
            steps.push((formula, position, other, takes_zero));
            operands.insert(position, value);
            value = formula.apply(operands);
        }

        // Backward pass: start from the limits, and undo each operation from the root down.
        let mut wanted = value.map(|value| Interval { others: value.others & Interval::NAN, ..Interval::ANYTHING });
        for (operator, limit) in &self.constraint.limits {
            let ends = Ends { low: limits_from_below(*operator), high: limits_from_above(*operator) };
            wanted = wanted.zip(
                &limit.evaluate(terms),
                #[inline(always)]
                move |wanted, limit| within(wanted, ends, limit),
            );
        }
        for (formula, position, other, takes_zero) in steps.into_iter().rev() {
            wanted = undo_step(formula, position, wanted, &other, takes_zero);
        }
        let underflow = Kind::Double.precision().underflow;
        let error = if matches!(self.target().kind, Kind::Fixed { .. }) { 64.0 * ROUNDING } else { ROUNDING };
        wanted.map(
            #[inline(always)]
            move |interval| {
                Interval::select(
                    interval.others == 0,
                    before_rounding(interval, f64::MAX, error, underflow),
                    UNLIMITED.or(interval.others),
                )
            },
        )
    }
}

/// The result of a step that cannot limit its operand. Its NULL bit keeps later steps from limiting the target.
const UNLIMITED: Interval = Interval { others: Interval::NULL, ..Interval::ANYTHING };

/// The values of `term` that are in range at `level`: up to a power of two that grows with it, within the type.
fn in_range_interval(term: &Term, level: i32) -> Interval {
    let up_to =
        |bits: i32, max: f64| Interval::between(-fast_min(2f64.powi(bits), max), fast_min(2f64.powi(bits), max));
    match term.kind {
        Kind::Boolean => Interval::ANY_BOOLEAN,
        // Level 0 reaches 2³, which covers `TRIAL_VALUES`. A level adds three bits, half a bit or one bit, by type.
        Kind::Double => up_to(3 + 3 * level, f64::MAX),
        Kind::Single => up_to(3 + (level + 1) / 2, f32::MAX.into()),
        Kind::Fixed { min, max, .. } => {
            let interval = up_to(3 + level, f64::MAX);
            Interval::between(fast_max(interval.low, min), fast_min(interval.high, max))
        }
    }
}

/// Narrows the given `ends` of `wanted` to those of `limit`.
#[inline(always)]
fn within(wanted: Interval, ends: Ends<bool>, limit: Interval) -> Interval {
    let low = if ends.low { fast_max(wanted.low, limit.low) } else { wanted.low };
    let high = if ends.high { fast_min(wanted.high, limit.high) } else { wanted.high };
    Interval { low, high, others: wanted.others | limit.others & Interval::NAN }
}

/// The exact results that may round into `interval`. A result beyond `max` rounds to infinity.
#[inline(always)]
fn before_rounding(interval: Interval, max: f64, relative: f64, absolute: f64) -> Interval {
    Interval { low: fast_min(interval.low, max), high: fast_max(interval.high, -max), ..interval }
        .widened(relative, absolute)
}

/// Where the operand at `position` must lie for the result to be `wanted`. `other` is the other operand.
fn undo_step(
    formula: &Formula,
    position: usize,
    wanted: IntervalArray,
    other: &IntervalArray,
    takes_zero: bool,
) -> IntervalArray {
    let precision = formula.kind.precision();
    let error = match formula.operation {
        Operation::Power(_) | Operation::Sqrt | Operation::Rising(_) => precision.function_error,
        Operation::Scale { slack, .. } if slack > 0.0 => precision.function_error,
        _ => 4.0 * ROUNDING,
    };
    let (error, slack, max) = match (formula.kind, formula.operation) {
        (Kind::Single, _) => (precision.function_error, precision.underflow, f32::MAX.into()),
        (Kind::Fixed { step, .. }, Operation::Divide) => (error, step, f64::MAX),
        _ => (error, precision.underflow, f64::MAX),
    };
    let wanted = wanted.map(
        #[inline(always)]
        move |interval| before_rounding(interval, max, error, slack),
    );
    match (formula.operation, position) {
        (Operation::Add, _) => {
            binary_step(wanted, other, |sum, other| Interval::between(sum.low - other.high, sum.high - other.low))
        }
        (Operation::Subtract, 0) => {
            binary_step(wanted, other, |rest, other| Interval::between(rest.low + other.low, rest.high + other.high))
        }
        (Operation::Subtract, _) => {
            binary_step(wanted, other, |rest, other| Interval::between(other.low - rest.high, other.high - rest.low))
        }
        (Operation::Multiply, _) => binary_step(
            wanted,
            other,
            #[inline(always)]
            |product, other| {
                let with_zero =
                    Interval::select((other.low == other.high) & !product.has_zero(), Interval::only(0), UNLIMITED);
                Interval::select(other.has_zero(), with_zero, product.corners(other, |product, other| product / other))
            },
        ),
        (Operation::Divide, 0) => binary_step(
            wanted,
            other,
            #[inline(always)]
            |quotient, other| {
                Interval::select(
                    other.has_zero(),
                    Interval::select(takes_zero & is_zero(other), undo_zero_divisor(quotient, other.low), UNLIMITED),
                    quotient.corners(other, |quotient, other| quotient * other),
                )
            },
        ),
        (Operation::Negate, _) => {
            unary_step(wanted, error, |interval| Interval::between(-interval.high, -interval.low))
        }
        (Operation::Abs, _) => unary_step(wanted, error, |interval| Interval::between(-interval.high, interval.high)),
        (Operation::Power(2.0), _) => unary_step(wanted, error, |interval| {
            let root = interval.high.abs().sqrt().copysign(interval.high);
            Interval::between(-root, root)
        }),
        (Operation::Power(exponent), _) => unary_step(wanted, error, move |interval| {
            let root = |power: f64| power.abs().powf(exponent.recip()).copysign(power);
            Interval::between(
                if exponent % 2.0 == 0.0 { -root(interval.high) } else { root(interval.low) },
                root(interval.high),
            )
        }),
        (Operation::Sqrt, _) => unary_step(wanted, error, |interval| {
            Interval::between(interval.low * interval.low.abs(), interval.high * interval.high.abs())
        }),
        (Operation::Rising(RisingFunction { inverse, .. }), _) => {
            unary_step(wanted, error, move |interval| Interval::between(inverse(interval.low), inverse(interval.high)))
        }
        (Operation::Scale { factor, slack, .. }, _) => unary_step(wanted, error, move |interval| {
            Interval::between((interval.low - slack) / factor, (interval.high + slack) / factor)
        }),
        (Operation::Greatest, _) => wanted.zip(other, undo_greatest),
        (Operation::Least, _) => {
            wanted.zip(other, |wanted, other| undo_greatest(wanted.negated(), other.negated()).negated())
        }
        _ => wanted.map(|interval| UNLIMITED.or(interval.others)),
    }
}

/// Whether the last node of `path` divides a float by a term, and those before it keep an infinite quotient infinite.
fn takes_zero_divisors(path: &[(&Formula, usize)]) -> bool {
    let keeps_infinity = |&(formula, position): &(&Formula, usize)| match formula.operation {
        Operation::Abs | Operation::Negate => true,
        Operation::Scale { factor: 1.0, slack: 0.0, .. } => formula.kind == Kind::Double,
        Operation::Add | Operation::Subtract | Operation::Multiply | Operation::Divide => {
            formula.operands[1 - position].ordinary_constant().is_some()
        }
        _ => false,
    };
    let [above @ .., (division, 0)] = path else { return false };
    matches!((division.operation, division.kind), (Operation::Divide, Kind::Double | Kind::Single))
        && matches!(division.operands[1].operation, Operation::Term(_))
        && above.iter().all(keeps_infinity)
}

#[inline(always)]
fn is_zero(interval: Interval) -> bool {
    (interval.low == 0.0) & (interval.high == 0.0) & (interval.others == 0)
}

/// The dividends that give a `wanted` infinity when divided by `zero`, and the dividend zero, which gives NaN.
#[inline(always)]
fn undo_zero_divisor(wanted: Interval, zero: f64) -> Interval {
    let end = |end: f64| if end.is_infinite() { end } else { 0.0 };
    let dividends = Interval::between(fast_min(end(wanted.low), 0.0), fast_max(end(wanted.high), 0.0));
    Interval::select(zero.is_sign_negative(), dividends.negated(), dividends)
}

/// Undoes `greatest`, whose lower limit does not bind the operand if `other` can meet it. The NULL bit of `other` says
/// that the operand itself may be NULL.
#[inline(always)]
fn undo_greatest(wanted: Interval, other: Interval) -> Interval {
    let low = if other.has_numbers() & (other.high >= wanted.low) { f64::NEG_INFINITY } else { wanted.low };
    Interval { low, ..wanted }.or(other.others)
}

fn unary_step(wanted: IntervalArray, error: f64, undo: impl Fn(Interval) -> Interval) -> IntervalArray {
    wanted.map(
        #[inline(always)]
        move |interval| undo(interval).widened(error, 0.0).or(interval.others),
    )
}

fn binary_step(
    wanted: IntervalArray,
    other: &IntervalArray,
    undo: impl Fn(Interval, Interval) -> Interval,
) -> IntervalArray {
    wanted.zip(
        other,
        #[inline(always)]
        move |wanted, other| {
            Interval::select(
                wanted.others == 0,
                Interval::select(other.has_numbers(), undo(wanted, other), Interval::only(0)),
                wanted,
            )
        },
    )
}
