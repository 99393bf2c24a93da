//! `date_diff` and `time_bucket` as in DuckDB, and SQL's `OVERLAPS`.

use arrow::datatypes::{DataType, IntervalUnit, TimeUnit};
use datafusion::common::utils::take_function_args;
use datafusion::common::{Result, ScalarValue, plan_datafusion_err, plan_err};

use datafusion::functions::datetime::{date_part, date_trunc};
use datafusion::logical_expr::binary::comparison_coercion;
use datafusion::logical_expr::{Expr, cast, lit};

use super::bucket_start::bucket_start;
use super::macros::Macro;
use super::period_ends::period_ends;
use crate::algorithm::encode::types::value_type;
use crate::time_units::{DAY, SECOND, nanoseconds_in};

const INTERVAL: DataType = DataType::Interval(IntervalUnit::MonthDayNano);

/// `date_diff(part, start, end)`: the number of boundaries of `part` from `start` to `end`.
///
/// It becomes the difference of two numbers, one for each time, which a join can solve for either.
pub static DATE_DIFF: Macro = Macro {
    names: &["date_diff", "datediff"],
    types: |types| match types {
        [part, start, end] if part.is_string() || part.is_null() => {
            // As in a comparison, a time without a zone is taken to be in that of the other.
            let zone = [start, end]
                .into_iter()
                .find_map(|time| if let DataType::Timestamp(_, zone) = value_type(time) { zone.clone() } else { None });
            let in_zone = |time| match as_time(time)? {
                DataType::Timestamp(unit, _) => Ok(DataType::Timestamp(unit, zone.clone())),
                DataType::Date32 if zone.is_some() => Ok(DataType::Timestamp(TimeUnit::Second, zone.clone())),
                other => Result::<_>::Ok(other),
            };
            Ok((vec![part.clone(), in_zone(start)?, in_zone(end)?], DataType::Int64))
        }
        _ => plan_err!("date_diff takes the name of a part and two times, as in date_diff('second', a, b)"),
    },
    expand: |arguments, types| {
        let [part, start, end] = take_function_args("date_diff", arguments)?;
        let part = part.as_literal().and_then(|part| part.try_as_str()?).map(str::to_lowercase);
        let part = part.ok_or_else(|| plan_datafusion_err!("the first argument of date_diff must be a constant"))?;
        // Weeks are whole spans of seven days, wherever they start.
        let is_week = matches!(part.as_str(), "week" | "weeks" | "w");
        let part = if is_week { "day" } else { &part };
        let difference = periods(part, end, &types[2])? - periods(part, start, &types[1])?;
        Ok(if is_week { difference / lit(7i64) } else { difference })
    },
};

/// `time_bucket(width, time [, origin or offset])`: the start of the bucket that `time` is in.
pub static TIME_BUCKET: Macro = Macro {
    names: &["time_bucket"],
    types: |types| {
        let ([_, time] | [_, time, _]) = types else {
            return plan_err!("time_bucket takes an interval, a time, and optionally an origin or an offset");
        };
        let time = as_time(time)?;
        let third = types
            .get(2)
            .map(|third| if matches!(third, DataType::Interval(_)) { Ok(INTERVAL) } else { as_time(third) });
        Ok(([INTERVAL, time.clone()].into_iter().chain(third.transpose()?).collect(), time))
    },
    expand: |arguments, types| {
        if types.get(2) != Some(&INTERVAL) {
            return Ok(bucket_start().call(arguments));
        }
        let [width, time, offset] = take_function_args("time_bucket", arguments)?;
        let time =
            if types[1] == DataType::Date32 { cast(time, DataType::Timestamp(TimeUnit::Second, None)) } else { time };
        Ok(cast(bucket_start().call(vec![width, time - offset.clone()]) + offset, types[1].clone()))
    },
};

