//! The numbers that polynomials are computed in: wrapping integers of 64 or 128 bits, and double-doubles.
//!
//! Integers, decimals and times are their stored integers. Arithmetic modulo 2ⁿ is exact, so the order of operations
//! does not matter, and the low 64 bits are what 64-bit arithmetic wraps to.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Float64Array, PrimitiveArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Decimal128Type, Float64Type, Int64Type, UInt64Type};
use datafusion::common::Result;

use super::span::Span;
use crate::algorithm::aggregate::double_double::DoubleDouble;
use crate::algorithm::aggregate::segment_tree::Monoid;

/// A float beyond this is treated like an infinity. In a span, it would make a product overflow for all outer rows, and
/// not just for those that match it.
pub const LARGEST_REGULAR: f64 = 1e100;

/// Numbers that add as a [`Monoid`], and also multiply.
pub trait Ring: Monoid {
    const IS_ALWAYS_FINITE: bool;

    fn of_integer(value: i128) -> Self;
    /// The values of an array whose type [`is_number`]. A NULL gives any number.
    fn of_array(values: &ArrayRef) -> Result<Vec<Self>>;
    fn negated(self) -> Self;
    fn times(self, other: Self) -> Self;
    /// Only floats are ever divided.
    fn reciprocal(self) -> Self {
        self
    }
    fn to_f64(self) -> f64;
    /// The span of the `numbers` up to [`LARGEST_REGULAR`].
    fn span_of(numbers: impl Iterator<Item = Self>) -> Span;
    /// Stores numbers in an array, for [`Self::unpack`].
    fn pack(numbers: Vec<Self>) -> ArrayRef;
    fn unpack(packed: &ArrayRef) -> Vec<Self>;
}

/// Whether a term may have this type. `Float32` is left out, since its operations round too coarsely to be reordered.
pub fn is_number(data_type: &DataType) -> bool {
    use DataType::*;
    data_type.is_integer() || matches!(data_type, Float64 | Decimal128(_, 0..) | Timestamp(..) | Duration(_) | Date32)
}

fn integers<R: Ring>(values: &ArrayRef) -> Result<Vec<R>> {
    fn convert<R: Ring>(values: &[impl Copy + Into<i128>]) -> Vec<R> {
        values.iter().map(|&value| R::of_integer(value.into())).collect()
    }
    Ok(match values.data_type() {
        DataType::Decimal128(..) => convert(values.as_primitive::<Decimal128Type>().values()),
        DataType::UInt64 => convert(values.as_primitive::<UInt64Type>().values()),
        _ => convert(cast(values, &DataType::Int64)?.as_primitive::<Int64Type>().values()),
    })
}

/// Implements the ring of the integers modulo 2ⁿ, which are packed into this type of array.
macro_rules! wrapping_ring {
    ($integer:ty, $packed:ty) => {
        impl Monoid for $integer {
            const IDENTITY: Self = 0;
            const SUBTRACT: Option<fn(Self, Self) -> Self> = Some(Self::wrapping_sub);

            #[inline(always)]
            fn combine(self, other: Self) -> Self {
                self.wrapping_add(other)
            }
        }

        impl Ring for $integer {
            const IS_ALWAYS_FINITE: bool = true;

            fn of_integer(value: i128) -> Self {
                value as Self
            }

            fn of_array(values: &ArrayRef) -> Result<Vec<Self>> {
                integers(values)
            }

            fn negated(self) -> Self {
                self.wrapping_neg()
            }

            fn times(self, other: Self) -> Self {
                self.wrapping_mul(other)
            }

            fn to_f64(self) -> f64 {
                self as f64
            }

            fn span_of(numbers: impl Iterator<Item = Self>) -> Span {
                let ends = numbers.map(|number| (number, number)).reduce(|a, b| (a.0.min(b.0), a.1.max(b.1)));
                ends.map_or(Span::ZERO, |(low, high)| Span { low: low as f64, high: high as f64 })
            }

            fn pack(numbers: Vec<Self>) -> ArrayRef {
                Arc::new(PrimitiveArray::<$packed>::from(numbers))
            }

            fn unpack(packed: &ArrayRef) -> Vec<Self> {
                packed.as_primitive::<$packed>().values().to_vec()
            }
        }
    };
}

wrapping_ring!(i64, Int64Type);
wrapping_ring!(i128, Decimal128Type);

impl Ring for DoubleDouble {
    const IS_ALWAYS_FINITE: bool = false;

    fn of_integer(value: i128) -> Self {
        Self::of_integer(value)
    }

    fn of_array(values: &ArrayRef) -> Result<Vec<Self>> {
        match values.as_primitive_opt::<Float64Type>() {
            Some(floats) => Ok(floats.values().iter().copied().map(Self::of).collect()),
            None => integers(values),
        }
    }

    fn negated(self) -> Self {
        self.negated()
    }

    fn times(self, other: Self) -> Self {
        self.times(other)
    }

    fn reciprocal(self) -> Self {
        // Dividing by zero or by an infinity has to decline the row, as an infinite term does.
        if self.high == 0.0 || self.high.is_infinite() { Self::of(f64::INFINITY) } else { self.reciprocal() }
    }

    fn to_f64(self) -> f64 {
        self.high
    }

    fn span_of(numbers: impl Iterator<Item = Self>) -> Span {
        Span::covering(numbers.map(|number| number.high).filter(|float| float.abs() <= LARGEST_REGULAR))
    }

    fn pack(numbers: Vec<Self>) -> ArrayRef {
        let floats = Vec::from_iter(numbers.iter().map(|number| [number.high, number.low, number.error]));
        Arc::new(Float64Array::from(floats.into_flattened()))
    }

    fn unpack(packed: &ArrayRef) -> Vec<Self> {
        let floats = packed.as_primitive::<Float64Type>().values().as_chunks().0;
        floats.iter().map(|&[high, low, error]| Self { high, low, error }).collect()
    }
}
