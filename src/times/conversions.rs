//! Scalar functions between times and whole nanoseconds, as a `Decimal128` that holds any date or interval.
//!
//! DataFusion's own functions cannot read all the nanoseconds of an interval, and a `CASE` around
//! a cast would hide from the optimizer that the result is in the order of its input.
//!
//! ```text
//! prefap_nanoseconds(DATE '1970-01-02')             86,400,000,000,000
//! prefap_nanoseconds(INTERVAL '1 month 1 day')      31 times that
//! prefap_limit(1500000000, Duration(s), '<')        1 second, the greatest value below 1.5 seconds
//! prefap_limit(1500000000, Duration(s), '>=')       2 seconds
//! prefap_from_nanoseconds(1500000000, Duration(s))  an error, since no value is equal
//! ```

use std::sync::{Arc, LazyLock};

use arrow::array::timezone::Tz;
use arrow::array::{Array, ArrayRef, AsArray, Decimal128Array, Int64Array};
use arrow::compute::cast;
use arrow::compute::kernels::cast_utils::string_to_datetime;
use arrow::datatypes::{DataType, Decimal128Type, Field, FieldRef, Int64Type, IntervalMonthDayNanoType, IntervalUnit};
use datafusion::common::{Result, ScalarValue, exec_datafusion_err, exec_err, internal_err, plan_err};
use datafusion::logical_expr::sort_properties::{ExprProperties, SortProperties};
use datafusion::logical_expr::{
    ColumnarValue, Expr, Operator, ReturnFieldArgs, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature,
    Volatility, lit,
};
use datafusion::physical_expr::{PhysicalExprRef, ScalarFunctionExpr};

use crate::algorithm::encode::types::value_type;
use crate::time_units::{DAY, SECOND, nanoseconds_in};

const NANOSECONDS: DataType = DataType::Decimal128(38, 0);

/// The three functions, each with its arguments. A `type` argument is passed as a NULL of that type.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub enum Conversion {
    /// `(time)` or `(string, zone)`: the distance of an instant from 1970, or the length of an interval.
    ToNanoseconds,
    /// `(nanoseconds, type)`: the same time in `type`, or an error if that type cannot hold it exactly.
    FromNanoseconds,
    /// `(nanoseconds, type, operator)`: the nearest value of `type` for which `value <operator> nanoseconds` holds, or
    /// NULL if there is no such value.
    Limit,
}

impl Conversion {
    pub const ALL: [Self; 3] = [Self::ToNanoseconds, Self::FromNanoseconds, Self::Limit];

    pub fn call(self, arguments: Vec<Expr>) -> Expr {
        ScalarUDF::from(self).call(arguments)
    }

    /// What `expression` converts, if it is a call of this function.
    pub fn operand(self, expression: &Expr) -> Option<&Expr> {
        let Expr::ScalarFunction(call) = expression else { return None };
        call.args.first().filter(|_| call.func.inner().downcast_ref() == Some(&self))
    }

    /// The conversion that `expression` calls, and its first argument. `None` also for a call that parses a string.
    pub fn of_physical(expression: &PhysicalExprRef) -> Option<(Self, &PhysicalExprRef)> {
        let call = expression.downcast_ref::<ScalarFunctionExpr>()?;
        let conversion = *call.fun().inner().downcast_ref::<Self>()?;
        let reads_text = conversion == Self::ToNanoseconds && call.args().len() > 1;
        Some((conversion, call.args().first().filter(|_| !reads_text)?))
    }
}

pub fn to_nanoseconds(time: Expr) -> Expr {
    Conversion::ToNanoseconds.call(vec![time])
}

pub fn from_nanoseconds(nanoseconds: Expr, target: &DataType) -> Result<Expr> {
    Ok(Conversion::FromNanoseconds.call(vec![nanoseconds, lit(ScalarValue::try_from(target)?)]))
}

pub fn limit(nanoseconds: Expr, target: &DataType, operator: Operator) -> Result<Expr> {
    Ok(Conversion::Limit.call(vec![nanoseconds, lit(ScalarValue::try_from(target)?), lit(operator.to_string())]))
}

/// The nanoseconds between two neighbouring values of a date, a timestamp or a duration.
pub fn resolution(data_type: &DataType) -> Option<i64> {
    match value_type(data_type) {
        DataType::Date32 => Some(DAY),
        DataType::Date64 => Some(1_000_000),
        DataType::Timestamp(unit, _) | DataType::Duration(unit) => Some(nanoseconds_in(*unit).into()),
        _ => None,
    }
}

impl ScalarUDFImpl for Conversion {
    fn name(&self) -> &str {
        match self {
            Self::ToNanoseconds => "prefap_nanoseconds",
            Self::FromNanoseconds => "prefap_from_nanoseconds",
            Self::Limit => "prefap_limit",
        }
    }

    fn signature(&self) -> &Signature {
        static SIGNATURE: LazyLock<Signature> = LazyLock::new(|| Signature::variadic_any(Volatility::Immutable));
        &SIGNATURE
    }

    fn return_type(&self, _: &[DataType]) -> Result<DataType> {
        internal_err!("{} has a return field", self.name())
    }

