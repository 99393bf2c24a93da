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
use datafusion::common::{Result, ScalarValue};

use super::deferred_errors::{Failure, evaluate_deferring_errors};
use super::monoids::{counts, extremes, least, merged_moments, moments, moments_array, multiples, sums};
use super::values::Values;
use crate::algorithm::aggregate::distinct;
use crate::algorithm::aggregate::moments::Moments;
use crate::algorithm::aggregate::segment_tree::Monoid;
use crate::algorithm::encode::order::OrderKeys;
use crate::algorithm::parallel::threads::Threads;
use crate::expressions::{RowExpr, evaluate, true_rows};
use crate::output::columns::Columns;
use crate::side::{Side, Sides};

/// What a measure computes.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Function {
    Count,
    /// The count in an average, which DataFusion wants NULL rather than zero.
    Divisor,
    /// `count(DISTINCT …)`. It is not a monoid, so only a node that holds all rows of both sides computes it.
    Distinct,
    Sum,
    /// The state of a variance, in three columns: count, mean and sum of squared deviations.
    Moments,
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
    pub fn expressions(&self) -> impl Iterator<Item = &RowExpr> {
        let filters = self.filters.left.iter().chain(&self.filters.right);
        [&self.argument].into_iter().chain(filters).chain(&self.weight).chain(self.order.iter().map(|(key, _)| key))
    }

    /// An estimate of the memory that the measure takes for each indexed row.
    pub fn bytes_per_row(&self) -> usize {
        match self.function {
            Function::Distinct => distinct::BYTES_PER_ROW,
            // A state of 24 bytes, or otherwise of 16, and about a seventh more for the segment tree's upper levels.
            Function::Moments => 28,
            _ => 18,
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
            let weights = evaluate(&weight.expression, &columns.batch_for(&weight.mapping)?)?;
            return Ok(Reducible::Counts(counts(as_uint64_array(&weights)?.values().iter().copied())));
        }
        let counted =
            |rows: Option<&BooleanBuffer>| rows.map_or(Reducible::Nothing, |rows| Reducible::Counts(counts(rows)));
        let Some(values) = &inputs.argument else { return Ok(counted(inputs.passing.as_ref())) };
        Ok(Reducible::States(match self.function {
            Function::Distinct => return Ok(Reducible::Nothing),
            Function::Count | Function::Divisor => {
                let nulls = values.logical_nulls().filter(|nulls| nulls.null_count() > 0);
                return Ok(counted(nulls.as_ref().map(|nulls| nulls.inner())));
            }
            Function::Sum => sums(&self.cast(values)?)?,
            Function::Moments => match values.as_struct_opt() {
                Some(states) => merged_moments(states),
                None => moments(self.cast(values)?.as_primitive()),
            },
            Function::Min | Function::Max => extremes(self.cast(values)?, self.function == Function::Max, threads)?,
            Function::First => {
                let mut keys = Vec::new();
                for (key, options) in self.order.iter().filter(|(key, _)| key.reads(side)) {
                    let values = evaluate(&key.expression, &columns.batch_for(&key.mapping)?)?;
                    keys.extend(OrderKeys::of(&[values], *options, threads)?);
                }
                let keys = OrderKeys::combine(&keys, values.len(), threads)?;
                let passes = |row| inputs.passing.as_ref().is_none_or(|passing| passing.value(row));
                // The first row has the greatest key, which a bitwise NOT makes the least.
                least(Arc::clone(values), keys.iter().enumerate().map(|(row, key)| passes(row).then_some(!key)))
            }
        }))
    }

    /// The result of aggregating `values[row]` `counts[row]` times, for each row. `values` must be NULL where the count
    /// is 0.
    pub fn repeated(&self, values: &ArrayRef, counts: &[u64]) -> Result<ArrayRef> {
        match self.function {
            Function::Count | Function::Divisor | Function::Distinct => {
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
            Function::Min | Function::Max | Function::First => Ok(Arc::clone(values)),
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
            Function::Count | Function::Distinct => self.cast(&or_zero(results)?)?,
            Function::Divisor => nullif(results, &eq(results, &UInt64Array::new_scalar(0))?)?,
            Function::Sum | Function::Min | Function::Max | Function::First => self.cast(results)?,
        }])
    }

    fn cast(&self, values: &dyn Array) -> Result<ArrayRef> {
        Ok(cast_with_options(values, &self.state_type, &CastOptions { safe: false, ..CastOptions::default() })?)
    }
}
