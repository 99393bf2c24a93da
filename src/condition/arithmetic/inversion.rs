//! Solves any formula for one term, by undoing its operations on spans. The result loses no match, but is not exact.

use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch};
use arrow::buffer::{BooleanBuffer, NullBuffer};
use datafusion::common::Result;

use super::formula::{Formula, Operation, Rising, Term};
use super::limited::{Ends, Limited, Solved, limits_from_above, limits_from_below};
use super::span::{Kind, Others, ROUNDING, Span, least, most};
use super::spans::{CACHED_ROWS, Spans};
use crate::algorithm::encode::narrow::float_key;
use crate::expressions::evaluate;
use crate::side::Side;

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
    hopeless: Vec<Others>,
}

/// What its terms make of a row, as a set. With none of these, it is tame.
const HOPELESS_NAN: u8 = 1;
const WILD: u8 = 2;
const HOPELESS_NULL: u8 = 4;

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
        let holds = |wider: &Spans, end: fn(Span) -> f64| {
            let ends = narrowest.iter().zip(wider.iter()).map(|(a, b)| (end(a), end(b)));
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
        let is_target = self.target().side == side;
        let (mut lows, mut highs) = (Vec::with_capacity(rows), Vec::with_capacity(if is_target { 0 } else { rows }));
        let mut standings = vec![0; rows];
        for (first, standings) in (0..).step_by(CACHED_ROWS).zip(standings.chunks_mut(CACHED_ROWS)) {
            let mut spans = Vec::new();
            for (term, values) in values.iter().enumerate() {
                let own = values
                    .as_ref()
                    .map(|values| terms[term].spans(&values.slice(first, standings.len())))
                    .transpose()?;
                own.iter().for_each(|own| self.add_standings(term, own, standings));
                spans.push(own.unwrap_or_else(|| Spans::one(self.tame[term])));
            }
            if is_target {
                // Its span is wider than a point by a rounding error, which the other side's ends allow for.
                lows.extend(&spans[self.target].lows);
                continue;
            }
            let ends = self.undo(&spans).for_rows(standings.len());
            lows.extend(ends.lows);
            highs.extend(ends.highs);
            for (standing, others) in standings.iter_mut().zip(ends.others) {
                *standing |= if *standing == 0 && others & Span::NAN != 0 { WILD } else { 0 };
            }
        }
        let tame = NullBuffer::new(BooleanBuffer::collect_bool(rows, |row| standings[row] == 0));
        let array = |ends: Vec<f64>| {
            let keys: Vec<i64> = ends.into_iter().map(|end| float_key(end.to_bits() as i64, true)).collect();
            Arc::new(Int64Array::new(keys.into(), Some(tame.clone()))) as ArrayRef
        };
        let low = array(lows);
        let ends = Ends { high: if is_target { Arc::clone(&low) } else { array(highs) }, low };
        let is_wild = |row: usize| standings[row] & (WILD | HOPELESS_NULL) == WILD;
        let wild = if tame.null_count() == 0 {
            BooleanBuffer::new_unset(rows)
        } else {
            BooleanBuffer::collect_bool(rows, is_wild)
        };
        Ok(Solved { ends, wild })
    }

    fn add_standings(&self, term: usize, spans: &Spans, standings: &mut [u8]) {
        let (tame, hopeless) = (self.tame[term], self.hopeless[term]);
        let is_tame = |span: Span| (span.others == 0) & (tame.low <= span.low) & (span.high <= tame.high);
        if spans.iter().fold(true, |all, span| all & is_tame(span)) {
            return;
        }
        let may_be_null = self.limited.terms[term].side != self.target().side || tame.may_be(Span::NULL);
        for (standing, span) in standings.iter_mut().zip(spans.iter()).filter(|(_, span)| !is_tame(*span)) {
            *standing |= match span.others {
                Span::NULL if hopeless & Span::NULL != 0 => HOPELESS_NULL,
                Span::NULL if may_be_null => 0,
                Span::HIGH_NAN if hopeless & Span::HIGH_NAN != 0 => HOPELESS_NAN,
                _ => WILD,
            };
        }
    }

    /// The ends for a few made-up rows.
    fn trial(&self) -> Spans {
        let spans = self.limited.terms.iter().enumerate().map(|(position, term)| {
            if term.side == self.target().side || term.kind == Kind::Truth {
                return Spans::one(self.tame[position]);
            }
            let values = TRIAL_VALUES.into_iter().cycle().skip(position).take(TRIAL_VALUES.len());
            values
                .map(|value| Span::of_float(if self.tame[position].low < 0.0 { value } else { value.abs() }))
                .collect()
        });
        self.undo(&spans.collect::<Vec<_>>()).for_rows(TRIAL_VALUES.len())
    }

    fn find_hopeless(&self) -> Vec<Others> {
        let (terms, Limited { formula, limits, .. }) = (0..self.tame.len(), self.limited.as_ref());
        let rules_out = |term: usize, value: Others, other: &dyn Fn(usize) -> Span| {
            let spans: Vec<_> =
                terms.clone().map(|own| Spans::one(if own == term { Span::only(value) } else { other(own) })).collect();
            let own = formula.evaluate(&spans).get(0);
            limits.iter().any(|(operator, limit)| {
                let limit = limit.evaluate(&spans).get(0);
                (limits_from_above(*operator) && !own.below(limit).may_be_true())
                    || (limits_from_below(*operator) && !limit.below(own).may_be_true())
            })
        };
        let tame = |term: usize| self.tame[term].or(Span::NULL);
        let nans: Vec<Others> =
            terms.clone().map(|term| if rules_out(term, Span::HIGH_NAN, &tame) { Span::HIGH_NAN } else { 0 }).collect();
        // Two such rows must not match each other either.
        let nans_miss = terms
            .clone()
            .all(|term| nans[term] == 0 || rules_out(term, nans[term], &|other| tame(other).or(nans[other])));
        let null = |term| if rules_out(term, Span::NULL, &|_| Span::ANYTHING) { Span::NULL } else { 0 };
        terms.clone().map(|term| null(term) | if nans_miss { nans[term] } else { 0 }).collect()
    }

    /// For each row, where the target must lie. A NaN says that the row may overflow or be NaN with some tame row.
    fn undo(&self, terms: &[Spans]) -> Spans {
        // Upwards: what each operation on the path gets from its operands.
        let (mut steps, mut value) = (Vec::new(), terms[self.target].clone());
        for (formula, position) in self.limited.formula.path_to(self.target).into_iter().rev() {
            let others = formula.operands.iter().enumerate().filter(|(own, _)| *own != position);
            let mut operands: Vec<_> = others.map(|(_, operand)| operand.evaluate(terms)).collect();
            let mut other = operands.last().cloned().unwrap_or_default();
            if matches!(formula.operation, Operation::Greatest | Operation::Least) {
                // These pass over a NULL, whatever the target is.
                other = other.zip(&value, |other, own| Span { others: own.others & Span::NULL, ..other });
            }
            steps.push((formula, position, other));
            operands.insert(position, value);
            value = formula.apply(operands);
        }

        let mut wanted = value.map(|value| Span { others: value.others & Span::NAN, ..Span::ANYTHING });
        for (operator, limit) in &self.limited.limits {
            let ends = Ends { low: limits_from_below(*operator), high: limits_from_above(*operator) };
            wanted = wanted.zip(
                &limit.evaluate(terms),
                #[inline(always)]
                move |wanted, limit| within(wanted, ends, limit),
            );
        }
        for (formula, position, other) in steps.into_iter().rev() {
            wanted = undo_step(formula, position, wanted, &other);
        }
        let underflow = Kind::Double.precision().underflow;
        let error = if matches!(self.target().kind, Kind::Fixed { .. }) { 64.0 * ROUNDING } else { ROUNDING };
        wanted.map(
            #[inline(always)]
            move |span| {
                Span::select(span.others == 0, before_rounding(span, f64::MAX, error, underflow), FREE.or(span.others))
            },
        )
    }
}

