//! Shows that two bands with constant offsets share no pair, so that the second needs no check against the first.
//!
//! ```text
//! s.k BETWEEN r.k AND r.k + 99              s.k - r.k in [0, 99]
//! s.k BETWEEN r.k + 1000 AND r.k + 1099     s.k - r.k in [1000, 1099]
//! ```
//!
//! That also holds where integers wrap around, as a band with one wrapped end is empty.

use std::ops::RangeInclusive;

use arrow::datatypes::DataType;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::Literal;
use datafusion::physical_expr_common::physical_expr::is_volatile;

use super::arithmetic::constraint::{limits_from_above, limits_from_below};
use super::atoms::as_comparison;
use super::clause::Atom;
use super::scope::Scope;
use crate::expressions::operands_of;
use crate::time_units::{DAY, SECOND};

/// `value - origin` lies within `offsets`. A missing origin is zero.
pub struct Band<'a> {
    value: &'a PhysicalExprRef,
    origin: Option<&'a PhysicalExprRef>,
    offsets: RangeInclusive<i128>,
}

impl<'a> Band<'a> {
    /// The bands that the conjunction of `atoms` implies.
    pub fn all_of(scope: &Scope, atoms: &'a [Atom]) -> Vec<Self> {
        let comparisons =
            atoms.iter().filter(|atom| !is_volatile(&atom.predicate)).filter_map(|atom| as_comparison(&atom.predicate));
        let oriented = comparisons.flat_map(|(a, operator, b)| [(a, Some(operator), b), (b, operator.swap(), a)]);
        let limits = Vec::from_iter(oriented.filter_map(|(value, operator, limit)| {
            let (origin, offset) = as_shifted(limit, &scope.type_of(value))?;
            Some(((value, origin), operator?, offset))
        }));
        let is_strict = |operator| i128::from(matches!(operator, Operator::Lt | Operator::Gt));
        let lows = limits.iter().filter(|(_, operator, _)| limits_from_below(*operator));
        let bands = lows.filter_map(|&((value, origin), above, low)| {
            let &(_, below, high) = limits.iter().find(|(operands, operator, high)| {
                *operands == (value, origin) && limits_from_above(*operator) && low <= *high
            })?;
            Some(Self { value, origin, offsets: low + is_strict(above)..=high - is_strict(below) })
        });
        bands.collect()
    }

    pub fn excludes(&self, other: &Self) -> bool {
        (self.value, self.origin) == (other.value, other.origin)
            && (self.offsets.end() < other.offsets.start() || other.offsets.end() < self.offsets.start())
    }
}

/// Reads `limit` as an origin plus a constant.
fn as_shifted<'a>(limit: &'a PhysicalExprRef, data_type: &DataType) -> Option<(Option<&'a PhysicalExprRef>, i128)> {
    let is_exact = data_type.is_integer() || matches!(data_type, DataType::Timestamp(..) | DataType::Date32);
    let shifted = [(Operator::Plus, 1), (Operator::Minus, -1)].into_iter().find_map(|(operator, sign)| {
        let [origin, offset] = operands_of(limit, operator)?;
        Some((Some(origin), sign * offset_of(offset, data_type)?))
    });
    let constant = || Some((None, offset_of(limit, data_type)?));
    is_exact.then(|| shifted.or_else(constant).unwrap_or((Some(limit), 0)))
}

/// How far adding `constant` moves every value of `data_type`, in nanoseconds for a time. An integer must be less than
/// half as large as its type's range, so that different offsets never wrap onto each other.
fn offset_of(constant: &PhysicalExprRef, data_type: &DataType) -> Option<i128> {
    match constant.downcast_ref::<Literal>()?.value() {
        ScalarValue::IntervalMonthDayNano(Some(length)) if length.months == 0 => {
            let nanoseconds = i128::from(length.nanoseconds);
            let is_fixed = match data_type {
                // In a time zone, days vary in length.
                DataType::Timestamp(_, zone) => {
                    length.nanoseconds % SECOND == 0 && (zone.is_none() || length.days == 0)
                }
                _ => nanoseconds == 0,
            };
            is_fixed.then_some(i128::from(length.days) * i128::from(DAY) + nanoseconds)
        }
        number if data_type.is_integer() && number.data_type() == *data_type => {
            let ScalarValue::Int64(Some(offset)) = number.cast_to(&DataType::Int64).ok()? else { return None };
            (offset.unsigned_abs() < 1 << (8 * data_type.primitive_width()? - 1)).then_some(offset.into())
        }
        _ => None,
    }
}
