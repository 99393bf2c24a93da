//! The monoid of each aggregate function, with its conversions from and to Arrow arrays.
//!
//! | Function | Element | Combined by |
//! |---|---|---|
//! | `count` | `u64` | addition |
//! | `sum` | [`Sum`] | wrapping addition |
//! | variances | [`Moments`] | merging count, mean and squared deviations |
//! | `min`, `max`, `first_value` | [`Least`] | keeping the smaller key |
//!
//! A NULL becomes the identity. The last three functions are an argmin over keys, which are 64-bit integers that sort
//! as the values do. The winning row's value is fetched at the end, so one monoid serves every type.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, ArrowNativeTypeOp, ArrowPrimitiveType, AsArray, Float64Array, PrimitiveArray, StructArray,
    UInt32Array, UInt64Array, downcast_primitive,
};
use arrow::compute::take;
use arrow::datatypes::{ArrowNativeType, Float64Type, UInt64Type};
use datafusion::common::{Result, internal_err};

use super::values::{Values, erase};
use crate::algorithm::Key;
use crate::algorithm::aggregate::moments::Moments;
use crate::algorithm::aggregate::segment_tree::Monoid;
use crate::algorithm::encode::encoder::KeyEncoder;
use crate::algorithm::parallel::threads::Threads;
use crate::output::kernels;

/// Calls `$function::<T>` with the Arrow type `T` of a sum.
macro_rules! by_sum_type {
    ($function:ident($values:expr $(, $argument:expr)*)) => {{
        macro_rules! call {
            ($type:ty) => { Ok($function::<$type>($values.as_primitive() $(, $argument)*)) };
        }
        downcast_primitive!($values.data_type() => (call), other => internal_err!("cannot sum {other}"))
    }};
}

/// Values that reduce to a count, given whether or how often each row is `counted`.
pub fn counts(counted: impl IntoIterator<Item = impl Into<u64>>) -> Box<dyn Values> {
    erase(counted.into_iter().map(Into::<u64>::into).collect(), |counts: Vec<u64>| {
        Ok(Arc::new(UInt64Array::from(counts)))
    })
}

pub fn sums(values: &ArrayRef) -> Result<Box<dyn Values>> {
    by_sum_type!(typed_sums(values))
}

/// Each of `values` times its count, which is the sum of that many copies.
pub fn multiples(values: &ArrayRef, counts: &[u64]) -> Result<ArrayRef> {
    by_sum_type!(typed_multiples(values, counts))
}

pub fn moments(values: &Float64Array) -> Box<dyn Values> {
    erase(
        values.iter().map(|value| value.map_or(Moments::IDENTITY, |value| Moments::of(value, 1))).collect(),
        moments_array,
    )
}

/// Values that merge pre-aggregated variance states, as [`moments_array`] makes them.
pub fn merged_moments(states: &StructArray) -> Box<dyn Values> {
    let counts = states.column(0).as_primitive::<UInt64Type>().values();
    let [means, deviations] = [1, 2].map(|field| states.column(field).as_primitive::<Float64Type>().values());
    let state = |row: usize| Moments { count: counts[row], mean: means[row], squared_deviations: deviations[row] };
    erase((0..states.len()).map(state).collect(), moments_array)
}

/// A struct array with a field for each column of a variance's state.
pub fn moments_array(moments: Vec<Moments>) -> Result<ArrayRef> {
    let floats = |field: fn(&Moments) -> f64| Arc::new(Float64Array::from_iter_values(moments.iter().map(field))) as _;
    let counts = Arc::new(UInt64Array::from_iter_values(moments.iter().map(|state| state.count))) as ArrayRef;
    let fields =
        vec![("count", counts), ("mean", floats(|state| state.mean)), ("m2", floats(|state| state.squared_deviations))];
    Ok(Arc::new(StructArray::try_from(fields)?))
}

/// A sum that wraps around, as DataFusion's does. Without `has_value`, it is NULL.
#[derive(Clone, Copy)]
struct Sum<T> {
    total: T,
    has_value: bool,
}

impl<T: ArrowNativeTypeOp> Monoid for Sum<T> {
    const IDENTITY: Self = Self { total: T::ZERO, has_value: false };

    #[inline(always)]
    fn combine(self, other: Self) -> Self {
        Self { total: self.total.add_wrapping(other.total), has_value: self.has_value | other.has_value }
    }
}

fn typed_sums<T: ArrowPrimitiveType>(values: &PrimitiveArray<T>) -> Box<dyn Values> {
    let data_type = values.data_type().clone();
    let sums = values.iter().map(|value| value.map_or(Sum::IDENTITY, |total| Sum { total, has_value: true }));
    erase(sums.collect(), move |sums: Vec<Sum<T::Native>>| {
        let totals: PrimitiveArray<T> = sums.iter().map(|sum| sum.has_value.then_some(sum.total)).collect();
        Ok(Arc::new(totals.with_data_type(data_type.clone())))
    })
}

fn typed_multiples<T: ArrowPrimitiveType>(values: &PrimitiveArray<T>, counts: &[u64]) -> ArrayRef {
    let products = values.values().iter().zip(counts);
    let products = products.map(|(value, &count)| value.mul_wrapping(T::Native::usize_as(count as usize)));
    Arc::new(
        PrimitiveArray::<T>::new(products.collect(), values.nulls().cloned())
            .with_data_type(values.data_type().clone()),
    )
}

/// The row with the least key.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Least {
    key: Key,
    row: u32,
}

impl Monoid for Least {
    const IDENTITY: Self = Self { key: Key::MAX, row: u32::MAX };

    #[inline(always)]
    fn combine(self, other: Self) -> Self {
        self.min(other)
    }
}

/// Values that reduce to their `min`, or with `greatest`, to their `max`.
pub fn extremes(values: ArrayRef, greatest: bool, threads: &Threads) -> Result<Box<dyn Values>> {
    let keys = KeyEncoder::fit(&[&values], threads)?.encode_with_signed_zeros(&values)?;
    // A bitwise NOT reverses the order of keys, so the greatest becomes the least.
    let key = |(row, &key): (usize, &Key)| values.is_valid(row).then_some(if greatest { !key } else { key });
    Ok(least(Arc::clone(&values), keys.iter().enumerate().map(key)))
}

/// Values that reduce to that of the row with the least of `keys`. A row without a key is ignored.
pub fn least(values: ArrayRef, keys: impl Iterator<Item = Option<Key>>) -> Box<dyn Values> {
    let candidates = keys.zip(0..).map(|(key, row)| key.map_or(Least::IDENTITY, |key| Least { key, row }));
    erase(candidates.collect(), move |winners: Vec<Least>| {
        let rows: UInt32Array =
            winners.iter().map(|&winner| (winner != Least::IDENTITY).then_some(winner.row)).collect();
        Ok(take(&values, &rows, None).map(kernels::detach)?)
    })
}
