//! Solves any formula for one term, by undoing its operations on spans. The result loses no match, but is not exact.

use std::sync::Arc;

use arrow::array::{ArrayRef, Float64Array, RecordBatch};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use datafusion::common::Result;
use datafusion::logical_expr::Operator;

use super::formula::{Formula, Operation, Rising, Term};
use super::limited::{Ends, Limited, Solved, limits_from_above, limits_from_below};
use super::numbers::spans_of;
use super::span::{Kind, ROUNDING, Span, each_row, least, most, rows_of};
use crate::expressions::evaluate;
use crate::side::Side;

/// The rows that are solved at once, so that their spans stay in the cache.
const SOLVED_ROWS: usize = 1024;
/// Values for the other side's terms, on which a solution is tried out.
const TRIAL_VALUES: [f64; 7] = [3.0, 1.0, 7.0, -2.0, 5.0, -6.0, 4.0];
/// At this level, every whole number is tame, and every float up to about 10¹¹² or, with single precision, 10¹⁹.
const MAX_LEVEL: i32 = 124;

#[derive(Debug, Clone)]
pub struct Inversion {
    limited: Arc<Limited>,
    target: usize,
    /// For each term, the values that the solution reckons with.
    tame: Vec<Span>,
    /// For each term, those of NULL and NaN with which a row matches no tame row.
    hopeless: Vec<u8>,
}

/// What the values of a row's terms make of it, from the weakest claim to the strongest.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Standing {
    Tame,
    Nan,
    Wild,
    Null,
}

impl Inversion {
    /// Also returns the ends that the other side's row decides, if there are any.
    ///
    /// The more values are tame, the more results can overflow. So it takes about the widest at which the ends hold.
    pub fn new(limited: &Arc<Limited>, target: usize) -> Option<(Self, Ends<bool>)> {
        let at = |level: i32| Self {
            limited: Arc::clone(limited),
            target,
            tame: limited.terms.iter().map(|term| tame_span(term, level)).collect(),
            hopeless: Vec::new(),
        };
        let narrowest = at(0).trial();
        let holds = |wider: &[Span], end: fn(&Span) -> f64| {
            let ends = narrowest.iter().zip(wider).map(|(a, b)| (end(a), end(b)));
            let firm: Vec<f64> = ends.filter(|(a, b)| a.is_finite() && a == b).map(|(end, _)| end).collect();
            firm.iter().any(|&end| end != firm[0])
        };
        let ends_at = |level: i32| {
            let wider = at(level).trial();
            Ends { low: holds(&wider, |span| span.low), high: holds(&wider, |span| span.high) }
        };
        let ends = Some(ends_at(1)).filter(|ends| ends.low || ends.high)?;
        let widest = Vec::from_iter(2..=MAX_LEVEL).partition_point(|&level| ends_at(level) == ends) as i32 + 1;
        // One level less leaves room for the other side's rows, which are larger than those of the trial.
        let mut inversion = at(widest - 1);
        inversion.hopeless = inversion.find_hopeless();
        Some((inversion, ends))
    }

    pub fn target(&self) -> &Term {
        &self.limited.terms[self.target]
    }

    pub fn solve(&self, side: Side, batch: &RecordBatch) -> Result<Solved> {
        let (rows, terms) = (batch.num_rows(), &self.limited.terms);
        let values =
            terms.iter().map(|term| (term.side == side).then(|| evaluate(&term.over_input, batch)).transpose());
        let values: Vec<Option<ArrayRef>> = values.collect::<Result<_>>()?;
        let (mut lows, mut highs, mut standings) =
            (Vec::with_capacity(rows), Vec::with_capacity(rows), Vec::with_capacity(rows));
        let is_target = self.target().side == side;
        for first in (0..rows).step_by(SOLVED_ROWS) {
            let count = SOLVED_ROWS.min(rows - first);
            standings.resize(first + count, Standing::Tame);
            let (standings, mut spans) = (&mut standings[first..], Vec::new());
            for (term, values) in values.iter().enumerate() {
                let own = values.as_ref().map(|values| spans_of(&values.slice(first, count))).transpose()?;
                for (standing, &span) in standings.iter_mut().zip(own.iter().flatten()) {
                    *standing = self.standing(term, span, is_target).max(*standing);
                }
                spans.push(own.unwrap_or_else(|| vec![self.tame[term]]));
            }
            let ends = if is_target { spans.swap_remove(self.target) } else { self.undo(&spans) };
            lows.extend(rows_of(&ends).take(count).map(|span| span.low));
            highs.extend(rows_of(&ends).take(count).map(|span| span.high));
            for (standing, span) in standings.iter_mut().zip(rows_of(&ends)) {
                if *standing == Standing::Tame && span.may_be(Span::NAN) {
                    *standing = Standing::Wild;
                }
            }
        }
        let tame = NullBuffer::new(BooleanBuffer::collect_bool(rows, |row| standings[row] == Standing::Tame));
        let array = |ends: Vec<f64>| Arc::new(Float64Array::new(ends.into(), Some(tame.clone()))) as ArrayRef;
        // The target's span is wider than a point by a rounding error, which the other side's ends allow for.
        let (low, high) = (array(lows), array(highs));
        let ends = Ends { high: if is_target { Arc::clone(&low) } else { high }, low };
        Ok(Solved { ends, wild: BooleanBuffer::collect_bool(rows, |row| standings[row] == Standing::Wild) })
    }

