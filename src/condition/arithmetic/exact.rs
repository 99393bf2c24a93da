//! Solves sums, differences and absolute values of integers for one term, exactly.
//!
//! It covers every type that stores an integer, and so decimals, dates and timestamps too. At planning time, the path
//! from the formula's root to that term, the *target*, is compiled into a list of [`Step`]s that undo its operations.
//! At run time the steps transform a range of `i128` for each row of the other side:
//!
//! ```text
//! abs(r.k - s.k) <= 2, solved for s.k, on a row with r.k = 10
//!
//! Limit(<=, 2)   abs(r.k - s.k)   in [MIN, 2]
//! UndoAbs        r.k - s.k        in [-2, 2]
//! Add(-r.k)      -s.k             in [-12, -8]
//! Negate         s.k              in [8, 12]
//! Unwrap         s.k              in [8, 12]      the range lies within the type
//! ```
//!
//! DataFusion's integers wrap around, so this is modular arithmetic, and a solution is an arc on the circle of the
//! type's values. For `r.k = i64::MAX`, the arc runs from `MAX - 2` over to `MIN + 1`. That is two ranges of keys, so
//! such a row is reported as *overflowing*, and the join goes on with one search for each [`Piece`].

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, Decimal128Array, Int64Array, RecordBatch};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use arrow::datatypes::DataType;
use datafusion::common::Result;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::Literal;

use super::bisection::move_limits_inward;
use super::constraint::Piece;
use super::constraint::{Constraint, Ends, Solved, limits_from_above, limits_from_below};
use super::formula::{Formula, Operation, Scaling, Term};
use super::numbers::{integer_range, scale_of, stored_integers};
use crate::algorithm::encode::narrow;
use crate::expressions::evaluate;
use crate::side::Side;

/// The steps that give the range of the target for a row of the other side.
#[derive(Debug, Clone)]
pub struct ExactSolution {
    target: Term,
    /// The target's values for which the solution is valid. A row with any other is overflowing.
    in_range: Ends<i128>,
    /// The range of the outermost result, which the first step starts from.
    start: Ends<i128>,
    steps: Vec<Step>,
    /// False if an absolute value also has a lower limit, which leaves a gap in the middle of the solution.
    pub has_no_gap: bool,
    /// Which of the two ends limit the target.
    pub ends: Ends<bool>,
    /// The ends that the comparison states, without those that exist only because integers wrap around.
    pub written_ends: Ends<bool>,
    piece: Piece,
}

/// One transformation of the range, on the way from the outermost operation to the target.
#[derive(Debug, Clone)]
enum Step {
    /// Intersects it with the values that satisfy a comparison.
    Limit(Operator, Known),
    Add(Known),
    Negate,
    /// Goes from an absolute value to its operand: an upper end `h` gives `[-h, h]`.
    UndoAbs,
    /// Undoes a change of unit or of decimal scale, rounding both ends inward.
    Divide(i128),
    /// Reduces the range modulo the type whose values are `type_range`, and intersects it with `within`.
    Unwrap {
        type_range: Ends<i128>,
        within: Ends<i128>,
    },
    /// Intersects it with the values of the operand's type.
    Clip(Ends<i128>),
}

/// An operand whose value is known when solving: a constant or a term of the other side, times a factor.
#[derive(Debug, Clone)]
struct Known(PhysicalExprRef, i128);

impl ExactSolution {
    /// Solves for the term of `side`. `None` unless that side has a single term, which occurs once, and every operation
    /// above it can be undone exactly.
    pub fn new(constraint: &Constraint, side: Side) -> Option<Self> {
        let [target] = constraint.terms_of(side).collect::<Vec<_>>()[..] else { return None };
        let limits = constraint
            .limits
            .iter()
            .map(|(operator, limit)| Some(Step::Limit(*operator, Known::of(limit, 1, constraint)?)));
        let as_written = || {
            let (formula, limits) = (&constraint.formula, limits.collect::<Option<_>>()?);
            Self::compile(constraint, formula, target, range_of(&formula.data_type)?, limits, constraint.ends())
        };
        let from_inside = || {
            let (inner, start) = move_limits_inward(constraint)?;
            let whole = range_of(&inner.data_type)?;
            let floor = if matches!(inner.operation, Operation::Abs) { 0 } else { whole.low };
            let ends = Ends { low: start.low > floor, high: start.high < whole.high };
            Self::compile(constraint, inner, target, start, Vec::new(), ends)
        };
        constraint.formula.terms().any(|term| term == target).then(|| as_written().or_else(from_inside))?
    }

