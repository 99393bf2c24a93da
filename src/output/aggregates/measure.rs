//! One column of aggregate state, of which `avg` has two: a count and a sum.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{
    Array, ArrayRef, ArrowNativeTypeOp, ArrowPrimitiveType, AsArray, PrimitiveArray, RecordBatch, UInt32Array,
    UInt64Array, downcast_primitive, new_null_array,
};
use arrow::compute::kernels::cmp::eq;
use arrow::compute::{CastOptions, SortOptions, cast_with_options, concat, nullif, take};
use arrow::datatypes::{ArrowNativeType, DataType};
use datafusion::common::{DataFusionError, Result, internal_err};

use super::values::{Values, erase};
use crate::algorithm::Key;
use crate::algorithm::aggregate::fold::Fold;
use crate::algorithm::encode::encoder::KeyEncoder;
use crate::algorithm::encode::order::OrderKeys;
use crate::algorithm::parallel::threads::Threads;
use crate::expressions::{RowExpr, evaluate};
use crate::output::columns::Columns;
use crate::output::kernels;
use crate::side::Side;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Function {
    Count,
    /// The count in an average, which DataFusion wants NULL rather than zero.
    Divisor,
    Sum,
    Min,
    Max,
    /// The argument of the row that comes first in the measure's order.
    First,
}

#[derive(Debug)]
pub struct Measure {
    pub function: Function,
    /// Over the columns of one side.
    pub argument: RowExpr,
    /// For `First`. Each key is over one side, and never raises an error.
    pub order: Vec<(RowExpr, SortOptions)>,
    pub state_type: DataType,
}

type MaybeValues = Option<Box<dyn Values>>;

/// Calls `$function::<T>` with the Arrow type `T` of a sum.
macro_rules! by_sum_type {
    ($function:ident($values:expr $(, $argument:expr)*)) => {{
        macro_rules! call {
            ($type:ty) => { Ok($function::<$type>($values.as_primitive() $(, $argument)*)) };
        }
        downcast_primitive!($values.data_type() => (call), other => internal_err!("cannot sum {other}"))
    }};
}

impl Measure {
    /// The argument of each row of `columns`, which are on `side`, ready to be folded; none for a count without NULLs.
    ///
    /// The argument may raise an error on rows that never match, which DataFusion would
    /// not notice. The second result then raises it if one of those rows does match.
    pub fn values(&self, side: Side, columns: &Columns, threads: &Threads) -> Result<(MaybeValues, MaybeValues)> {
        let batch = &columns.batch_for(&self.argument.shape)?;
        let mut attempt = Attempt { measure: self, batch, parts: Vec::new(), failed: Vec::new(), error: None };
        attempt.evaluate(0..batch.num_rows(), threads)?;
        let values = concat(&attempt.parts.iter().map(AsRef::as_ref).collect::<Vec<_>>())?;
        let guard = attempt.error.map(|error| {
            let mut failures = vec![0; batch.num_rows()];
            attempt.failed.iter().for_each(|&row| failures[row] = 1);
            erase(failures, move |matched: Vec<u64>| match matched.iter().any(|&count| count > 0) {
                true => Err(DataFusionError::Shared(Arc::clone(&error))),
                false => Ok(new_null_array(&DataType::Null, 0)),
            })
        });
        let own = match self.function {
            Function::Count | Function::Divisor => {
                values.logical_nulls().filter(|nulls| nulls.null_count() > 0).map(|nulls| {
                    erase(nulls.iter().map(u64::from).collect(), |counts| Ok(Arc::new(UInt64Array::from(counts))))
                })
            }
            Function::Sum => Some(by_sum_type!(sums(self.state_of(&values)?))?),
            Function::Min | Function::Max => Some(extremes(self.state_of(&values)?, self.function, threads)?),
            Function::First => {
                let mut keys = Vec::new();
                for (key, options) in self.order.iter().filter(|(key, _)| key.reads(side)) {
                    let values = evaluate(&key.expression, &columns.batch_for(&key.shape)?)?;
                    keys.extend(OrderKeys::of(&[values], *options, threads)?);
                }
                let keys = OrderKeys::combine(&keys, values.len(), threads)?;
                Some(least(values, keys.iter().map(|key| Some(!key))))
            }
        };
        Ok((own, guard))
    }

