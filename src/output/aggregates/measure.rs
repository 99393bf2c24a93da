//! A *measure*: one value of partial aggregate state. Most aggregates have one, and `avg` has a count and a sum.
//!
//! How a measure is computed for a probe depends on the side that its argument reads, and either side may end up as the
//! indexed one:
//!
//! | Argument | Computed by |
//! |---|---|
//! | Of the indexed rows | [`Measure::inputs`] and [`Measure::reducible`] give values to reduce over the matches. |
//! | Of the probe, or constant | [`Measure::repeated`] takes the probe's own value once for each match. |
//!
//! [`Measure::state_of`] then converts the result to the columns that DataFusion's accumulator expects.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, UInt64Array};
use arrow::buffer::BooleanBuffer;
use arrow::compute::kernels::cmp::eq;
use arrow::compute::kernels::zip::zip;
use arrow::compute::{CastOptions, SortOptions, cast_with_options, is_null, nullif};
use arrow::datatypes::{DataType, Float64Type};
use datafusion::common::cast::{as_boolean_array, as_uint64_array};
use datafusion::common::{Result, ScalarValue, internal_err};

use super::deferred_errors::{Failure, evaluate_deferring_errors};
use super::monoids::{
    Bitwise, bits, by_key, comoments, counts, extremes, merged_moments, moments, moments_array, multiples, sums,
};
use super::values::Values;
use crate::algorithm::aggregate::moments::Moments;
use crate::algorithm::aggregate::segment_tree::Monoid;
use crate::algorithm::encode::order::OrderKeys;
use crate::algorithm::parallel::threads::Threads;
use crate::expressions::{RowExpr, true_rows};
use crate::output::columns::Columns;
use crate::side::{Side, Sides};

/// What a measure computes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Function {
    Count,
    /// The count in an average, which DataFusion wants NULL rather than zero.
    Divisor,
    Sum,
    /// The state of a variance, in three columns: count, mean and sum of squared deviations.
    Moments,
    /// The state of a covariance. Its argument is a struct of two floats, and must read the indexed side.
    CoMoments,
    Bitwise(Bitwise),
    Min,
    Max,
    /// The argument of the row that comes first in the measure's order.
    First,
}

/// An aggregate function with its argument, `FILTER` and `ORDER BY`.
#[derive(Debug, Clone)]
pub struct Measure {
    pub function: Function,
    /// Reads at most one side.
    pub argument: RowExpr,
    /// The part of the `FILTER` that reads each side. If both sides have one, both are infallible.
    pub filters: Sides<Option<RowExpr>>,
    /// The `ORDER BY` of `First`. Each expression reads one side, and is infallible.
    pub order: Vec<(RowExpr, SortOptions)>,
    /// Whether `First` takes the last of the indexed rows instead, as for a `last_value` without an order.
    pub takes_last_row: bool,
    /// How many matches an indexed row counts as, if it is pre-aggregated and the measure only needs their number.
    pub weight: Option<RowExpr>,
    /// The type of the state column, or for `Moments`, of the argument.
    pub state_type: DataType,
}

/// A measure's filter and argument, evaluated on the indexed rows.
pub struct Inputs {
    /// The rows that pass the filter, if there is one for their side.
    passing: Option<BooleanBuffer>,
    /// The argument, if it reads the indexed side. It is NULL in the rows that do not pass the filter.
    pub argument: Option<ArrayRef>,
    /// The rows on which the filter or the argument raises an error.
    pub failures: Vec<Failure>,
}

/// The values of the indexed rows that a measure reduces over each probe's matches.
pub enum Reducible {
    /// The measure needs only the number of matches, which is counted anyway.
    Nothing,
    /// Reduces to the number of matches that count for this measure, such as those that pass its filter.
    Counts(Box<dyn Values>),
    /// Reduces to the measure's state.
    States(Box<dyn Values>),
}

impl Measure {
    pub fn new(function: Function, argument: RowExpr, filters: Sides<Option<RowExpr>>, state_type: DataType) -> Self {
        Self { function, argument, filters, order: Vec::new(), takes_last_row: false, weight: None, state_type }
    }

    pub fn expressions(&self) -> impl Iterator<Item = &RowExpr> {
        let filters = self.filters.left.iter().chain(&self.filters.right);
        [&self.argument].into_iter().chain(filters).chain(&self.weight).chain(self.order.iter().map(|(key, _)| key))
    }

    /// An estimate of the memory that the measure takes for each indexed row.
    pub fn bytes_per_row(&self) -> usize {
        match self.function {
            // The argument, and a state for about every seventh row in the segment tree.
            Function::CoMoments => 28,
            // A prefix sum and a count of values, with padding.
            Function::Sum => 2 + 2 * self.state_type.primitive_width().unwrap_or(size_of::<u128>()),
            _ => 10 + self.state_type.primitive_width().unwrap_or(size_of::<u128>()),
        }
    }