    /// Compiles the path from `formula` down to `target`, and appends it to `steps`. `ends` says from which directions
    /// `formula` is limited.
    fn compile(
        constraint: &Constraint,
        formula: &Formula,
        target: usize,
        start: Ends<i128>,
        mut steps: Vec<Step>,
        mut ends: Ends<bool>,
    ) -> Option<Self> {
        // The values of an unsigned difference that are above a limit lie on both sides of the other operand.
        if !ends.high && formula.data_type.is_unsigned_integer() {
            return None;
        }
        let term = constraint.terms[target].clone();
        let mut in_range = range_of(&term.data_type).filter(|_| !matches!(term.data_type, DataType::Interval(_)))?;
        let (path, mut has_no_gap, mut needs_both_ends) = (formula.path_to(target), true, false);
        for (depth, &(formula, position)) in path.iter().enumerate() {
            let (operand, result_range) = (&formula.operands[position], range_of(&formula.data_type)?);
            let mut operand_range = range_of(&operand.data_type)?;
            let factor = |operand: &Formula| {
                10i128.checked_pow((scale_of(&formula.data_type) - scale_of(&operand.data_type)).try_into().ok()?)
            };
            let other = |sign: i128| {
                Known::of(&formula.operands[1 - position], sign * factor(&formula.operands[1 - position])?, constraint)
            };
            let mut divisor = factor(operand)?;
            match (formula.operation, position) {
                (Operation::Add, _) => steps.push(Step::Add(other(-1)?)),
                (Operation::Subtract, 0) => steps.push(Step::Add(other(1)?)),
                (Operation::Subtract, _) => steps.extend([Step::Add(other(-1)?), Step::Negate]),
                (Operation::Negate, _) => steps.push(Step::Negate),
                // An unsigned value is its own absolute value.
                (Operation::Abs, _) if result_range.low == 0 => {}
                (Operation::Abs, _) if ends.high => {
                    (has_no_gap, ends.low) = (has_no_gap && !ends.low, true);
                    steps.push(Step::UndoAbs);
                }
                (Operation::Scale { factor, slack: 0.0, scaling: Scaling::Cast }, _) => {
                    divisor = divisor.checked_mul(factor as i128)?
                }
                _ => return None,
            }
            if matches!((formula.operation, position), (Operation::Subtract, 1) | (Operation::Negate, _)) {
                ends = Ends { low: ends.high, high: ends.low };
            }
            if !wraps(formula) {
                steps.extend([Step::Divide(divisor), Step::Clip(operand_range)]);
                continue;
            }
            if !path.get(depth + 1).is_some_and(|(next, _)| wraps(next)) {
                // With one limit, the arc is half the circle. That would cross the ends of the type for half of all
                // rows, unless the outer sixteenth of the values is taken out of the target's range.
                let is_half_a_circle = !(ends.low && ends.high) && result_range.low < 0;
                if is_half_a_circle && depth + 1 == path.len() {
                    in_range = Ends { low: in_range.low - in_range.low / 16, high: in_range.high - in_range.high / 16 };
                    operand_range = in_range;
                }
                steps.push(Step::Unwrap { type_range: result_range, within: operand_range });
                needs_both_ends = true;
            }
        }
        let (written_ends, ends) = (ends, if needs_both_ends { Ends { low: true, high: true } } else { ends });
        (ends.low || ends.high).then_some(Self {
            target: term,
            in_range,
            start,
            steps,
            has_no_gap,
            ends,
            written_ends,
            piece: Piece::Whole,
        })
    }

    /// The solution as two that no row overflows. `None` if it wraps around in several places, or in none.
    pub fn pieces(&self) -> Option<[Self; 2]> {
        let in_range = range_of(&self.target.data_type)?;
        let mut steps = self.steps.clone();
        let mut unwraps = steps.iter_mut().filter(|step| matches!(step, Step::Unwrap { .. }));
        let (Some(Step::Unwrap { within, .. }), None) = (unwraps.next(), unwraps.next()) else { return None };
        if self.in_range != in_range {
            *within = in_range;
        }
        let whole = Self { in_range, steps, ..self.clone() };
        self.has_no_gap.then(|| [Piece::First, Piece::Second].map(|piece| Self { piece, ..whole.clone() }))
    }

    pub fn target(&self) -> &Term {
        &self.target
    }

    /// Whether the target's values serve as keys unchanged, and are all in range.
    pub fn keeps_target(&self) -> bool {
        self.has_narrow_keys()
            && !self.target.data_type.is_decimal()
            && range_of(&self.target.data_type) == Some(self.in_range)
    }

