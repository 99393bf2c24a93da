//! The monoid of each aggregate function, with its conversions from and to Arrow arrays.
//!
//! | Function | Element | Combined by |
//! |---|---|---|
//! | `count` | `u64` | addition |
//! | `sum` | [`Sum`] | wrapping addition |
//! | variances | [`Moments`] | merging count, mean and squared deviations |
//! | covariances and regressions | `CoMoments` | moving sums to a common pivot |
//! | `bit_and`, `bit_or`, `bit_xor` | [`Bits`] | that operation |
//! | `min`, `max`, `bool_and`, `bool_or`, `first_value` | [`Least`] | keeping the smaller key |
//!
//! A NULL becomes the identity. The functions of the last row are an argmin over keys, which are 64-bit integers that
//! sort as the values do. The winning row's value is fetched at the end, so one monoid serves every type.

use std::hint::select_unpredictable;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, ArrowNativeTypeOp, ArrowPrimitiveType, AsArray, Float64Array, Int64Array, PrimitiveArray,
    StructArray, UInt32Array, UInt64Array, downcast_primitive,
};
use arrow::buffer::{BooleanBuffer, NullBuffer, ScalarBuffer};
use arrow::compute::{cast, take};
use arrow::datatypes::{ArrowNativeType, DataType, Float64Type, Int64Type, UInt64Type};
use datafusion::common::{Result, internal_err};

use super::covariance::comoments_array;
use super::values::{Values, erase};
use crate::algorithm::Key;
use crate::algorithm::aggregate::comoments::CoMoments;
use crate::algorithm::aggregate::moments::Moments;
use crate::algorithm::aggregate::segment_tree::Monoid;
use crate::algorithm::encode::encoder::KeyEncoder;
use crate::algorithm::encode::narrow;
use crate::algorithm::parallel::threads::Threads;
use crate::output::kernels;

/// Calls `$function::<T>` with the Arrow type `T` of a sum.
macro_rules! by_sum_type {
    ($function:ident($values:expr $(, $argument:expr)*)) => {{
        macro_rules! call {
            ($type:ty) => { $function::<$type>($values.as_primitive() $(, $argument)*) };
        }
        downcast_primitive!($values.data_type() => (call), other => internal_err!("cannot sum {other}"))
    }};
}

/// Values that reduce to a count, given how often each of the `rows` counts.
pub fn counts(
    rows: usize,
    count_of: impl Fn(usize) -> u64 + Send + Sync + 'static,
    threads: &Threads,
) -> Result<Box<dyn Values>> {
    erase(rows, count_of, |counts| Ok(Arc::new(UInt64Array::from(counts))), threads)
}

/// Values that reduce to their sum. That of a probe without matches is unspecified.
pub fn sums(values: &ArrayRef, threads: &Threads) -> Result<Box<dyn Values>> {
    // Without NULLs there is no need to count the values, which halves the memory.
    if let Some(integers) = values.as_primitive_opt::<Int64Type>().filter(|integers| integers.null_count() == 0) {
        let integers = integers.values().clone();
        return erase(integers.len(), move |row| integers[row], |sums| Ok(Arc::new(Int64Array::from(sums))), threads);
    }
    by_sum_type!(typed_sums(values, threads))
}

/// Each of `values` times its count, which is the sum of that many copies.
pub fn multiples(values: &ArrayRef, counts: &[u64]) -> Result<ArrayRef> {
    by_sum_type!(typed_multiples(values, counts))
}

pub fn moments(values: Float64Array, threads: &Threads) -> Result<Box<dyn Values>> {
    let rows = values.len();
    let state = move |row| if values.is_valid(row) { Moments::of(values.value(row), 1) } else { Moments::IDENTITY };
    erase(rows, state, moments_array, threads)
}

/// Values that merge pre-aggregated variance states, as [`moments_array`] makes them.
pub fn merged_moments(states: &StructArray, threads: &Threads) -> Result<Box<dyn Values>> {
    let counts = states.column(0).as_primitive::<UInt64Type>().values().clone();
    let [means, deviations] = [1, 2].map(|field| states.column(field).as_primitive::<Float64Type>().values().clone());
    erase(states.len(), move |row| Moments::new(counts[row], means[row], deviations[row]), moments_array, threads)
}

/// Values that reduce to the co-moments of `points`, which have two `Float64` fields.
pub fn comoments(points: &StructArray, threads: &Threads) -> Result<Box<dyn Values>> {
    let [x, y] = [0, 1].map(|field| points.column(field).as_primitive::<Float64Type>());
    let nulls = NullBuffer::union(NullBuffer::union(x.nulls(), y.nulls()).as_ref(), points.nulls());
    let (x, y) = (x.values().clone(), y.values().clone());
    erase_nullable(points.len(), nulls, move |row| CoMoments::of([x[row], y[row]]), comoments_array, threads)
}