    /// The state for each of `values` occurring `counts` times.
    pub fn repeated(&self, values: &ArrayRef, counts: &UInt64Array) -> Result<ArrayRef> {
        match (self.function, values.logical_nulls()) {
            (Function::Count | Function::Divisor, None) => self.state_of(counts),
            (Function::Count | Function::Divisor, Some(nulls)) => {
                let valid = counts.values().iter().zip(&nulls).map(|(count, valid)| count * u64::from(valid));
                self.state_of(&UInt64Array::from_iter_values(valid))
            }
            (Function::Sum, _) => by_sum_type!(multiples(self.state_of(values)?, counts.values())),
            (Function::Min | Function::Max | Function::First, _) => self.state_of(values),
        }
    }

    pub fn state_of(&self, values: &dyn Array) -> Result<ArrayRef> {
        let state =
            cast_with_options(values, &self.state_type, &CastOptions { safe: false, ..CastOptions::default() })?;
        Ok(match self.function {
            Function::Divisor => nullif(&state, &eq(&state, &UInt64Array::new_scalar(0))?)?,
            _ => state,
        })
    }
}

/// Evaluates an argument, halving the rows until each that raises an error stands alone and can be NULL.
struct Attempt<'a> {
    measure: &'a Measure,
    batch: &'a RecordBatch,
    parts: Vec<ArrayRef>,
    failed: Vec<usize>,
    error: Option<Arc<DataFusionError>>,
}

impl Attempt<'_> {
    fn evaluate(&mut self, rows: Range<usize>, threads: &Threads) -> Result<()> {
        threads.check()?;
        let expression = &self.measure.argument.expression;
        match evaluate(expression, &self.batch.slice(rows.start, rows.len())) {
            Ok(part) => self.parts.push(part),
            Err(_) if rows.len() > 1 => {
                let middle = rows.start.midpoint(rows.end);
                self.evaluate(rows.start..middle, threads)?;
                self.evaluate(middle..rows.end, threads)?;
            }
            Err(error) => {
                self.parts.push(new_null_array(&expression.data_type(self.batch.schema_ref())?, rows.len()));
                self.failed.extend(rows);
                self.error.get_or_insert(Arc::new(error));
            }
        }
        Ok(())
    }
}

/// Wraps around, as DataFusion's sums do.
#[derive(Clone, Copy)]
struct Sum<T> {
    total: T,
    has_value: bool,
}

impl<T: ArrowNativeTypeOp> Fold for Sum<T> {
    const NOTHING: Self = Self { total: T::ZERO, has_value: false };

    #[inline(always)]
    fn and(self, other: Self) -> Self {
        Self { total: self.total.add_wrapping(other.total), has_value: self.has_value | other.has_value }
    }
}

fn sums<T: ArrowPrimitiveType>(values: &PrimitiveArray<T>) -> Box<dyn Values> {
    let data_type = values.data_type().clone();
    let sums = values.iter().map(|value| value.map_or(Sum::NOTHING, |total| Sum { total, has_value: true }));
    erase(sums.collect(), move |sums: Vec<Sum<T::Native>>| {
        let totals: PrimitiveArray<T> = sums.iter().map(|sum| sum.has_value.then_some(sum.total)).collect();
        Ok(Arc::new(totals.with_data_type(data_type.clone())))
    })
}

fn multiples<T: ArrowPrimitiveType>(values: &PrimitiveArray<T>, counts: &[u64]) -> ArrayRef {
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

impl Fold for Least {
    const NOTHING: Self = Self { key: Key::MAX, row: u32::MAX };

    #[inline(always)]
    fn and(self, other: Self) -> Self {
        self.min(other)
    }
}

fn extremes(values: ArrayRef, function: Function, threads: &Threads) -> Result<Box<dyn Values>> {
    let keys = KeyEncoder::fit(&[&values], threads)?.encode_with_signed_zeros(&values)?;
    let key =
        |(row, &key): (usize, &Key)| values.is_valid(row).then_some(if function == Function::Max { !key } else { key });
    Ok(least(Arc::clone(&values), keys.iter().enumerate().map(key)))
}

/// Folds to the value of the row with the least of `keys`.
fn least(values: ArrayRef, keys: impl Iterator<Item = Option<Key>>) -> Box<dyn Values> {
    let candidates = keys.zip(0..).map(|(key, row)| key.map_or(Least::NOTHING, |key| Least { key, row }));
    erase(candidates.collect(), move |winners: Vec<Least>| {
        let rows: UInt32Array =
            winners.iter().map(|&winner| (winner != Least::NOTHING).then_some(winner.row)).collect();
        Ok(take(&values, &rows, None).map(kernels::detach)?)
    })
}