    /// Whether the target's values fit in an `i64`.
    fn has_narrow_keys(&self) -> bool {
        !matches!(self.target.data_type, DataType::UInt64 | DataType::Decimal128(..))
    }

    /// Computes, for a batch of `side`, the target's keys if it is on that side, and otherwise the ends.
    pub fn solve(&self, side: Side, batch: &RecordBatch) -> Result<Solved> {
        if side == self.target.side { self.target_keys(batch) } else { self.target_ranges(batch) }
    }

    fn target_keys(&self, batch: &RecordBatch) -> Result<Solved> {
        let values = evaluate(&self.target.over_input, batch)?;
        let nulls = values.nulls().cloned();
        let (keys, overflowing) = if self.keeps_target() {
            (
                Arc::new(Int64Array::new(narrow::encode(&values, true)?, nulls)) as ArrayRef,
                BooleanBuffer::new_unset(values.len()),
            )
        } else {
            let numbers = stored_integers(&values)?;
            let is_overflowing =
                |row: usize| !(self.in_range.low..=self.in_range.high).contains(&numbers[row]) && values.is_valid(row);
            let in_range = numbers.iter().map(|number| *number.clamp(&self.in_range.low, &self.in_range.high));
            (self.keys(in_range, nulls), BooleanBuffer::collect_bool(numbers.len(), is_overflowing))
        };
        Ok(Solved { ends: Ends { low: Arc::clone(&keys), high: keys }, overflowing })
    }

    fn target_ranges(&self, batch: &RecordBatch) -> Result<Solved> {
        // An empty range stays empty. `None` is a solution that is not one range, which makes its row overflowing.
        let (mut ranges, mut nulls) = (vec![Some(self.start)], None);
        for step in &self.steps {
            let mut known = |Known(expression, factor): &Known| -> Result<Vec<i128>> {
                let values = expression.evaluate(batch)?.into_array(if expression.is::<Literal>() {
                    1
                } else {
                    batch.num_rows()
                })?;
                nulls = NullBuffer::union(nulls.as_ref(), values.nulls().filter(|nulls| nulls.null_count() > 0));
                let mut numbers = stored_integers(&values)?;
                match *factor {
                    1 => {}
                    -1 => numbers.iter_mut().for_each(|number| *number = number.saturating_neg()),
                    factor => numbers.iter_mut().for_each(|number| *number = number.saturating_mul(factor)),
                }
                Ok(numbers)
            };
            match step {
                Step::Limit(operator, limit) => {
                    ranges = with_each(&ranges, &known(limit)?, |range, limit| limited_to(range, *operator, limit))
                }
                Step::Add(addend) => {
                    ranges = with_each(&ranges, &known(addend)?, |range, addend| Ends {
                        low: range.low.saturating_add(addend),
                        high: range.high.saturating_add(addend),
                    });
                }
                Step::Negate => change_each(&mut ranges, |range| {
                    Some(Ends { low: range.high.saturating_neg(), high: range.low.saturating_neg() })
                }),
                Step::UndoAbs => change_each(&mut ranges, |range| {
                    (range.low <= 0 || !self.has_no_gap).then_some(Ends { low: range.high.saturating_neg(), ..range })
                }),
                Step::Divide(1) => {}
                Step::Divide(by) => change_each(&mut ranges, |range| {
                    Some(Ends {
                        // Negating before and after makes the division round up.
                        low: range.low.saturating_neg().div_euclid(*by).saturating_neg(),
                        high: range.high.div_euclid(*by),
                    })
                }),
                Step::Unwrap { type_range, within } => {
                    change_each(&mut ranges, |arc| unwrapped(arc, *type_range, *within, self.piece))
                }
                Step::Clip(within) => change_each(&mut ranges, |range| Some(clipped(range, *within))),
            }
        }
        let rows = batch.num_rows();
        ranges.resize(rows, ranges.first().copied().flatten());
        let has_values =
            BooleanBuffer::collect_bool(rows, |row| ranges[row].is_some_and(|range| range.low <= range.high));
        let overflowing = BooleanBuffer::collect_bool(rows, |row| {
            ranges[row].is_none() && nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row))
        });
        let nulls = NullBuffer::union(nulls.as_ref(), Some(&NullBuffer::new(has_values)));
        let keys =
            |end: fn(Ends<i128>) -> i128| self.keys(ranges.iter().map(|range| range.map_or(0, end)), nulls.clone());
        Ok(Solved { ends: Ends { low: keys(|range| range.low), high: keys(|range| range.high) }, overflowing })
    }

    fn keys(&self, numbers: impl Iterator<Item = i128>, nulls: Option<NullBuffer>) -> ArrayRef {
        match self.has_narrow_keys() {
            true => Arc::new(Int64Array::new(numbers.map(|number| number as i64).collect(), nulls)),
            false => Arc::new(Decimal128Array::new(numbers.collect(), nulls)),
        }
    }
}