/// What a step wants of an operand that it does not limit. Its NULL keeps later steps from limiting the target.
const FREE: Span = Span { others: Span::NULL, ..Span::ANYTHING };

fn tame_span(term: &Term, level: i32) -> Span {
    let up_to = |bits: i32, max: f64| Span::between(-least(2f64.powi(bits), max), least(2f64.powi(bits), max));
    match term.kind {
        Kind::Truth => Span::ANY_TRUTH,
        Kind::Double => up_to(3 + 3 * level, f64::MAX),
        Kind::Single => up_to(3 + (level + 1) / 2, f32::MAX.into()),
        Kind::Fixed { min, max, .. } => {
            let span = up_to(3 + level, f64::MAX);
            Span::between(most(span.low, min), least(span.high, max))
        }
    }
}

#[inline(always)]
fn within(wanted: Span, ends: Ends<bool>, limit: Span) -> Span {
    let low = if ends.low { most(wanted.low, limit.low) } else { wanted.low };
    let high = if ends.high { least(wanted.high, limit.high) } else { wanted.high };
    Span { low, high, others: wanted.others | limit.others & Span::NAN }
}

/// The exact results that may round into `span`. One beyond `max` is infinite.
#[inline(always)]
fn before_rounding(span: Span, max: f64, relative: f64, absolute: f64) -> Span {
    Span { low: least(span.low, max), high: most(span.high, -max), ..span }.widened(relative, absolute)
}