    #[inline(always)]
    fn standing(&self, term: usize, span: Span, is_target: bool) -> Standing {
        let tame = self.tame[term];
        match span.others {
            0 if tame.low <= span.low && span.high <= tame.high => Standing::Tame,
            Span::NULL if self.hopeless[term] & Span::NULL != 0 => Standing::Null,
            Span::NULL if !is_target || tame.may_be(Span::NULL) => Standing::Tame,
            Span::HIGH_NAN if self.hopeless[term] & Span::HIGH_NAN != 0 => Standing::Nan,
            _ => Standing::Wild,
        }
    }

    /// The ends for a few made-up rows.
    fn trial(&self) -> Vec<Span> {
        let spans = self.limited.terms.iter().enumerate().map(|(position, term)| {
            if term.side == self.target().side || term.kind == Kind::Truth {
                return vec![self.tame[position]];
            }
            let values = rows_of(&TRIAL_VALUES).skip(position).take(TRIAL_VALUES.len());
            values
                .map(|value| Span::of_float(if self.tame[position].low < 0.0 { value } else { value.abs() }))
                .collect()
        });
        self.undo(&spans.collect::<Vec<_>>())
    }

    fn find_hopeless(&self) -> Vec<u8> {
        let (terms, Limited { formula, limits, .. }) = (0..self.tame.len(), self.limited.as_ref());
        let rules_out = |term: usize, value: u8, other: &dyn Fn(usize) -> Span| {
            let spans: Vec<_> =
                terms.clone().map(|own| vec![if own == term { Span::only(value) } else { other(own) }]).collect();
            let own = formula.evaluate(&spans)[0];
            limits.iter().any(|(operator, limit)| {
                let limit = limit.evaluate(&spans)[0];
                (limits_from_above(*operator) && !own.below(limit).may_be_true())
                    || (limits_from_below(*operator) && !limit.below(own).may_be_true())
            })
        };
        let tame = |term: usize| self.tame[term].or(Span::NULL);
        let nans: Vec<u8> =
            terms.clone().map(|term| if rules_out(term, Span::HIGH_NAN, &tame) { Span::HIGH_NAN } else { 0 }).collect();
        // Two such rows must not match each other either.
        let nans_miss = terms
            .clone()
            .all(|term| nans[term] == 0 || rules_out(term, nans[term], &|other| tame(other).or(nans[other])));
        let null = |term| if rules_out(term, Span::NULL, &|_| Span::ANYTHING) { Span::NULL } else { 0 };
        terms.clone().map(|term| null(term) | if nans_miss { nans[term] } else { 0 }).collect()
    }

    /// For each row, where the target must lie. A NaN says that the row may overflow or be NaN with some tame row.
    fn undo(&self, terms: &[Vec<Span>]) -> Vec<Span> {
        // Upwards: what each operation on the path gets from its operands.
        let (mut steps, mut value) = (Vec::new(), terms[self.target].clone());
        for (formula, position) in self.limited.formula.path_to(self.target).into_iter().rev() {
            let mut operands: Vec<_> = formula
                .operands
                .iter()
                .enumerate()
                .map(
                    |(own, operand)| {
                        if own == position { std::mem::take(&mut value).into() } else { operand.evaluate(terms) }
                    },
                )
                .collect();
            value = formula.apply(&Vec::from_iter(operands.iter().map(|operand| &operand[..])));
            let own = operands.remove(position);
            steps.push((formula, position, own, operands.pop().unwrap_or_default()));
        }

        let mut wanted: Vec<_> =
            value.iter().map(|value| Span { others: value.others & Span::NAN, ..Span::ANYTHING }).collect();
        for (operator, limit) in &self.limited.limits {
            wanted = each_row(&wanted, &limit.evaluate(terms), |wanted, limit| within(wanted, *operator, limit));
        }
        for (formula, position, own, other) in steps.into_iter().rev() {
            wanted = undo_step(formula, position, &wanted, &own, &other);
        }
        let error = if matches!(self.target().kind, Kind::Fixed { .. }) { 64.0 * ROUNDING } else { ROUNDING };
        wanted.iter_mut().for_each(|span| {
            *span = if span.others == 0 { before_rounding(*span, error, TINY) } else { FREE.or(span.others) }
        });
        wanted
    }
}

/// What a step wants of an operand that it does not limit. Its NULL keeps later steps from limiting the target.
const FREE: Span = Span { others: Span::NULL, ..Span::ANYTHING };
/// More than what underflow loses, and far enough from subnormal numbers, which are slow.
const TINY: f64 = 1e-280;