impl Known {
    fn of(formula: &Formula, factor: i128, constraint: &Constraint) -> Option<Self> {
        integer_range(&formula.data_type)?;
        match formula.operation {
            Operation::Constant(interval) if interval.has_numbers() => Some(Self(Arc::clone(&formula.source), factor)),
            Operation::Term(term) => Some(Self(Arc::clone(&constraint.terms[term].over_input), factor)),
            // This is a time converted to nanoseconds. Any other cast that reads one side is part of its term.
            Operation::Scale { factor: step, slack: 0.0, scaling: Scaling::Cast } => {
                Self::of(&formula.operands[0], factor.checked_mul(step as i128)?, constraint)
            }
            _ => None,
        }
    }
}

fn range_of(data_type: &DataType) -> Option<Ends<i128>> {
    integer_range(data_type).map(|(low, high)| Ends { low, high })
}

/// Whether the operation wraps around on overflow. A difference of dates does not, as its result is a wider integer.
fn wraps(formula: &Formula) -> bool {
    matches!(formula.operation, Operation::Add | Operation::Subtract | Operation::Negate)
        && formula.operands[0].data_type.is_integer()
}

/// Applies `change` to each row's range and number, skipping the ranges that are empty or `None`.
#[inline(always)]
fn with_each(
    ranges: &[Option<Ends<i128>>],
    numbers: &[i128],
    change: impl Fn(Ends<i128>, i128) -> Ends<i128>,
) -> Vec<Option<Ends<i128>>> {
    each_row(ranges, numbers, |range, number| {
        range.map(|range| if range.low > range.high { Ends::EMPTY } else { change(range, number) })
    })
}

#[inline(always)]
fn change_each(ranges: &mut [Option<Ends<i128>>], change: impl Fn(Ends<i128>) -> Option<Ends<i128>>) {
    for range in ranges {
        *range = range.and_then(|range| if range.low > range.high { Some(Ends::EMPTY) } else { change(range) });
    }
}

#[inline(always)]
fn limited_to(range: Ends<i128>, operator: Operator, limit: i128) -> Ends<i128> {
    let gap = i128::from(matches!(operator, Operator::Lt | Operator::Gt));
    let low = if limits_from_below(operator) { limit.saturating_add(gap) } else { i128::MIN };
    clipped(range, Ends { low, high: if limits_from_above(operator) { limit.saturating_sub(gap) } else { i128::MAX } })
}

#[inline(always)]
fn clipped(range: Ends<i128>, within: Ends<i128>) -> Ends<i128> {
    Some(Ends { low: range.low.max(within.low), high: range.high.min(within.high) })
        .filter(|range| range.low <= range.high)
        .unwrap_or(Ends::EMPTY)
}

/// The values of `arc`, modulo the type whose values are `type_range`, that are `within` a range. `None` if the
/// whole of them is wanted, and they form two separate ranges.
#[inline(always)]
fn unwrapped(arc: Ends<i128>, type_range: Ends<i128>, within: Ends<i128>, piece: Piece) -> Option<Ends<i128>> {
    // The number of values is a power of two, so `& mask` reduces modulo that number.
    let mask = type_range.high - type_range.low;
    if arc.high - arc.low >= mask {
        return Some(if piece == Piece::Second { Ends::EMPTY } else { within });
    }
    let low = type_range.low + ((arc.low - type_range.low) & mask);
    let high = low + (arc.high - arc.low);
    // The second part is what runs past the type's maximum, and so continues from its minimum.
    match [Ends { low, high }, Ends { low: type_range.low, high: high - mask - 1 }].map(|part| clipped(part, within)) {
        [first, _] if piece == Piece::First => Some(first),
        [_, second] if piece == Piece::Second => Some(second),
        [only, Ends::EMPTY] | [Ends::EMPTY, only] => Some(only),
        _ => None,
    }
}

/// `operation` on each row of two columns. A column of one value has that value in every row.
#[inline(always)]
fn each_row<A: Copy, B: Copy, R>(a: &[A], b: &[B], operation: impl Fn(A, B) -> R) -> Vec<R> {
    match (a, b) {
        (&[a], b) => b.iter().map(|&b| operation(a, b)).collect(),
        (a, &[b]) => a.iter().map(|&a| operation(a, b)).collect(),
        (a, b) => a.iter().zip(b).map(|(&a, &b)| operation(a, b)).collect(),
    }
}
