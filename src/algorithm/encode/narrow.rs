//! Encodes values that fit in 64 bits as keys, each value on its own.
//!
//! Signed integers and temporal types are widened. Other types have their bits adjusted so that they sort as signed
//! integers:
//!
//! ```text
//! UInt64       flip the sign bit                       0 -> Key::MIN
//! floats       flip the other bits if negative         -0.0 -> -1 (0 with merge_zeros), +0.0 -> 0
//! Decimal128   clamp to 64 bits                        10^30 -> Key::MAX
//! ```

use arrow::array::{Array, ArrayData, ArrayRef, AsArray, downcast_primitive_array, make_array};
use arrow::buffer::{Buffer, ScalarBuffer};
use arrow::datatypes::{ArrowNativeType, DataType, Decimal128Type, IntervalDayTime, IntervalUnit};
use arrow::error::ArrowError;

use super::types::value_type;
use crate::algorithm::parallel::simd::vectorized;
use crate::algorithm::{Key, Result};

/// Whether every value of the type fits in 64 bits.
pub fn always_fits(data_type: &DataType) -> bool {
    *data_type == DataType::Boolean || data_type.primitive_width().is_some_and(|bytes| bytes <= 8)
}

/// Whether the type's values are keys as they are, so that their buffer can be shared.
pub fn is_own_key(data_type: &DataType) -> bool {
    use DataType::*;
    matches!(data_type, Int64 | Date64 | Time64(_) | Timestamp(..) | Duration(_) | Decimal64(..))
}

/// Whether `encode` gives every value of `array` a key that no other value has.
pub fn fits(array: &dyn Array) -> bool {
    match array.as_primitive_opt::<Decimal128Type>() {
        // The two extreme keys stand for all the values beyond them.
        Some(decimals) => decimals.values().iter().all(|value| value.unsigned_abs() < Key::MAX as u128),
        None => always_fits(value_type(array.data_type())),
    }
}

/// The key of each value. With `merge_zeros`, -0.0 gets the key of +0.0.
pub fn encode(array: &dyn Array, merge_zeros: bool) -> Result<ScalarBuffer<Key>> {
    use DataType::*;
    Ok(match array.data_type() {
        data_type if is_own_key(data_type) => raw_values(array),
        Int32 | Date32 | Time32(_) | Decimal32(..) | Interval(IntervalUnit::YearMonth) => map::<i32>(array, Key::from),
        Int16 => map::<i16>(array, Key::from),
        Int8 => map::<i8>(array, Key::from),
        UInt64 => map(array, |value: Key| value ^ Key::MIN),
        UInt32 => map::<u32>(array, Key::from),
        UInt16 => map::<u16>(array, Key::from),
        UInt8 => map::<u8>(array, Key::from),
        Float64 => map(array, |bits: i64| float_key(bits, merge_zeros)),
        Float32 => map(array, |bits: i32| float_key(Key::from(bits) << 32, merge_zeros)),
        Float16 => map(array, |bits: i16| float_key(Key::from(bits) << 48, merge_zeros)),
        Decimal128(..) => map(array, |value: i128| value.clamp(Key::MIN.into(), Key::MAX.into()) as Key),
        // The days fill the high half, and the milliseconds, shifted to be non-negative, the low half.
        Interval(IntervalUnit::DayTime) => map(array, |value: IntervalDayTime| {
            (Key::from(value.days) << 32) + (Key::from(value.milliseconds) - Key::from(i32::MIN))
        }),
        Boolean => array.as_boolean().values().iter().map(Key::from).collect(),
        other => return Err(ArrowError::InvalidArgumentError(format!("{other} does not fit a 64-bit key"))),
    })
}

/// Whether [`decode`] supports the type.
pub fn can_decode(data_type: &DataType) -> bool {
    is_own_key(data_type) || matches!(data_type, DataType::Float64 | DataType::Int32 | DataType::Date32)
}

/// The inverse of [`encode`] without `merge_zeros`.
pub fn decode(mut keys: Vec<Key>, data_type: &DataType) -> Result<ArrayRef> {
    let rows = keys.len();
    if *data_type == DataType::Float64 {
        keys.iter_mut().for_each(|key| *key = float_key(*key, false));
    }
    let values = match data_type.primitive_width() {
        Some(4) => Buffer::from_iter(keys.into_iter().map(|key| key as i32)),
        _ => Buffer::from_vec(keys),
    };
    ArrayData::try_new(data_type.clone(), rows, None, 0, vec![values], Vec::new()).map(make_array)
}

/// The key of a float in IEEE 754 total order. The bits of a narrower float go at the top of `bits`.
#[inline(always)]
pub fn float_key(bits: i64, merge_zeros: bool) -> Key {
    let bits = if merge_zeros && bits == i64::MIN { 0 } else { bits };
    bits ^ ((bits >> 63) & i64::MAX)
}

/// The values of a primitive array, read as any type of the same width.
pub fn raw_values<T: ArrowNativeType>(array: &dyn Array) -> ScalarBuffer<T> {
    // `to_data` allocates, which shows where many batches are barely touched.
    downcast_primitive_array! {
        array => ScalarBuffer::new(array.values().inner().clone(), 0, array.len()),
        _ => {
            let data = array.to_data();
            ScalarBuffer::new(data.buffers()[0].clone(), data.offset(), data.len())
        }
    }
}

fn map<T: ArrowNativeType>(array: &dyn Array, key: impl Fn(T) -> Key) -> ScalarBuffer<Key> {
    map_values(&raw_values(array), key).into()
}

vectorized! {
    fn map_values<T: Copy, F: Fn(T) -> Key>(values: &[T], key: F) -> Vec<Key> {
        let mut keys = Vec::with_capacity(values.len());
        keys.extend(values.iter().map(|&value| key(value)));
        keys
    }
}
