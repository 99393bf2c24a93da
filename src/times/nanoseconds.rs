//! Rewrites an expression of times as one of nanoseconds, without the casts that type coercion gave it.
//!
//! Such a cast may overflow before the conversion sees its result, so the conversion is pushed down to the operands:
//!
//! ```text
//! coalesce(t, CAST(day AS Timestamp(ns)))      becomes  coalesce(ns(t), ns(day))
//! CAST(a - b AS Interval) + INTERVAL '1 day'   becomes  ns(a - b) + ns(INTERVAL '1 day')
//! ```

use std::sync::Arc;

use arrow::datatypes::{DataType, IntervalUnit, TimeUnit};
use datafusion::common::{DFSchema, ScalarValue};
use datafusion::functions::core::{coalesce, greatest, least, nullif, nvl, nvl2};
use datafusion::functions::math::abs;
use datafusion::logical_expr::{
    BinaryExpr, Cast, Expr, ExprSchemable, LogicalPlan, Operator, Projection, ScalarUDF, Subquery, binary_expr, cast,
    lit,
};

use super::conversions::{Conversion, is_interval, resolution, to_nanoseconds};
use super::stand_ins::StandIn;
use crate::algorithm::encode::types::value_type;

/// Subexpressions deeper than this are converted as a whole, which keeps the recursion within the stack.
const MAX_DEPTH: usize = 48;

/// Converts expressions over one schema to nanoseconds.
#[derive(Clone, Copy)]
pub struct Converter<'a> {
    schema: &'a DFSchema,
    /// The time zone that an enclosing cast gives to these times, which have none of their own.
    zone: Option<&'a Arc<str>>,
    depth: usize,
}

impl<'a> Converter<'a> {
    pub fn new(schema: &'a DFSchema) -> Self {
        Self { schema, zone: None, depth: 0 }
    }

    /// The type of `expression`, or the value type if that is a dictionary. `Null` if the type cannot be found.
    pub fn type_of(&self, expression: &Expr) -> DataType {
        expression.get_type(self.schema).map_or(DataType::Null, |data_type| value_type(&data_type).clone())
    }

    /// The nanoseconds of `time`, whether or not DataFusion would compare it correctly as it is.
    pub fn convert(&self, time: &Expr) -> Expr {
        self.convert_if_needed(time).unwrap_or_else(|| self.convert_whole(time))
    }

    /// The nanoseconds of all `times`, if any of them needs to be converted.
    pub fn convert_all_if_needed(&self, times: &[&Expr]) -> Option<Vec<Expr>> {
        let converted: Vec<_> = times.iter().map(|time| self.convert_if_needed(time)).collect();
        let or_whole =
            |(nanoseconds, time): (Option<Expr>, &&Expr)| nanoseconds.unwrap_or_else(|| self.convert_whole(time));
        converted.iter().any(Option::is_some).then(|| converted.into_iter().zip(times).map(or_whole).collect())
    }

    /// The nanoseconds of an interval, or of a time that was cast to a finer unit. `None` for anything else, which
    /// DataFusion compares correctly.
    pub fn convert_if_needed(&self, time: &Expr) -> Option<Expr> {
        let data_type = self.type_of(time);
        if !matches!(data_type, DataType::Timestamp(..) | DataType::Duration(_) | DataType::Interval(_)) {
            return None;
        }
        let deeper = Self { depth: self.depth + 1, ..*self };
        let convert_operands = if self.depth < MAX_DEPTH { deeper.convert_operands(time, &data_type) } else { None };
        convert_operands.or_else(|| is_interval(&data_type).then(|| self.convert_whole(time)))
    }