fn tame_span(term: &Term, level: i32) -> Span {
    let up_to = |bits: i32, max: f64| Span::between(-least(2f64.powi(bits), max), least(2f64.powi(bits), max));
    match term.kind {
        Kind::Truth => Span::ANY_TRUTH,
        Kind::Double => up_to(3 + 3 * level, f64::MAX),
        Kind::Single => up_to(3 + (level + 1) / 2, f32::MAX.into()),
        Kind::Fixed { wraps, .. } => {
            let (span, (min, max)) = (up_to(3 + level, f64::MAX), wraps.unwrap_or((f64::MIN, f64::MAX)));
            Span::between(most(span.low, min), least(span.high, max))
        }
    }
}

#[inline(always)]
fn within(wanted: Span, operator: Operator, limit: Span) -> Span {
    let low = if limits_from_below(operator) { most(wanted.low, limit.low) } else { wanted.low };
    let high = if limits_from_above(operator) { least(wanted.high, limit.high) } else { wanted.high };
    Span { low, high, others: wanted.others | limit.others & Span::NAN }
}

/// The exact results that may round into `span`. An infinite one may have been finite.
#[inline(always)]
fn before_rounding(span: Span, relative: f64, absolute: f64) -> Span {
    Span { low: least(span.low, f64::MAX), high: most(span.high, f64::MIN), ..span }.widened(relative, absolute)
}

/// Where the operand at `position` must lie for the result to be `wanted`. `own` is what it may be, and `other` the other operand.
fn undo_step(formula: &Formula, position: usize, wanted: &[Span], own: &[Span], other: &[Span]) -> Vec<Span> {
    let is_exactly_rounded = !matches!(
        formula.operation,
        Operation::Power(_) | Operation::Rising(_) | Operation::Scale { slack: 1e-300.., .. }
    );
    let error = if is_exactly_rounded { 4.0 * ROUNDING } else { formula.kind.function_error() };
    let (error, slack, max) = match (formula.kind, formula.operation) {
        (Kind::Single, _) => (Kind::Single.function_error(), 1e-37, f32::MAX.into()),
        (Kind::Fixed { step, .. }, Operation::Divide) => (error, step, f64::MAX),
        _ => (error, TINY, f64::MAX),
    };
    let exact = |span: Span| {
        before_rounding(Span { low: least(span.low, max), high: most(span.high, -max), ..span }, error, slack)
    };
    let wanted: Vec<Span> = wanted.iter().map(|&span| exact(span)).collect();
    let unary = |undo: &dyn Fn(Span) -> Span| {
        wanted.iter().map(|&span| undo(span).widened(error, 0.0).or(span.others)).collect()
    };
    match (formula.operation, position) {
        (Operation::Add, _) => {
            binary_step(&wanted, other, |sum, other| Span::between(sum.low - other.high, sum.high - other.low))
        }
        (Operation::Subtract, 0) => {
            binary_step(&wanted, other, |rest, other| Span::between(rest.low + other.low, rest.high + other.high))
        }
        (Operation::Subtract, _) => {
            binary_step(&wanted, other, |rest, other| Span::between(other.low - rest.high, other.high - rest.low))
        }
        (Operation::Multiply, _) => binary_step(&wanted, other, |product, other| match other.has_zero() {
            true if other.low == other.high && !product.has_zero() => Span::only(0),
            true => FREE,
            false => product.corners(other, |product, other| product / other),
        }),
        (Operation::Divide, 0) => binary_step(&wanted, other, |quotient, other| match other.has_zero() {
            true => FREE,
            false => quotient.corners(other, |quotient, other| quotient * other),
        }),
        (Operation::Negate, _) => unary(&|span| Span::between(-span.high, -span.low)),
        (Operation::Abs, _) => unary(&|span| Span::between(-span.high, span.high)),
        (Operation::Power(exponent), _) => unary(&|span| {
            let root = |power: f64| {
                if exponent == 2.0 { power.abs().sqrt() } else { power.abs().powf(exponent.recip()) }.copysign(power)
            };
            Span::between(if exponent % 2.0 == 0.0 { -root(span.high) } else { root(span.low) }, root(span.high))
        }),
        (Operation::Rising(Rising { inverse, .. }), _) => {
            unary(&|span| Span::between(inverse(span.low), inverse(span.high)))
        }
        (Operation::Scale { factor, slack, .. }, _) => {
            unary(&|span| Span::between((span.low - slack) / factor, (span.high + slack) / factor))
        }
        (Operation::Greatest | Operation::Least, _) => {
            let turn = |span: Span| if matches!(formula.operation, Operation::Least) { span.negated() } else { span };
            each_row(&wanted, &each_row(own, other, |own, other| (own, turn(other))), |wanted, (own, other)| {
                let turned = turn(wanted);
                let low = if other.has_numbers() && other.high >= turned.low { f64::NEG_INFINITY } else { turned.low };
                turn(Span { low, ..turned }).or(own.others & Span::NULL)
            })
        }
        _ => wanted.iter().map(|span| FREE.or(span.others)).collect(),
    }
}

#[inline(always)]
fn binary_step(wanted: &[Span], other: &[Span], undo: impl Fn(Span, Span) -> Span) -> Vec<Span> {
    each_row(wanted, other, |wanted, other| match (wanted.others, other.has_numbers()) {
        (0, true) => undo(wanted, other),
        (0, false) => Span::only(0),
        _ => wanted,
    })
}