/// A struct array with a field for each column of a variance's state.
pub fn moments_array(moments: Vec<Moments>) -> Result<ArrayRef> {
    let floats = |field: fn(&Moments) -> f64| Arc::new(Float64Array::from_iter_values(moments.iter().map(field))) as _;
    let counts = Arc::new(UInt64Array::from_iter_values(moments.iter().map(|state| state.count))) as ArrayRef;
    let fields =
        vec![("count", counts), ("mean", floats(Moments::mean)), ("m2", floats(|state| state.squared_deviations))];
    Ok(Arc::new(StructArray::try_from(fields)?))
}

/// A sum that wraps around, as DataFusion's does. It is NULL if it has no `values`.
#[derive(Clone, Copy)]
struct Sum<T, const IS_EXACT: bool> {
    total: T,
    /// At most the number of indexed rows.
    values: u32,
}

impl<T: ArrowNativeTypeOp, const IS_EXACT: bool> Monoid for Sum<T, IS_EXACT> {
    const IDENTITY: Self = Self { total: T::ZERO, values: 0 };
    const SUBTRACT: Option<fn(Self, Self) -> Self> = match IS_EXACT {
        true => Some(|all, part| Self { total: all.total.sub_wrapping(part.total), values: all.values - part.values }),
        false => None,
    };

    #[inline(always)]
    fn combine(self, other: Self) -> Self {
        Self { total: self.total.add_wrapping(other.total), values: self.values + other.values }
    }
}

fn typed_sums<T: ArrowPrimitiveType>(values: &PrimitiveArray<T>, threads: &Threads) -> Result<Box<dyn Values>> {
    match T::DATA_TYPE {
        DataType::Int64 | DataType::UInt64 | DataType::Decimal128(..) => sums_that_are::<T, true>(values, threads),
        _ => sums_that_are::<T, false>(values, threads),
    }
}

fn sums_that_are<T: ArrowPrimitiveType, const EXACT: bool>(
    values: &PrimitiveArray<T>,
    threads: &Threads,
) -> Result<Box<dyn Values>> {
    let (rows, (data_type, values, nulls)) = (values.len(), values.clone().into_parts());
    let to_array = move |sums: Vec<Sum<T::Native, EXACT>>| {
        let valid = BooleanBuffer::collect_bool(sums.len(), |probe| sums[probe].values > 0);
        let totals = PrimitiveArray::<T>::new(sums.iter().map(|sum| sum.total).collect(), Some(valid.into()));
        Ok(Arc::new(totals.with_data_type(data_type.clone())) as ArrayRef)
    };
    let sum = move |row: usize| Sum { total: values[row], values: 1 };
    erase_nullable(rows, nulls, sum, to_array, threads)
}

/// Like [`erase`], with the identity for the rows that are `nulls`. Without any, the loops do not test for them.
fn erase_nullable<T: Monoid>(
    rows: usize,
    nulls: Option<NullBuffer>,
    value_of: impl Fn(usize) -> T + Send + Sync + 'static,
    to_array: impl Fn(Vec<T>) -> Result<ArrayRef> + Send + Sync + 'static,
    threads: &Threads,
) -> Result<Box<dyn Values>> {
    match nulls.filter(|nulls| nulls.null_count() > 0) {
        Some(nulls) => {
            erase(rows, move |row| if nulls.is_valid(row) { value_of(row) } else { T::IDENTITY }, to_array, threads)
        }
        None => erase(rows, value_of, to_array, threads),
    }
}

fn typed_multiples<T: ArrowPrimitiveType>(values: &PrimitiveArray<T>, counts: &[u64]) -> Result<ArrayRef> {
    let products = values.values().iter().zip(counts);
    let products = products.map(|(value, &count)| value.mul_wrapping(T::Native::usize_as(count as usize)));
    let products = PrimitiveArray::<T>::new(products.collect(), values.nulls().cloned());
    Ok(Arc::new(products.with_data_type(values.data_type().clone())))
}

/// A bitwise aggregate function.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Bitwise {
    And,
    Or,
    Xor,
}

/// The OR of some bits, or with `IS_XOR`, their XOR. Without `has_value`, it is NULL.
#[derive(Clone, Copy)]
struct Bits<const IS_XOR: bool> {
    bits: i64,
    has_value: bool,
}

