//! The results and the partial states of `covar_*`, `corr` and `regr_*`, from their co-moments.
//!
//! DataFusion's own accumulators for these take one group at a time, or keep raw sums of squares, which cancel for
//! large values. So the group join accumulates [`CoMoments`], and applies DataFusion's formulas to those.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, FixedSizeListArray, Float64Array, UInt64Array};
use arrow::datatypes::{DataType, Field, FieldRef, Float64Type};
use datafusion::common::Result;
use datafusion::functions_aggregate::{correlation, covariance, regr};
use datafusion::logical_expr::AggregateUDF;

use crate::algorithm::aggregate::comoments::CoMoments;
use crate::algorithm::aggregate::segment_tree::Monoid;

/// The floats in one [`CoMoments`].
const FLOATS: usize = 8;

/// The axes of a regression, which takes the dependent variable first.
const Y: usize = 0;
const X: usize = 1;

/// An aggregate function of two numbers that follows from their co-moments.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Bivariate {
    SampleCovariance,
    PopulationCovariance,
    Correlation,
    Slope,
    Intercept,
    Count,
    RSquared,
    Mean(usize),
    SquaredDeviations(usize),
    Codeviations,
}

impl Bivariate {
    pub fn of(function: &AggregateUDF) -> Option<Self> {
        let all = [
            (covariance::covar_samp_udaf(), Self::SampleCovariance),
            (covariance::covar_pop_udaf(), Self::PopulationCovariance),
            (correlation::corr_udaf(), Self::Correlation),
            (regr::regr_slope_udaf(), Self::Slope),
            (regr::regr_intercept_udaf(), Self::Intercept),
            (regr::regr_count_udaf(), Self::Count),
            (regr::regr_r2_udaf(), Self::RSquared),
            (regr::regr_avgx_udaf(), Self::Mean(X)),
            (regr::regr_avgy_udaf(), Self::Mean(Y)),
            (regr::regr_sxx_udaf(), Self::SquaredDeviations(X)),
            (regr::regr_syy_udaf(), Self::SquaredDeviations(Y)),
            (regr::regr_sxy_udaf(), Self::Codeviations),
        ];
        all.into_iter().find(|(known, _)| **known == *function).map(|(_, bivariate)| bivariate)
    }

    pub fn results(self, groups: &[CoMoments]) -> ArrayRef {
        match self {
            Self::Count => counts(groups),
            _ => Arc::new(Float64Array::from_iter(groups.iter().map(|moments| self.result(moments)))),
        }
    }

    fn result(self, moments: &CoMoments) -> Option<f64> {
        let (count, codeviations) = (moments.count, moments.codeviations());
        let [y, x] = [Y, X].map(|axis| moments.squared_deviations(axis));
        let slope = (count > 1.0 && x != 0.0).then(|| codeviations / x);
        match self {
            _ if count == 0.0 => None,
            Self::SampleCovariance => (count > 1.0).then(|| codeviations / (count - 1.0)),
            Self::PopulationCovariance => Some(codeviations / count),
            Self::Correlation => match [Y, X].map(|axis| moments.mean(axis).is_nan()) {
                [true, true] => Some(f64::NAN),
                [false, false] if count > 1.0 && x * y != 0.0 => Some(codeviations / (x.sqrt() * y.sqrt())),
                _ => None,
            },
            Self::Slope => slope,
            Self::Intercept => slope.map(|slope| moments.mean(Y) - slope * moments.mean(X)),
            Self::Count => Some(count),
            Self::RSquared => slope.filter(|_| y != 0.0).map(|slope| slope * (codeviations / y)),
            Self::Mean(axis) => Some(moments.mean(axis)),
            Self::SquaredDeviations(axis) => Some(moments.squared_deviations(axis)),
            Self::Codeviations => Some(codeviations),
        }
    }

    /// The columns of partial state that DataFusion's final aggregate expects. Those of `corr` depend on whether that
    /// `has_groups`.
    pub fn partial_states(self, groups: &[CoMoments], has_groups: bool) -> Vec<ArrayRef> {
        let column =
            |field: &dyn Fn(&CoMoments) -> f64| Arc::new(Float64Array::from_iter_values(groups.iter().map(field))) as _;
        let mean = |axis| column(&|moments| moments.mean(axis));
        let deviations = |axis| column(&|moments| moments.squared_deviations(axis));
        let (counts, codeviations) = (counts(groups), column(&CoMoments::codeviations));
        match self {
            Self::SampleCovariance | Self::PopulationCovariance => vec![counts, mean(0), mean(1), codeviations],
            Self::Correlation if has_groups => {
                let sum = |axis| column(&|moments| moments.count * moments.mean(axis));
                let of_means = |moments: &CoMoments, a, b| moments.count * moments.mean(a) * moments.mean(b);
                let squares =
                    |axis| column(&|moments| moments.squared_deviations(axis) + of_means(moments, axis, axis));
                let products = column(&|moments| moments.codeviations() + of_means(moments, 0, 1));
                vec![counts, sum(0), sum(1), products, squares(0), squares(1)]
            }
            Self::Correlation => vec![counts, mean(0), deviations(0), mean(1), deviations(1), codeviations],
            _ => vec![counts, mean(X), mean(Y), deviations(X), deviations(Y), codeviations],
        }
    }
}

fn counts(groups: &[CoMoments]) -> ArrayRef {
    Arc::new(UInt64Array::from_iter_values(groups.iter().map(|moments| moments.count as u64)))
}

/// The co-moments of one row of two `Float64` columns.
#[inline(always)]
pub fn point([first, second]: &[Float64Array; 2], row: usize) -> CoMoments {
    match first.is_valid(row) && second.is_valid(row) {
        true => CoMoments::of([first.value(row), second.value(row)]),
        false => CoMoments::IDENTITY,
    }
}

fn item() -> FieldRef {
    Arc::new(Field::new_list_field(DataType::Float64, true))
}

/// The type of [`comoments_array`].
pub fn comoments_type() -> DataType {
    DataType::FixedSizeList(item(), FLOATS as i32)
}

pub fn comoments_array(all: Vec<CoMoments>) -> Result<ArrayRef> {
    let floats = Vec::from_iter(all.into_iter().map(CoMoments::to_floats)).into_flattened();
    Ok(Arc::new(FixedSizeListArray::try_new(item(), FLOATS as i32, Arc::new(Float64Array::from(floats)), None)?))
}

/// Reads a [`comoments_array`]. A NULL stands for no points.
pub fn comoments_of(array: &ArrayRef) -> impl Iterator<Item = CoMoments> {
    let floats = array.as_fixed_size_list().values().as_primitive::<Float64Type>().values().as_chunks::<FLOATS>().0;
    let moments =
        |(row, &floats)| if array.is_valid(row) { CoMoments::from_floats(floats) } else { CoMoments::IDENTITY };
    floats.iter().enumerate().map(moments)
}