    /// `subquery` with its one column in nanoseconds. `None` if the column needs no conversion, unless `always` is set.
    pub fn subquery(&self, subquery: &Subquery, always: bool) -> Option<Subquery> {
        let (time, input) = match subquery.subquery.as_ref() {
            LogicalPlan::Projection(projection) => (projection.expr.first()?.clone(), &projection.input),
            other => (other.schema().columns().into_iter().next()?.into(), &subquery.subquery),
        };
        let inside = Converter { schema: input.schema(), zone: self.zone, depth: self.depth };
        let nanoseconds = if always { inside.convert(&time) } else { inside.convert_if_needed(&time)? };
        let projection = Projection::try_new(vec![nanoseconds], Arc::clone(input)).ok()?;
        Some(subquery.with_plan(Arc::new(LogicalPlan::Projection(projection))))
    }

    /// Wraps `time` in a conversion without looking inside it.
    fn convert_whole(&self, time: &Expr) -> Expr {
        let Some(zone) = self.zone else { return to_nanoseconds(time.clone()) };
        let unit = if let DataType::Timestamp(unit, _) = self.type_of(time) { unit } else { TimeUnit::Millisecond };
        let local = cast(time.clone(), DataType::Timestamp(unit, None));
        to_nanoseconds(cast(local, DataType::Timestamp(unit, Some(Arc::clone(zone)))))
    }

    /// Pushes the conversion into the operands of `time`. `None` if that is not possible, or none of them needs it.
    fn convert_operands(&self, time: &Expr, data_type: &DataType) -> Option<Expr> {
        if let Some(nanoseconds) = Conversion::FromNanoseconds.operand(time) {
            return self.zone.is_none().then(|| nanoseconds.clone());
        }
        match time {
            Expr::Alias(alias) => self.convert_if_needed(&alias.expr),
            Expr::Cast(Cast { expr, .. }) if constant(time).is_none() => self.cast(expr, data_type),
            Expr::BinaryExpr(binary) if self.zone.is_none() => self.sum(binary, data_type),
            Expr::Negative(operand) if self.zone.is_none() => Some(-self.convert_if_needed(operand)?),
            Expr::ScalarSubquery(subquery) => self.subquery(subquery, false).map(Expr::ScalarSubquery),
            Expr::ScalarFunction(call) if StandIn::called_by(time) == Some(&abs()) => {
                Some(abs().call(vec![self.convert_if_needed(call.args.first()?)?]))
            }
            _ => Some(with_choices(time, self.convert_all_if_needed(&choices(time))?)),
        }
    }

    /// The nanoseconds of `CAST(operand AS target)`, without the cast. `None` for a cast that loses precision.
    fn cast(&self, operand: &Expr, target: &DataType) -> Option<Expr> {
        use DataType::*;
        let source = self.type_of(operand);
        let zone = match (&source, target) {
            (Duration(_) | Interval(_), Interval(IntervalUnit::MonthDayNano)) => return Some(self.convert(operand)),
            (Utf8 | LargeUtf8 | Utf8View, Timestamp(TimeUnit::Nanosecond, zone)) => return self.text(operand, zone),
            (Date32 | Date64 | Timestamp(_, None), Timestamp(_, zone)) => zone.as_ref(),
            (Timestamp(..), Timestamp(..)) | (Duration(_), Duration(_)) => None,
            _ => return None,
        };
        if zone.is_some() && self.zone.is_some() {
            return None;
        }
        let inside = Converter { schema: self.schema, zone: zone.or(self.zone), depth: self.depth };
        match resolution(&source).cmp(&resolution(target)) {
            std::cmp::Ordering::Greater => Some(inside.convert(operand)),
            std::cmp::Ordering::Equal => inside.convert_if_needed(operand),
            std::cmp::Ordering::Less => None,
        }
    }

    /// The nanoseconds of a string that is cast to a nanosecond timestamp in `zone`.
    fn text(&self, text: &Expr, zone: &Option<Arc<str>>) -> Option<Expr> {
        if matches!(text, Expr::Literal(..)) {
            return Some(
                self.convert_whole(&cast(text.clone(), DataType::Timestamp(TimeUnit::Microsecond, zone.clone()))),
            );
        }
        let arguments = vec![text.clone(), lit(zone.as_deref().unwrap_or("+00:00"))];
        self.zone.is_none().then(|| Conversion::ToNanoseconds.call(arguments))
    }

