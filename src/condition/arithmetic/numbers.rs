//! Reads Arrow arrays as exact integers or as float intervals.
//!
//! Integers, decimals, dates, timestamps and durations all store an integer, which is what the exact solver works on.
//! Interval arithmetic works on `f64`, so a value that may not convert exactly becomes a narrow interval around it.

use arrow::array::{Array, AsArray};
use arrow::datatypes::{
    DataType, Decimal128Type, Float32Type, Float64Type, IntervalMonthDayNano, IntervalMonthDayNanoType, IntervalUnit,
    UInt64Type,
};
use datafusion::common::Result;

use super::interval::{Interval, Kind, ROUNDING};
use super::interval_array::IntervalArray;
use crate::algorithm::encode::narrow;
use crate::algorithm::parallel::simd::vectorized;
use crate::time_units::{self, nanoseconds_in};

/// Stands for a SQL `INTERVAL` with days or months. DataFusion compares those field by field, so it is beyond any
/// number of nanoseconds.
const BEYOND_NANOSECONDS: i128 = 1 << 70;
/// Floats hold all integers up to this one.
const LARGEST_EXACT: u64 = 1 << f64::MANTISSA_DIGITS;

/// How arithmetic on a type behaves. `None` for a type that formulas do not support.
pub fn kind_of(data_type: &DataType) -> Option<Kind> {
    match data_type {
        DataType::Float64 => Some(Kind::Double),
        DataType::Float32 => Some(Kind::Single),
        DataType::Boolean => Some(Kind::Boolean),
        other => {
            let (min, max) = integer_range(other)?;
            let (min, max) =
                if other.is_integer() { (min as f64, max as f64) } else { (f64::NEG_INFINITY, f64::INFINITY) };
            Some(Kind::Fixed { step: 10f64.powi(-scale_of(other)), min, max })
        }
    }
}

/// The least and the greatest stored value, for a type that stores integers.
pub fn integer_range(data_type: &DataType) -> Option<(i128, i128)> {
    use DataType::*;
    let bits = 8 * data_type.primitive_width()?;
    match data_type {
        UInt8 | UInt16 | UInt32 | UInt64 => Some((0, (1 << bits) - 1)),
        Int8
        | Int16
        | Int32
        | Int64
        | Date32
        | Timestamp(..)
        | Duration(_)
        | Interval(IntervalUnit::MonthDayNano)
        | Decimal32(..)
        | Decimal64(..)
        | Decimal128(..) => Some((i128::MIN >> (128 - bits), i128::MAX >> (128 - bits))),
        _ => None,
    }
}

/// The number of stored digits that lie after the decimal point.
pub fn scale_of(data_type: &DataType) -> i32 {
    match data_type {
        DataType::Decimal32(_, scale) | DataType::Decimal64(_, scale) | DataType::Decimal128(_, scale) => {
            (*scale).into()
        }
        _ => 0,
    }
}

/// The stored integers of an array whose type has an [`integer_range`]. Those of NULLs are arbitrary.
pub fn stored_integers(array: &dyn Array) -> Result<Vec<i128>> {
    let nanoseconds = |sql_interval: &IntervalMonthDayNano| match (sql_interval.months, sql_interval.days) {
        (0, 0) => sql_interval.nanoseconds.into(),
        longer if longer > (0, 0) => BEYOND_NANOSECONDS,
        _ => -BEYOND_NANOSECONDS,
    };
    Ok(match array.data_type() {
        DataType::UInt64 => array.as_primitive::<UInt64Type>().values().iter().map(|&value| value.into()).collect(),
        DataType::Decimal128(..) => array.as_primitive::<Decimal128Type>().values().to_vec(),
        DataType::Interval(_) => {
            array.as_primitive::<IntervalMonthDayNanoType>().values().iter().map(nanoseconds).collect()
        }
        _ => narrow::encode(array, true)?.iter().map(|&value| value.into()).collect(),
    })
}