impl<const IS_XOR: bool> Monoid for Bits<IS_XOR> {
    const IDENTITY: Self = Self { bits: 0, has_value: false };

    #[inline(always)]
    fn combine(self, other: Self) -> Self {
        let bits = if IS_XOR { self.bits ^ other.bits } else { self.bits | other.bits };
        Self { bits, has_value: self.has_value | other.has_value }
    }
}

/// Values that reduce to the bitwise `operation` on the integers in `values`.
pub fn bits(values: &ArrayRef, operation: Bitwise, threads: &Threads) -> Result<Box<dyn Values>> {
    match operation {
        // By De Morgan's law, an AND is an OR with all bits flipped before and after.
        Bitwise::And => flipped_bits::<false>(values, -1, threads),
        Bitwise::Or => flipped_bits::<false>(values, 0, threads),
        Bitwise::Xor => flipped_bits::<true>(values, 0, threads),
    }
}

fn flipped_bits<const IS_XOR: bool>(values: &ArrayRef, flip: i64, threads: &Threads) -> Result<Box<dyn Values>> {
    let words: ScalarBuffer<i64> = match values.as_primitive_opt::<UInt64Type>() {
        Some(unsigned) => unsigned.values().inner().clone().into(),
        None => cast(values, &DataType::Int64)?.as_primitive::<Int64Type>().values().clone(),
    };
    let data_type = values.data_type().clone();
    let to_array = move |all: Vec<Bits<IS_XOR>>| {
        let words = all.iter().map(|bits| bits.has_value.then_some(bits.bits ^ flip));
        Ok(match data_type {
            DataType::UInt64 => Arc::new(UInt64Array::from_iter(words.map(|word| word.map(i64::cast_unsigned)))),
            _ => cast(&Int64Array::from_iter(words), &data_type)?,
        })
    };
    let bits = move |row: usize| Bits { bits: words[row] ^ flip, has_value: true };
    erase_nullable(values.len(), values.nulls().cloned(), bits, to_array, threads)
}

/// The row with the least key.
#[derive(Clone, Copy, PartialEq, Eq)]
struct Least {
    key: Key,
    row: u32,
}

impl Monoid for Least {
    const IDENTITY: Self = Self { key: Key::MAX, row: u32::MAX };

    #[inline(always)]
    fn combine(self, other: Self) -> Self {
        select_unpredictable((other.key < self.key) | ((other.key == self.key) & (other.row < self.row)), other, self)
    }
}

/// The least key, for a type whose values can be restored from their keys.
#[derive(Clone, Copy)]
struct LeastKey(Key);

impl Monoid for LeastKey {
    const IDENTITY: Self = Self(Key::MAX);

    #[inline(always)]
    fn combine(self, other: Self) -> Self {
        select_unpredictable(other.0 < self.0, other, self)
    }
}

/// Values that reduce to their `min`, or with `greatest`, to their `max`. That of a probe without matches is
/// unspecified.
pub fn extremes(values: ArrayRef, greatest: bool, threads: &Threads) -> Result<Box<dyn Values>> {
    let keys = KeyEncoder::fit(&[&values], threads)?.encode_with_signed_zeros(&values)?;
    let (nulls, data_type) = (values.logical_nulls(), values.data_type().clone());
    if values.null_count() > 0 || !narrow::can_decode(&data_type) {
        return by_key(values, (keys, nulls), greatest, threads);
    }
    let flip = -Key::from(greatest);
    let to_array = move |least: Vec<LeastKey>| {
        Ok(narrow::decode(least.into_iter().map(|key| key.0 ^ flip).collect(), &data_type)?)
    };
    erase(keys.len(), move |row| LeastKey(keys[row] ^ flip), to_array, threads)
}

/// Values that reduce to that of the row with the least key, or the `greatest`. Rows with a NULL key are ignored.
pub fn by_key(
    values: ArrayRef,
    (keys, nulls): (ScalarBuffer<Key>, Option<NullBuffer>),
    greatest: bool,
    threads: &Threads,
) -> Result<Box<dyn Values>> {
    let to_array = move |winners: Vec<Least>| {
        let rows: UInt32Array =
            winners.iter().map(|&winner| (winner != Least::IDENTITY).then_some(winner.row)).collect();
        Ok(take(&values, &rows, None).map(kernels::detach)?)
    };
    // A bitwise NOT reverses the order of keys, so the greatest becomes the least.
    let (rows, flip) = (keys.len(), -Key::from(greatest));
    erase_nullable(rows, nulls, move |row| Least { key: keys[row] ^ flip, row: row as u32 }, to_array, threads)
}