/// `(a, b) OVERLAPS (c, d)`, as the SQL standard defines it. A period has its start but not its end, unless it is a
/// single instant. Its ends may be in either order, and the second may be an interval.
pub static OVERLAPS: Macro = Macro {
    names: &["prefap_overlaps"],
    types: |types| {
        let is_length = |position: usize| {
            position % 2 == 1 && matches!(types[position], DataType::Interval(_) | DataType::Duration(_))
        };
        let mut ends =
            (0..types.len()).filter(|&position| !is_length(position)).map(|position| value_type(&types[position]));
        let common = ends.try_fold(DataType::Null, |common, end| comparison_coercion(&common, end));
        let common = match common
            .filter(|common| types.len() == 4 && !matches!(common, DataType::Interval(_) | DataType::Decimal256(..)))
        {
            // A date plus some hours is no date.
            Some(DataType::Date32) if is_length(1) || is_length(3) => DataType::Timestamp(TimeUnit::Microsecond, None),
            Some(common) if common.is_temporal() || (common.is_numeric() && !is_length(1) && !is_length(3)) => common,
            Some(common) if common.is_string() || common.is_null() => as_time(&common)?,
            _ => return plan_err!("OVERLAPS takes two pairs of times or of numbers, not {types:?}"),
        };
        Ok((
            (0..4).map(|position| if is_length(position) { INTERVAL } else { common.clone() }).collect(),
            DataType::Boolean,
        ))
    },
    expand: |arguments, types| {
        let [(first1, last1, unknown1), (first2, last2, unknown2)] = [0, 2].map(|position| {
            let (a, b) = (arguments[position].clone(), arguments[position + 1].clone());
            let unknown = a.clone().is_null().or(b.clone().is_null()).and(lit(ScalarValue::Boolean(None)));
            let ends = vec![a.clone(), if types[position + 1] == types[position] { b } else { a + b }];
            let [first, last] = period_ends().map(|end| end.call(ends.clone()));
            (first, last, unknown)
        });
        Ok(first1.lt_eq(last2).and(first2.lt_eq(last1)).or(unknown1).or(unknown2))
    },
};

/// The type that an argument is cast to, where a date or a timestamp is expected.
fn as_time(data_type: &DataType) -> Result<DataType> {
    match value_type(data_type) {
        time @ (DataType::Timestamp(..) | DataType::Date32) => Ok(time.clone()),
        DataType::Date64 => Ok(DataType::Date32),
        DataType::Time32(_) | DataType::Time64(_) => Ok(DataType::Time64(TimeUnit::Nanosecond)),
        other if other.is_string() || other.is_null() => Ok(DataType::Timestamp(TimeUnit::Microsecond, None)),
        other => plan_err!("expected a date or a timestamp, not {other}"),
    }
}

/// The number of the period that `time` is in, counted from any fixed one. Hours and longer periods are those of its zone.
fn periods(part: &str, time: Expr, data_type: &DataType) -> Result<Expr> {
    let field = |name: &str| cast(date_part().call(vec![lit(name), time.clone()]), DataType::Int64);
    let nanoseconds = match part.strip_suffix('s').filter(|singular| singular.len() > 1).unwrap_or(part) {
        "nanosecond" | "ns" => 1,
        "microsecond" | "us" => 1_000,
        "millisecond" | "ms" => 1_000_000,
        "second" | "sec" | "s" => SECOND,
        "minute" | "min" | "m" => 60 * SECOND,
        "hour" | "hr" | "h" if let DataType::Timestamp(unit, Some(_)) = data_type => {
            return periods(part, date_trunc().call(vec![lit("hour"), time]), &DataType::Timestamp(*unit, None));
        }
        "hour" | "hr" | "h" => 3_600 * SECOND,
        "day" | "d" if matches!(data_type, DataType::Timestamp(_, Some(_))) => {
            return periods(part, cast(time, DataType::Date32), &DataType::Date32);
        }
        "day" | "d" => DAY,
        "month" | "mon" => return Ok(field("year") * lit(12i64) + field("month")),
        "quarter" => return Ok(field("year") * lit(4i64) + field("quarter")),
        "year" | "yr" | "y" => return Ok(field("year")),
        "decade" => return Ok(field("year") / lit(10i64)),
        "century" | "centurie" => return Ok(field("year") / lit(100i64)),
        _ => return plan_err!("date_diff has no part '{part}'; it has those from nanosecond to century"),
    };
    let (ticks, tick) = match data_type {
        DataType::Date32 => (cast(time, DataType::Int32), DAY),
        DataType::Timestamp(unit, _) => (time, nanoseconds_in(*unit).into()),
        _ => (time, 1),
    };
    let ticks = cast(ticks, DataType::Int64);
    if nanoseconds <= tick {
        return Ok(ticks * lit(tick / nanoseconds));
    }
    // Division rounds toward zero, and so up before 1970.
    let length = lit(nanoseconds / tick);
    Ok(ticks.clone() / length.clone() - cast((ticks % length).lt(lit(0i64)), DataType::Int64))
}
