//! Distances between key values, and the `Tolerance` that limits them.
//!
//! Both become a `u128` in the unit of the key type, so that they compare exactly:
//!
//! ```text
//! key type            tolerance    as a `Distance`
//! Decimal128(9, 2)    0.29         29
//! Date32              36 hours     1
//! Float64             0.5          the bits of 0.5, as floats that are not negative sort like their bits
//! ```

use std::time::Duration;

use arrow::array::{ArrayRef, AsArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Decimal128Type, Float64Type, Int64Type};
use datafusion::common::{Result, ScalarValue, plan_datafusion_err, plan_err};

use crate::algorithm::encode::types::value_type;
use crate::time_units::{DAY, nanoseconds_in};

/// The greatest distance between two keys: those of a match, or those of a late row and the latest one.
///
/// It is made from a number for keys that are numbers, and from a [`Duration`] for dates, times and durations.
#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Tolerance(Amount);

#[derive(Debug, Clone, Copy, PartialEq)]
enum Amount {
    Whole(i128),
    Float(f64),
    Time(Duration),
}

macro_rules! tolerance_from {
    ($($source:ty => $variant:ident),*) => {$(
        impl From<$source> for Tolerance {
            fn from(amount: $source) -> Self {
                Self(Amount::$variant(amount.into()))
            }
        }
    )*};
}

tolerance_from!(i32 => Whole, i64 => Whole, u32 => Whole, u64 => Whole, f64 => Float, Duration => Time);

impl Tolerance {
    /// The tolerance as a constant that can be added to keys of `data_type`.
    pub(super) fn as_value(self, data_type: &DataType) -> Result<ScalarValue> {
        let unit = Unit::of(data_type)?;
        let (limit, too_large) =
            (unit.limit(self)?, |_| plan_datafusion_err!("the distance is too large for keys of {data_type}"));
        match unit {
            Unit::Float => ScalarValue::from(f64::from_bits(limit as u64)).cast_to(data_type),
            Unit::Scale(scale) => {
                ScalarValue::Decimal128(Some(limit.try_into().map_err(too_large)?), 38, scale).cast_to(data_type)
            }
            Unit::Nanoseconds(_) if matches!(data_type, DataType::Time32(_) | DataType::Time64(_)) => {
                plan_err!("times of day wrap around at midnight, so a band or a delay needs timestamps")
            }
            Unit::Nanoseconds(_) if matches!(data_type, DataType::Duration(_)) => {
                ScalarValue::Int64(Some(limit.try_into().map_err(too_large)?)).cast_to(data_type)
            }
            Unit::Nanoseconds(step) => {
                Ok(ScalarValue::new_interval_mdn(0, 0, (limit * step).try_into().map_err(too_large)?))
            }
        }
    }
}

/// A distance between two keys of one type, as a number that compares like it.
pub type Distance = u128;

/// What a step of 1 between two keys stands for.
#[derive(Debug, Clone, Copy)]
pub enum Unit {
    /// Floats have no fixed step. A distance is the bits of the `f64` difference.
    Float,
    /// The last of this many decimal places; 0 for integers.
    Scale(i8),
    /// This many nanoseconds.
    Nanoseconds(u128),
}

impl Unit {
    pub fn of(data_type: &DataType) -> Result<Self> {
        use DataType::*;
        Ok(match value_type(data_type) {
            values if values.is_floating() => Self::Float,
            values if values.is_integer() => Self::Scale(0),
            Decimal32(_, scale) | Decimal64(_, scale) | Decimal128(_, scale) if *scale >= 0 => Self::Scale(*scale),
            Date32 => Self::Nanoseconds(DAY as u128),
            Date64 => Self::Nanoseconds(1_000_000),
            Timestamp(unit, _) | Time32(unit) | Time64(unit) | Duration(unit) => {
                Self::Nanoseconds(nanoseconds_in(*unit) as u128)
            }
            other => {
                return plan_err!(
                    "the nearest match, a tolerance, a band and a delay need a distance, which keys of {other} lack"
                );
            }
        })
    }

    /// The greatest distance within `tolerance`.
    pub fn limit(self, Tolerance(amount): Tolerance) -> Result<Distance> {
        let number = match (self, amount) {
            (Self::Nanoseconds(unit), Amount::Time(time)) => return Ok(time.as_nanos() / unit),
            (Self::Nanoseconds(_), _) => return plan_err!("the keys are times, so the tolerance must be a Duration"),
            (_, Amount::Time(_)) => return plan_err!("the keys are numbers, so the tolerance must be a number"),
            (_, Amount::Whole(number)) if number >= 0 => number.to_string(),
            (_, Amount::Float(number)) if number >= 0.0 => number.abs().to_string(),
            _ => return plan_err!("the tolerance must be 0 or more"),
        };
        let Self::Scale(scale) = self else { return Ok(float_distance(0.0, number.parse().unwrap_or(f64::INFINITY))) };
        // By its digits, so that 0.29 is 29 hundredths and not a little less.
        let ((whole, fraction), places) = (number.split_once('.').unwrap_or((&number, "")), scale as usize);
        Ok(format!("{whole}{fraction:0<places$.places$}").parse().unwrap_or(Distance::MAX))
    }

    /// The distance between the two keys of each row. It is arbitrary where one is NULL.
    pub fn distances(self, first: &ArrayRef, second: &ArrayRef) -> Result<Vec<Distance>> {
        let convert = |keys: &ArrayRef| {
            let keys = cast(keys, value_type(keys.data_type()))?;
            match self {
                Self::Float => cast(&keys, &DataType::Float64),
                Self::Scale(scale) => cast(&keys, &DataType::Decimal128(38, scale)),
                Self::Nanoseconds(_) if keys.data_type().primitive_width() == Some(4) => {
                    cast(&cast(&keys, &DataType::Int32)?, &DataType::Int64)
                }
                Self::Nanoseconds(_) => cast(&keys, &DataType::Int64),
            }
        };
        let (first, second) = (convert(first)?, convert(second)?);
        macro_rules! each {
            ($type:ty, $distance:expr) => {{
                let [first, second] = [&first, &second].map(|keys| keys.as_primitive::<$type>().values());
                first.iter().zip(second).map(|(&a, &b)| $distance(a, b)).collect()
            }};
        }
        Ok(match self {
            Self::Float => each!(Float64Type, float_distance),
            Self::Scale(_) => each!(Decimal128Type, i128::abs_diff),
            Self::Nanoseconds(_) => each!(Int64Type, |a: i64, b| Distance::from(a.abs_diff(b))),
        })
    }
}

/// Equal keys are 0 apart, also infinities and NaNs. Otherwise a NaN is farther than anything.
fn float_distance(a: f64, b: f64) -> Distance {
    if a.to_bits() == b.to_bits() { 0 } else { (a - b).abs().to_bits().into() }
}
