//! One value of aggregate state, of which `avg` has two: a count and a sum.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, UInt64Array};
use arrow::buffer::BooleanBuffer;
use arrow::compute::kernels::cmp::eq;
use arrow::compute::kernels::zip::zip;
use arrow::compute::{CastOptions, SortOptions, cast_with_options, is_null, nullif};
use arrow::datatypes::{DataType, Float64Type};
use datafusion::common::cast::{as_boolean_array, as_uint64_array};
use datafusion::common::{Result, ScalarValue};

use super::attempt::{Failure, attempt};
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

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Function {
    Count,
    /// The count in an average, which DataFusion wants NULL rather than zero.
    Divisor,
    /// Is no fold: only a node that holds all rows of both sides can count them.
    Distinct,
    Sum,
    /// The three columns of a variance.
    Moments,
    Min,
    Max,
    /// The argument of the row that comes first in the measure's order.
    First,
}

#[derive(Debug, Clone)]
pub struct Measure {
    pub function: Function,
    /// Over the columns of one side.
    pub argument: RowExpr,
    /// What a `FILTER` asks of each side. With one for both, neither raises an error.
    pub filters: Sides<Option<RowExpr>>,
    /// For `First`. Each key is over one side, and never raises an error.
    pub order: Vec<(RowExpr, SortOptions)>,
    /// How many matches an indexed row counts as, if it is pre-aggregated and the measure only needs their number.
    pub weight: Option<RowExpr>,
    /// For `Moments`, the type of the argument.
    pub state_type: DataType,
}

/// What a measure takes from the indexed rows.
pub struct Inputs {
    /// The rows that pass the filter, if there is one for their side.
    passing: Option<BooleanBuffer>,
    /// If it reads their side. It is NULL in the rows that do not pass.
    pub argument: Option<ArrayRef>,
    pub failures: Vec<Failure>,
}

/// What a measure folds over the matches of each probe.
pub enum Foldable {
    /// The number of matches says all.
    Nothing,
    /// Gives the number of matches that it takes.
    Counts(Box<dyn Values>),
    States(Box<dyn Values>),
}

impl Measure {
    pub fn expressions(&self) -> impl Iterator<Item = &RowExpr> {
        let filters = self.filters.left.iter().chain(&self.filters.right);
        [&self.argument].into_iter().chain(filters).chain(&self.weight).chain(self.order.iter().map(|(key, _)| key))
    }

    /// For each indexed row, at most.
    pub fn bytes_per_row(&self) -> usize {
        match self.function {
            Function::Distinct => distinct::BYTES_PER_ROW,
            Function::Moments => 28,
            _ => 18,
        }
    }

    /// `columns` are on `side`.
    pub fn inputs(&self, side: Side, columns: &Columns, threads: &Threads) -> Result<Inputs> {
        let mut failures = Vec::new();
        let mut values_of = |row: &RowExpr, wanted: Option<&BooleanBuffer>| {
            attempt(row, columns, wanted, threads).map(|(values, failure)| {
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

    pub fn foldable(&self, inputs: &Inputs, side: Side, columns: &Columns, threads: &Threads) -> Result<Foldable> {
        if let Some(weight) = &self.weight {
            let weights = evaluate(&weight.expression, &columns.batch_for(&weight.mapping)?)?;
            return Ok(Foldable::Counts(counts(as_uint64_array(&weights)?.values().iter().copied())));
        }
        let counted =
            |rows: Option<&BooleanBuffer>| rows.map_or(Foldable::Nothing, |rows| Foldable::Counts(counts(rows)));
        let Some(values) = &inputs.argument else { return Ok(counted(inputs.passing.as_ref())) };
        Ok(Foldable::States(match self.function {
            Function::Distinct => return Ok(Foldable::Nothing),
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
                least(Arc::clone(values), keys.iter().enumerate().map(|(row, key)| passes(row).then_some(!key)))
            }
        }))
    }

    /// What each of `values` folds to if it occurs `counts` times. They are NULL where the count is 0.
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
                        .map(|(value, &count)| value.map_or(Moments::IDENTITY, |own| Moments::of(own, count)))
                        .collect(),
                )
            }
            Function::Min | Function::Max | Function::First => Ok(Arc::clone(values)),
        }
    }

    /// The columns of state for what was `folded`, in which NULL stands for no rows at all.
    pub fn state_of(&self, folded: &ArrayRef) -> Result<Vec<ArrayRef>> {
        let or_zero = |values: &ArrayRef| match folded.null_count() {
            0 => Ok(Arc::clone(values)),
            _ => Ok(zip(&is_null(folded)?, &ScalarValue::new_zero(values.data_type())?.to_scalar()?, values)?),
        };
        Ok(vec![match self.function {
            Function::Moments => return folded.as_struct().columns().iter().map(or_zero).collect(),
            Function::Count | Function::Distinct => self.cast(&or_zero(folded)?)?,
            Function::Divisor => nullif(folded, &eq(folded, &UInt64Array::new_scalar(0))?)?,
            Function::Sum | Function::Min | Function::Max | Function::First => self.cast(folded)?,
        }])
    }

    fn cast(&self, values: &dyn Array) -> Result<ArrayRef> {
        Ok(cast_with_options(values, &self.state_type, &CastOptions { safe: false, ..CastOptions::default() })?)
    }
}
