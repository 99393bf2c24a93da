//! Inequalities that follow from `a - b <= c` and `abs(a - b) <= c`.
//!
//! Moving `b` to the other side is not exact: integers wrap and floats round. So
//! the result is only an inequality that every match satisfies, and the original
//! stays as a residual. A row whose difference could wrap or be NaN gets a key
//! that is a candidate for everything.

use std::sync::Arc;

use arrow::datatypes::{DataType, Schema, TimeUnit};
use datafusion::common::ScalarValue;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{BinaryExpr, CastExpr, Literal, case, cast, lit};
use datafusion::physical_expr::{PhysicalExprRef, ScalarFunctionExpr};

use super::comparison::Comparison;

/// None, one or two inequalities between `a` and `b`.
pub fn implied_inequalities(comparison: &Comparison, schema: &Schema) -> Vec<Comparison> {
    let Some(difference) = Difference::of(comparison, schema) else { return Vec::new() };
    let (a, b) = (difference.minuend, difference.subtrahend);
    let limits = match (difference.is_upper_limit, difference.is_absolute) {
        (true, true) => vec![(a, b, false), (b, a, false)],
        (true, false) => vec![(a, b, false)],
        (false, false) => vec![(b, a, true)],
        (false, true) => Vec::new(),
    };
    let at_most = |(x, y, negate): (&PhysicalExprRef, &PhysicalExprRef, bool)| {
        let limit = if negate { negated(difference.limit)? } else { difference.limit.clone() };
        let (first, second) = difference.operands(x, y, limit)?;
        Some(Comparison { first, operator: Operator::LtEq, second })
    };
    limits.into_iter().filter_map(at_most).collect()
}

/// `minuend - subtrahend`, or its absolute value, compared with a constant.
struct Difference<'a> {
    minuend: &'a PhysicalExprRef,
    subtrahend: &'a PhysicalExprRef,
    is_absolute: bool,
    is_upper_limit: bool,
    limit: &'a ScalarValue,
    schema: &'a Schema,
}

impl<'a> Difference<'a> {
    fn of(comparison: &'a Comparison, schema: &'a Schema) -> Option<Self> {
        let is_less = matches!(comparison.operator, Operator::Lt | Operator::LtEq);
        let (term, limit, is_upper_limit) = match comparison.second.downcast_ref::<Literal>() {
            Some(limit) => (&comparison.first, limit, is_less),
            None => (&comparison.second, comparison.first.downcast_ref::<Literal>()?, !is_less),
        };
        // What the cast may be is checked with the limit, which has its type.
        let term = term.downcast_ref::<CastExpr>().map_or(term, CastExpr::expr);
        let absolute = term.downcast_ref::<ScalarFunctionExpr>().filter(|function| function.name() == "abs");
        let term = absolute.map_or(Some(term), |function| function.args().first())?;
        let minus = term.downcast_ref::<BinaryExpr>().filter(|binary| *binary.op() == Operator::Minus)?;
        let (minuend, subtrahend, limit) = (minus.left(), minus.right(), limit.value());
        Some(Self { minuend, subtrahend, is_absolute: absolute.is_some(), is_upper_limit, limit, schema })
    }

    /// Keys `p` of `x` and `q` of `y`, such that `x - y <= limit` implies `p <= q`.
    fn operands(&self, x: &PhysicalExprRef, y: &PhysicalExprRef, limit: ScalarValue) -> Option<Operands> {
        use DataType::*;
        match (x.data_type(self.schema).ok()?, y.data_type(self.schema).ok()?) {
            (Decimal128(_, x_scale), Decimal128(_, y_scale)) => self.decimals(x, y, limit, x_scale.max(y_scale)),
            (x_type, y_type) if x_type != y_type => None,
            (Float32 | Float64, _) => self.floats(x, y, limit),
            (data_type @ (Int8 | Int16 | Int32 | Int64), _) => {
                let max = i64::MAX >> (64 - 8 * data_type.primitive_width()?);
                self.integers(x, y, whole_limit(&limit)?, max)
            }
            (Date32, _) => self.integers(x, y, whole_limit(&limit)?, i64::MAX),
            (Timestamp(unit, _) | Duration(unit), _) => self.integers(x, y, tick_limit(&limit, unit)?, i64::MAX),
            _ => None,
        }
    }

    /// `max` is the largest difference that does not wrap.
    fn integers(&self, x: &PhysicalExprRef, y: &PhysicalExprRef, limit: i64, max: i64) -> Option<Operands> {
        let margin = max / 8;
        if limit.checked_abs()? > i64::MAX / 8 {
            return None;
        }
        let widen = |operand: &PhysicalExprRef| cast(Arc::clone(operand), self.schema, DataType::Int64).ok();
        let (x, y) = (widen(x)?, widen(y)?);
        // A wrapped difference has a small absolute value only between the very ends of the type.
        let (x, lowest_y) = match self.is_absolute {
            true => (x, (-max).saturating_add(limit.abs())),
            false => (replace_outside(&x, i64::MIN, max - margin, i64::MIN, Arc::clone(&x))?, -margin),
        };
        let highest_y = i64::MAX - limit.max(0);
        Some((x, replace_outside(&y, lowest_y, highest_y, i64::MAX, binary(&y, Operator::Plus, lit(limit)))?))
    }