    /// The nanoseconds of a sum or a difference of times.
    fn sum(&self, BinaryExpr { left, op, right }: &BinaryExpr, data_type: &DataType) -> Option<Expr> {
        if !matches!(op, Operator::Plus | Operator::Minus) {
            return None;
        }
        if let DataType::Timestamp(_, zone) = data_type
            && [left, right].into_iter().any(|operand| is_interval(&self.type_of(operand)))
        {
            // Months vary in length, and in a time zone so do days. Only a shift without those is a plain sum. Any
            // other is left to DataFusion's calendar arithmetic, in microseconds if that is exact.
            let ScalarValue::IntervalMonthDayNano(Some(shift)) = constant(right)? else { return None };
            if shift.months == 0 && (shift.days == 0 || zone.is_none()) {
                return Some(binary_expr(self.convert_if_needed(left)?, *op, self.convert_whole(right)));
            }
            let Expr::Cast(Cast { expr: instant, .. }) = left.as_ref() else { return None };
            let fits_microseconds = resolution(&self.type_of(instant)) >= Some(1000) && shift.nanoseconds % 1000 == 0;
            let instant = cast(instant.as_ref().clone(), DataType::Timestamp(TimeUnit::Microsecond, zone.clone()));
            return (fits_microseconds && resolution(data_type) == Some(1) && constant(left).is_none())
                .then(|| to_nanoseconds(binary_expr(instant, *op, right.as_ref().clone())));
        }
        let [left, right] = self.convert_all_if_needed(&[left.as_ref(), right.as_ref()])?.try_into().ok()?;
        Some(binary_expr(left, *op, right))
    }
}

/// The value of a literal under any casts, unless one of them fails.
pub fn constant(expression: &Expr) -> Option<ScalarValue> {
    match expression {
        Expr::Literal(value, _) => Some(value.clone()),
        Expr::Cast(Cast { expr, field }) => constant(expr)?.cast_to(field.data_type()).ok(),
        _ => None,
    }
}

/// Whether `expression` calls `function`. This compares implementations, since a user may have registered another
/// function under the same name.
pub fn calls(expression: &Expr, function: &ScalarUDF) -> bool {
    matches!(expression, Expr::ScalarFunction(call) if *call.func == *function)
}

/// The operands among which a `CASE`, a `coalesce` or the like picks its result. Other expressions have none.
pub fn choices(expression: &Expr) -> Vec<&Expr> {
    let picks =
        || [coalesce(), nvl(), nullif(), greatest(), least()].iter().any(|function| calls(expression, function));
    match expression {
        Expr::Case(case) => {
            case.when_then_expr.iter().map(|(_, then)| then).chain(&case.else_expr).map(AsRef::as_ref).collect()
        }
        Expr::ScalarFunction(call) if picks() => call.args.iter().collect(),
        Expr::ScalarFunction(call) if calls(expression, &nvl2()) => call.args.iter().skip(1).collect(),
        _ => Vec::new(),
    }
}

/// `expression` with `values` in place of its [`choices`].
fn with_choices(expression: &Expr, values: Vec<Expr>) -> Expr {
    let mut result = expression.clone();
    let places: Vec<&mut Expr> = match &mut result {
        Expr::Case(case) => {
            case.when_then_expr.iter_mut().map(|(_, then)| then).chain(&mut case.else_expr).map(AsMut::as_mut).collect()
        }
        Expr::ScalarFunction(call) => call.args.iter_mut().collect(),
        _ => Vec::new(),
    };
    places.into_iter().rev().zip(values.into_iter().rev()).for_each(|(place, value)| *place = value);
    result
}