/// The values of an array whose type has a [`Kind`], if floats hold them all exactly. Those of NULLs are arbitrary.
pub fn exact_floats(array: &dyn Array) -> Result<Option<Vec<f64>>> {
    Ok(match array.data_type() {
        DataType::Float64 => Some(array.as_primitive::<Float64Type>().values().to_vec()),
        DataType::Float32 | DataType::Boolean => Some(intervals_of(array)?)
            .filter(|all| all.others.iter().all(|&others| others <= Interval::NULL))
            .map(|all| all.lows),
        other if scale_of(other) != 0 => None,
        DataType::UInt64 | DataType::Decimal128(..) | DataType::Interval(_) => {
            let integers = stored_integers(array)?;
            let are_small = integers.iter().all(|value| value.unsigned_abs() <= LARGEST_EXACT.into());
            are_small.then(|| integers.into_iter().map(|value| value as f64).collect())
        }
        _ => as_floats(&narrow::encode(array, true)?),
    })
}

vectorized! {
    fn as_floats(integers: &[i64]) -> Option<Vec<f64>> {
        let (mut floats, mut greatest) = (vec![0.0; integers.len()], 0);
        for (float, &integer) in floats.iter_mut().zip(integers) {
            (*float, greatest) = (integer as f64, integer.unsigned_abs().max(greatest));
        }
        (greatest <= LARGEST_EXACT).then_some(floats)
    }
}

/// An interval around each value of an array whose type has a [`Kind`].
pub fn intervals_of(array: &dyn Array) -> Result<IntervalArray> {
    let points = |lows: Vec<f64>| IntervalArray { highs: lows.clone(), others: vec![0; lows.len()], lows };
    let floats = |values| {
        points(values).map(
            #[inline(always)]
            |point| Interval::of_float(point.low),
        )
    };
    let mut intervals = match array.data_type() {
        DataType::Float64 => floats(array.as_primitive::<Float64Type>().values().to_vec()),
        DataType::Float32 => {
            let widen = |value: &f32| f64::from(*value).copysign(if value.is_sign_positive() { 1.0 } else { -1.0 });
            floats(array.as_primitive::<Float32Type>().values().iter().map(widen).collect())
        }
        DataType::Boolean => points(array.as_boolean().values().iter().map(f64::from).collect()),
        other => {
            let step = 10f64.powi(-scale_of(other));
            // A power of ten is itself rounded several times.
            let error = if step == 1.0 { ROUNDING } else { 16.0 * ROUNDING };
            let floats = match other {
                DataType::UInt64 | DataType::Decimal128(..) | DataType::Interval(_) => {
                    stored_integers(array)?.into_iter().map(|value| value as f64 * step).collect()
                }
                _ => narrow::encode(array, true)?.iter().map(|&value| value as f64 * step).collect(),
            };
            points(floats).map(
                #[inline(always)]
                move |point| point.widened(error, 0.0),
            )
        }
    };
    if let Some(nulls) = array.nulls().filter(|nulls| nulls.null_count() > 0) {
        (!nulls.inner()).set_indices().for_each(|row| intervals.set(row, Interval::only(Interval::NULL)));
    }
    Ok(intervals)
}

/// How far each of `sql_intervals` may move a date or a timestamp of type `added_to`, in that type's unit.
pub fn lengths_of(sql_intervals: &dyn Array, added_to: &DataType) -> IntervalArray {
    const DAY: f64 = time_units::DAY as f64;
    let unit = if let DataType::Timestamp(unit, _) = added_to { nanoseconds_in(*unit).into() } else { DAY };
    let length = |sql_interval: IntervalMonthDayNano| {
        let [months, days] = [sql_interval.months, sql_interval.days].map(f64::from);
        let middle = (months * 29.5 + days) * DAY + sql_interval.nanoseconds as f64;
        // A month has 29.5 ± 1.5 days, and the last one may end up to 3 days before the day to go to. A time zone may
        // skip a day.
        let month_slack = if months == 0.0 { 0.0 } else { 1.5 * months.abs() + 3.0 };
        let zone_slack =
            if matches!(added_to, DataType::Timestamp(_, Some(_))) && (months, days) != (0.0, 0.0) { 2.0 } else { 0.0 };
        let error =
            16.0 * ROUNDING * ((months.abs() * 31.0 + days.abs()) * DAY + (sql_interval.nanoseconds as f64).abs());
        Interval::between(middle / unit, middle / unit).widened(0.0, ((month_slack + zone_slack) * DAY + error) / unit)
    };
    sql_intervals
        .as_primitive::<IntervalMonthDayNanoType>()
        .iter()
        .map(|sql_interval| sql_interval.map_or(Interval::only(Interval::NULL), length))
        .collect()
}
