//! The function behind `time_bucket`. Unlike DataFusion's `date_bin`, it also takes the years that nanoseconds do not reach.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Date32Array, Int64Array};
use arrow::compute::{DatePart, cast, date_part};
use arrow::datatypes::{DataType, Date32Type, Int32Type, Int64Type, IntervalMonthDayNano};
use datafusion::common::{Result, ScalarValue, exec_datafusion_err, exec_err};
use datafusion::logical_expr::sort_properties::{ExprProperties, SortProperties};
use datafusion::logical_expr::{ColumnarValue, ScalarFunctionArgs, ScalarUDF, ScalarUDFImpl, Signature, Volatility};

use crate::time_units::{self, nanoseconds_in};

const DAY: i128 = time_units::DAY as i128;
/// Monday 2000-01-03. Buckets of months start with its month.
const DEFAULT_ORIGIN: i128 = 10_959 * DAY;

/// Takes a constant width, a date or a timestamp, and optionally a constant origin. Buckets are those of UTC.
pub fn bucket_start() -> Arc<ScalarUDF> {
    Arc::new(BucketStart(Signature::variadic_any(Volatility::Immutable)).into())
}

#[derive(Debug, PartialEq, Eq, Hash)]
struct BucketStart(Signature);

impl ScalarUDFImpl for BucketStart {
    fn name(&self) -> &str {
        "prefap_bucket_start"
    }

    fn signature(&self) -> &Signature {
        &self.0
    }

    fn return_type(&self, types: &[DataType]) -> Result<DataType> {
        types.get(1).cloned().ok_or_else(|| exec_datafusion_err!("time_bucket takes a width and a time"))
    }

    fn output_ordering(&self, inputs: &[ExprProperties]) -> Result<SortProperties> {
        Ok(inputs[1].sort_properties)
    }

    fn invoke_with_args(&self, call: ScalarFunctionArgs) -> Result<ColumnarValue> {
        let times = call.args[1].to_array(call.number_rows)?;
        let (width, origin) = match (&call.args[0], call.args.get(2)) {
            (ColumnarValue::Scalar(ScalarValue::IntervalMonthDayNano(width)), None) => (*width, Some(DEFAULT_ORIGIN)),
            (ColumnarValue::Scalar(ScalarValue::IntervalMonthDayNano(width)), Some(ColumnarValue::Scalar(origin))) => {
                let (ticks, tick) = ticks_of(&origin.to_array()?)?;
                (*width, ticks.iter().flatten().next().map(|ticks| i128::from(ticks) * tick))
            }
            _ => return exec_err!("the width and the origin of time_bucket must be constants"),
        };
        let Some((width, origin)) = width.zip(origin) else {
            return Ok(ColumnarValue::Scalar(ScalarValue::try_new_null(times.data_type())?));
        };
        let (ticks, tick) = ticks_of(&times)?;
        let starts = starts(&ticks, tick, width, origin)?;
        let stored = if tick == DAY { DataType::Int32 } else { DataType::Int64 };
        Ok(ColumnarValue::Array(cast(&cast(&starts, &stored)?, times.data_type())?))
    }
}

/// The stored integers of `times`, and the nanoseconds in one.
fn ticks_of(times: &ArrayRef) -> Result<(Int64Array, i128)> {
    let tick = match times.data_type() {
        DataType::Date32 => DAY,
        DataType::Timestamp(unit, _) => nanoseconds_in(*unit).into(),
        other => return exec_err!("time_bucket takes a date or a timestamp, not {other}"),
    };
    Ok((cast(times, &DataType::Int64)?.as_primitive::<Int64Type>().clone(), tick))
}

fn starts(ticks: &Int64Array, tick: i128, width: IntervalMonthDayNano, origin: i128) -> Result<Int64Array> {
    let too_far = || exec_datafusion_err!("the start of a bucket of time_bucket is out of range");
    let in_ticks = |start: i128| i64::try_from(start.div_euclid(tick)).map_err(|_| too_far());
    match (width.months, i128::from(width.days) * DAY + i128::from(width.nanoseconds)) {
        (0, length @ 1..) => ticks.try_unary(|time| {
            let time = i128::from(time) * tick;
            in_ticks(time - (time - origin).rem_euclid(length))
        }),
        (length @ 1.., 0) => {
            let day = |time: i128| time.div_euclid(DAY).clamp(i32::MIN.into(), i32::MAX.into()) as i32;
            let first = months_since_1970(&vec![day(origin)].into())?.pop().flatten().ok_or_else(too_far)?;
            let months = months_since_1970(&ticks.unary(|time| day(i128::from(time) * tick)))?;
            let start = |month: Option<i32>| {
                let day = month.and_then(|month| {
                    Date32Type::add_year_months_opt(0, month.checked_sub((month - first).rem_euclid(length))?)
                });
                in_ticks(i128::from(day.ok_or_else(too_far)?) * DAY)
            };
            ticks.iter().zip(months).map(|(time, month)| time.map(|_| start(month)).transpose()).collect()
        }
        _ => exec_err!("the width of time_bucket must be positive, and either months or a fixed length"),
    }
}

fn months_since_1970(days: &Date32Array) -> Result<Vec<Option<i32>>> {
    let (years, months) = (date_part(days, DatePart::Year)?, date_part(days, DatePart::Month)?);
    let pairs = years.as_primitive::<Int32Type>().iter().zip(months.as_primitive::<Int32Type>());
    Ok(pairs.map(|(year, month)| Some((year? - 1970) * 12 + month? - 1)).collect())
}