    fn return_field_from_args(&self, arguments: ReturnFieldArgs) -> Result<FieldRef> {
        let (data_type, nullable) = match (self, arguments.arg_fields) {
            (Self::ToNanoseconds, [time] | [time, _]) => (&NANOSECONDS, time.is_nullable()),
            (Self::FromNanoseconds, [nanoseconds, target]) => (target.data_type(), nanoseconds.is_nullable()),
            (Self::Limit, [_, target, _]) => (target.data_type(), true),
            (_, fields) => return plan_err!("{} does not take {} arguments", self.name(), fields.len()),
        };
        Ok(Arc::new(Field::new(self.name(), data_type.clone(), nullable)))
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let Some((operand, rest)) = call.args.split_first() else { return exec_err!("{} needs a time", self.name()) };
        let is_scalar = matches!(operand, ColumnarValue::Scalar(_));
        let values = operand.to_array(if is_scalar { 1 } else { call.number_rows })?;
        let text = match rest.last() {
            Some(ColumnarValue::Scalar(last)) => last.try_as_str().flatten(),
            _ => None,
        };
        let result = match (self, text) {
            (Self::ToNanoseconds, None) => as_decimals(count_nanoseconds(&values)?),
            (Self::ToNanoseconds, Some(zone)) => as_decimals(parse_nanoseconds(&values, &zone.parse()?)?),
            (Self::FromNanoseconds, _) => exact_times(&values, call.return_type())?,
            (Self::Limit, operator) => nearest_times(&values, call.return_type(), operator.unwrap_or_default())?,
        };
        Ok(if is_scalar { ScalarValue::try_from_array(&result, 0)?.into() } else { result.into() })
    }

    fn output_ordering(&self, inputs: &[ExprProperties]) -> Result<SortProperties> {
        // Intervals and strings sort in another order than their nanoseconds.
        Ok(match (self, inputs) {
            (Self::ToNanoseconds, [time]) if !is_interval(&time.range.data_type()) => time.sort_properties,
            _ => SortProperties::Unordered,
        })
    }
}

pub fn is_interval(data_type: &DataType) -> bool {
    matches!(value_type(data_type), DataType::Interval(_))
}

fn as_decimals(nanoseconds: Decimal128Array) -> ArrayRef {
    Arc::new(nanoseconds.with_data_type(NANOSECONDS))
}

/// The nanoseconds of each time. In an interval, a day has 24 hours and a month has 30 days, as in PostgreSQL.
fn count_nanoseconds(times: &dyn Array) -> Result<Decimal128Array> {
    if let Some(step) = resolution(times.data_type()) {
        let steps = cast(times, &DataType::Int64)?;
        return Ok(steps.as_primitive::<Int64Type>().unary(|steps| i128::from(steps) * i128::from(step)));
    }
    let intervals = cast(times, &DataType::Interval(IntervalUnit::MonthDayNano))?;
    Ok(intervals.as_primitive::<IntervalMonthDayNanoType>().unary(|interval| {
        let days = i128::from(interval.months) * 30 + i128::from(interval.days);
        days * i128::from(DAY) + i128::from(interval.nanoseconds)
    }))
}

/// Parses each string as a timestamp, in `zone` unless it names its own, and returns its nanoseconds since 1970.
fn parse_nanoseconds(texts: &dyn Array, zone: &Tz) -> Result<Decimal128Array> {
    let parse = |text: &str| -> Result<i128> {
        let instant = string_to_datetime(zone, text)?;
        Ok(i128::from(instant.timestamp()) * i128::from(SECOND) + i128::from(instant.timestamp_subsec_nanos()))
    };
    cast(texts, &DataType::Utf8View)?.as_string_view().iter().map(|text| text.map(parse).transpose()).collect()
}

/// Evaluates [`Conversion::FromNanoseconds`].
fn exact_times(nanoseconds: &dyn Array, target: &DataType) -> Result<ArrayRef> {
    let times = nearest_times(nanoseconds, target, "=")?;
    match (times.null_count() > nanoseconds.null_count(), resolution(target)) {
        (false, _) => Ok(times),
        (true, Some(1)) => exec_err!("{target} holds only the years 1677 to 2262; cast the operands to TIMESTAMP(6)"),
        (true, _) => exec_err!(
            "no type holds both nanoseconds and a year outside 1677 to 2262; cast the timestamps to TIMESTAMP(6)"
        ),
    }
}

/// Evaluates [`Conversion::Limit`]: rounds to the target's unit in the direction of `operator`, and clamps to its
/// range.
fn nearest_times(nanoseconds: &dyn Array, target: &DataType, operator: &str) -> Result<ArrayRef> {
    let step = i128::from(resolution(target).ok_or_else(|| exec_datafusion_err!("{target} is not a time"))?);
    let (min, max) =
        if *target == DataType::Date32 { (i32::MIN.into(), i32::MAX.into()) } else { (i64::MIN, i64::MAX) };
    let floor = |value: i128| if step == 1 { value } else { value.div_euclid(step) };
    let at_most = |steps: i128| (steps >= min.into()).then(|| steps.min(max.into()) as i64);
    let at_least = |steps: i128| (steps <= max.into()).then(|| steps.max(min.into()) as i64);
    let nanoseconds = cast(nanoseconds, &NANOSECONDS)?;
    let nanoseconds = nanoseconds.as_primitive::<Decimal128Type>();
    let steps: Int64Array = match operator {
        "<" => nanoseconds.unary_opt(|value| at_most(floor(value - 1))),
        "<=" => nanoseconds.unary_opt(|value| at_most(floor(value))),
        ">" => nanoseconds.unary_opt(|value| at_least(floor(value) + 1)),
        ">=" => nanoseconds.unary_opt(|value| at_least(floor(value - 1) + 1)),
        "=" => nanoseconds.unary_opt(|value| at_most(floor(value)).filter(|&steps| i128::from(steps) * step == value)),
        _ => return exec_err!("'{operator}' is not one of <, <=, =, >= and >"),
    };
    Ok(cast(&steps, target)?)
}