    fn floats(&self, x: &PhysicalExprRef, y: &PhysicalExprRef, limit: ScalarValue) -> Option<Operands> {
        let is_single = x.data_type(self.schema).ok()? == DataType::Float32;
        // The exact difference is below the float after the rounded one. Rounding `y + limit`
        // then loses nothing, as it cannot pass over the float `x`.
        let limit = match limit {
            ScalarValue::Float32(Some(limit)) if is_single => f64::from(limit.next_up()),
            ScalarValue::Float64(Some(limit)) if is_single => f64::from((limit as f32).next_up().next_up()),
            ScalarValue::Float64(Some(limit)) => limit.next_up(),
            _ => return None,
        };
        let widen = |operand: &PhysicalExprRef| cast(Arc::clone(operand), self.schema, DataType::Float64).ok();
        let (x, y) = (widen(x)?, widen(y)?);
        let sum = binary(&y, Operator::Plus, lit(Some(limit).filter(|limit| limit.abs() < 1e38)?));
        let x = replace_outside(&x, f64::MIN, f64::MAX, f64::NEG_INFINITY, Arc::clone(&x))?;
        Some((x, replace_outside(&y, f64::MIN, f64::MAX, f64::INFINITY, sum)?))
    }

    /// Decimal arithmetic is exact or raises an error, and a key's error is handled.
    fn decimals(&self, x: &PhysicalExprRef, y: &PhysicalExprRef, limit: ScalarValue, scale: i8) -> Option<Operands> {
        if !matches!(limit, ScalarValue::Decimal128(Some(_), _, limit_scale) if limit_scale >= scale) {
            return None;
        }
        let sum = binary(y, Operator::Plus, lit(limit));
        let DataType::Decimal128(_, scale) = sum.data_type(self.schema).ok()? else { return None };
        let widen = |operand| cast(operand, self.schema, DataType::Decimal128(38, scale)).ok();
        Some((widen(Arc::clone(x))?, widen(sum)?))
    }
}

type Operands = (PhysicalExprRef, PhysicalExprRef);

fn negated(limit: &ScalarValue) -> Option<ScalarValue> {
    limit.arithmetic_negate().ok()
}

/// The limit for a difference of integers.
fn whole_limit(limit: &ScalarValue) -> Option<i64> {
    match *limit {
        ScalarValue::Int8(limit) => limit.map(i64::from),
        ScalarValue::Int16(limit) => limit.map(i64::from),
        ScalarValue::Int32(limit) => limit.map(i64::from),
        ScalarValue::Int64(limit) => limit,
        // Up to here every integer is a float, so casting the difference cannot round it past the limit.
        ScalarValue::Float64(Some(limit)) if limit.abs() < 2f64.powi(52) => Some(limit.ceil() as i64),
        _ => None,
    }
}

/// The limit for a difference of times, in `unit`s.
fn tick_limit(limit: &ScalarValue, unit: TimeUnit) -> Option<i64> {
    let nanoseconds = match unit {
        TimeUnit::Second => 1_000_000_000,
        TimeUnit::Millisecond => 1_000_000,
        TimeUnit::Microsecond => 1_000,
        TimeUnit::Nanosecond => 1,
    };
    match limit {
        // Intervals compare field by field, so days or months would not limit the nanoseconds.
        ScalarValue::IntervalMonthDayNano(Some(limit)) if limit.months == 0 && limit.days == 0 => {
            Some(limit.nanoseconds.div_euclid(nanoseconds))
        }
        limit if limit.data_type() == DataType::Duration(unit) => whole_limit(&limit.cast_to(&DataType::Int64).ok()?),
        _ => None,
    }
}

fn binary(left: &PhysicalExprRef, operator: Operator, right: PhysicalExprRef) -> PhysicalExprRef {
    Arc::new(BinaryExpr::new(Arc::clone(left), operator, right))
}

/// `replacement` where `operand` is outside `min..=max`, else `otherwise`.
fn replace_outside<T: Into<ScalarValue>>(
    operand: &PhysicalExprRef,
    min: T,
    max: T,
    replacement: T,
    otherwise: PhysicalExprRef,
) -> Option<PhysicalExprRef> {
    let below = binary(operand, Operator::Lt, lit(min.into()));
    let outside = binary(&below, Operator::Or, binary(operand, Operator::Gt, lit(max.into())));
    case(None, vec![(outside, lit(replacement.into()))], Some(otherwise)).ok()
}