    /// Evaluates the filter and the argument on the indexed rows. `columns` are those rows, which are of `side`.
    pub fn inputs(&self, side: Side, columns: &Columns, threads: &Threads) -> Result<Inputs> {
        let mut failures = Vec::new();
        let mut values_of = |row: &RowExpr, wanted: Option<&BooleanBuffer>| {
            evaluate_deferring_errors(row, columns, wanted, threads).map(|(values, failure)| {
                failures.extend(failure);
                values
            })
        };
        let passing = match &self.filters[side] {
            Some(filter) => Some(true_rows(as_boolean_array(&values_of(filter, None)?)?)),
            None => None,
        };
        let argument = self.argument.reads(side).then(|| values_of(&self.argument, passing.as_ref())).transpose()?;
        Ok(Inputs { passing, argument, failures })
    }

    /// Converts `inputs` to elements of the function's monoid.
    pub fn reducible(&self, inputs: &Inputs, side: Side, columns: &Columns, threads: &Threads) -> Result<Reducible> {
        if let Some(weight) = &self.weight {
            let weights = columns.evaluate(weight)?;
            let weights = as_uint64_array(&weights)?.values().clone();
            return counts(weights.len(), move |row| weights[row], threads).map(Reducible::Counts);
        }
        let counted = |rows: Option<&BooleanBuffer>| match rows.cloned() {
            Some(rows) => counts(rows.len(), move |row| rows.value(row).into(), threads).map(Reducible::Counts),
            None => Ok(Reducible::Nothing),
        };
        let Some(values) = &inputs.argument else { return counted(inputs.passing.as_ref()) };
        Ok(Reducible::States(match self.function {
            Function::Count | Function::Divisor => {
                let nulls = values.logical_nulls().filter(|nulls| nulls.null_count() > 0);
                return counted(nulls.as_ref().map(|nulls| nulls.inner()));
            }
            Function::Sum => sums(&self.cast(values)?, threads)?,
            Function::Bitwise(operation) => bits(values, operation, threads)?,
            Function::CoMoments => comoments(values.as_struct(), threads)?,
            Function::Moments => match values.as_struct_opt() {
                Some(states) => merged_moments(states, threads)?,
                None => moments(self.cast(values)?.as_primitive().clone(), threads)?,
            },
            Function::Min | Function::Max => extremes(self.cast(values)?, self.function == Function::Max, threads)?,
            Function::First => {
                let mut keys = Vec::new();
                for (key, options) in self.order.iter().filter(|(key, _)| key.reads(side)) {
                    let values = columns.evaluate(key)?;
                    keys.extend(OrderKeys::of(&[values], *options, threads)?);
                }
                let keys = match self.takes_last_row {
                    true => (0..values.len() as i64).collect(),
                    false => OrderKeys::combine(&keys, values.len(), threads)?,
                };
                // The first row has the greatest key.
                by_key(Arc::clone(values), (keys, inputs.passing.clone().map(Into::into)), true, threads)?
            }
        }))
    }

    /// The result of aggregating `values[row]` `counts[row]` times, for each row. `values` must be NULL where the count
    /// is 0.
    pub fn repeated(&self, values: &ArrayRef, counts: &[u64]) -> Result<ArrayRef> {
        match self.function {
            Function::Count | Function::Divisor => {
                Ok(Arc::new(UInt64Array::new(counts.to_vec().into(), values.logical_nulls())))
            }
            Function::Sum => multiples(&self.cast(values)?, counts),
            Function::Moments => {
                let values = self.cast(values)?;
                let values = values.as_primitive::<Float64Type>().iter().zip(counts);
                moments_array(
                    values
                        .map(|(value, &count)| value.map_or(Moments::IDENTITY, |value| Moments::of(value, count)))
                        .collect(),
                )
            }
            Function::Bitwise(Bitwise::Xor) => multiples(values, &Vec::from_iter(counts.iter().map(|count| count % 2))),
            Function::Bitwise(_) | Function::Min | Function::Max | Function::First => Ok(Arc::clone(values)),
            Function::CoMoments => internal_err!("co-moments are only taken of indexed rows"),
        }
    }

    /// Converts `results`, in which NULL stands for no rows at all, to the columns of DataFusion's partial state.
    pub fn state_of(&self, results: &ArrayRef) -> Result<Vec<ArrayRef>> {
        let or_zero = |values: &ArrayRef| match results.null_count() {
            0 => Ok(Arc::clone(values)),
            _ => Ok(zip(&is_null(results)?, &ScalarValue::new_zero(values.data_type())?.to_scalar()?, values)?),
        };
        Ok(vec![match self.function {
            Function::Moments => return results.as_struct().columns().iter().map(or_zero).collect(),
            Function::Count => self.cast(&or_zero(results)?)?,
            Function::Divisor => nullif(results, &eq(results, &UInt64Array::new_scalar(0))?)?,
            _ => self.cast(results)?,
        }])
    }

    fn cast(&self, values: &dyn Array) -> Result<ArrayRef> {
        Ok(cast_with_options(values, &self.state_type, &CastOptions { safe: false, ..CastOptions::default() })?)
    }
}