/// Where the operand at `position` must lie for the result to be `wanted`. `other` is the other operand.
fn undo_step(formula: &Formula, position: usize, wanted: Spans, other: &Spans) -> Spans {
    let precision = formula.kind.precision();
    let error = match formula.operation {
        Operation::Power(_) | Operation::Root | Operation::Rising(_) => precision.function_error,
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
        move |span| before_rounding(span, max, error, slack),
    );
    match (formula.operation, position) {
        (Operation::Add, _) => {
            binary_step(wanted, other, |sum, other| Span::between(sum.low - other.high, sum.high - other.low))
        }
        (Operation::Subtract, 0) => {
            binary_step(wanted, other, |rest, other| Span::between(rest.low + other.low, rest.high + other.high))
        }
        (Operation::Subtract, _) => {
            binary_step(wanted, other, |rest, other| Span::between(other.low - rest.high, other.high - rest.low))
        }
        (Operation::Multiply, _) => binary_step(
            wanted,
            other,
            #[inline(always)]
            |product, other| {
                let with_zero = Span::select((other.low == other.high) & !product.has_zero(), Span::only(0), FREE);
                Span::select(other.has_zero(), with_zero, product.corners(other, |product, other| product / other))
            },
        ),
        (Operation::Divide, 0) => binary_step(
            wanted,
            other,
            #[inline(always)]
            |quotient, other| {
                Span::select(other.has_zero(), FREE, quotient.corners(other, |quotient, other| quotient * other))
            },
        ),
        (Operation::Negate, _) => unary_step(wanted, error, |span| Span::between(-span.high, -span.low)),
        (Operation::Abs, _) => unary_step(wanted, error, |span| Span::between(-span.high, span.high)),
        (Operation::Power(2.0), _) => unary_step(wanted, error, |span| {
            let root = span.high.abs().sqrt().copysign(span.high);
            Span::between(-root, root)
        }),
        (Operation::Power(exponent), _) => unary_step(wanted, error, move |span| {
            let root = |power: f64| power.abs().powf(exponent.recip()).copysign(power);
            Span::between(if exponent % 2.0 == 0.0 { -root(span.high) } else { root(span.low) }, root(span.high))
        }),
        (Operation::Root, _) => {
            unary_step(wanted, error, |span| Span::between(span.low * span.low.abs(), span.high * span.high.abs()))
        }
        (Operation::Rising(Rising { inverse, .. }), _) => {
            unary_step(wanted, error, move |span| Span::between(inverse(span.low), inverse(span.high)))
        }
        (Operation::Scale { factor, slack, .. }, _) => unary_step(wanted, error, move |span| {
            Span::between((span.low - slack) / factor, (span.high + slack) / factor)
        }),
        (Operation::Greatest, _) => wanted.zip(other, undo_greatest),
        (Operation::Least, _) => {
            wanted.zip(other, |wanted, other| undo_greatest(wanted.negated(), other.negated()).negated())
        }
        _ => wanted.map(|span| FREE.or(span.others)),
    }
}

/// The NULL of `other` says that the operand itself may be NULL.
#[inline(always)]
fn undo_greatest(wanted: Span, other: Span) -> Span {
    let low = if other.has_numbers() & (other.high >= wanted.low) { f64::NEG_INFINITY } else { wanted.low };
    Span { low, ..wanted }.or(other.others)
}

fn unary_step(wanted: Spans, error: f64, undo: impl Fn(Span) -> Span) -> Spans {
    wanted.map(
        #[inline(always)]
        move |span| undo(span).widened(error, 0.0).or(span.others),
    )
}

fn binary_step(wanted: Spans, other: &Spans, undo: impl Fn(Span, Span) -> Span) -> Spans {
    wanted.zip(
        other,
        #[inline(always)]
        move |wanted, other| {
            Span::select(
                wanted.others == 0,
                Span::select(other.has_numbers(), undo(wanted, other), Span::only(0)),
                wanted,
            )
        },
    )
}
