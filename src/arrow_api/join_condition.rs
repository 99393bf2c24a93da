//! A join condition over named columns, and its translation to DataFusion's equijoin keys and `JoinFilter`.

use std::hash::Hash;
use std::sync::Arc;

use arrow::datatypes::{DataType, Schema, TimeUnit};
use datafusion::common::{JoinSide, Result, plan_err};
use datafusion::logical_expr::Operator;
use datafusion::logical_expr::type_coercion::binary::comparison_coercion;
use datafusion::physical_expr::expressions::{Column, cast, lit};
use datafusion::physical_expr::{PhysicalExprRef, conjunction, split_conjunction};
use datafusion::physical_plan::joins::JoinOn;
use datafusion::physical_plan::joins::utils::{ColumnIndex, JoinFilter};

use super::distance::Tolerance;
use crate::algorithm::encode::types::{is_key_type, value_type};
use crate::expressions::{binary, find_column};
use crate::side::Sides;

/// How a left column is compared with a right one.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Comparison {
    /// `left < right`
    Lt,
    /// `left <= right`
    LtEq,
    /// `left > right`
    Gt,
    /// `left >= right`
    GtEq,
    /// `left = right`
    Eq,
}

/// Comparisons between left and right columns, all of which a pair of rows must satisfy.
///
/// At least one is an inequality. Values compare as in DataFusion's SQL: the narrower
/// type is widened, and NULL matches nothing.
#[derive(Debug, Clone)]
pub struct JoinCondition {
    comparisons: Vec<(String, Comparison, String, Option<Shift>)>,
}

/// `Plus` or `Minus`, and the amount by which the left column is shifted before the comparison.
type Shift = (Operator, Tolerance);

impl JoinCondition {
    /// The condition `left <comparison> right`, given the names of two columns.
    pub fn new(left: impl Into<String>, comparison: Comparison, right: impl Into<String>) -> Self {
        Self { comparisons: Vec::new() }.and(left, comparison, right)
    }

    /// Adds another comparison.
    #[must_use]
    pub fn and(mut self, left: impl Into<String>, comparison: Comparison, right: impl Into<String>) -> Self {
        self.comparisons.push((left.into(), comparison, right.into(), None));
        self
    }

    /// The band `left - before <= right <= left + after`, given the names of two columns.
    ///
    /// Sums of 64-bit signed integers wrap around, as in SQL. Times of day would too, and are refused.
    pub fn within(
        left: impl Into<String>,
        right: impl Into<String>,
        before: impl Into<Tolerance>,
        after: impl Into<Tolerance>,
    ) -> Self {
        let (left, right) = (left.into(), right.into());
        let low = (left.clone(), Comparison::LtEq, right.clone(), Some((Operator::Minus, before.into())));
        Self { comparisons: vec![low, (left, Comparison::GtEq, right, Some((Operator::Plus, after.into())))] }
    }

    /// The operands of the first inequality, over all the left columns and then all the right ones.
    pub(super) fn first_operands(&self, left: &Schema, right: &Schema) -> Result<Sides<PhysicalExprRef>> {
        let (_, filter) = self.resolve(left, right)?;
        let operands = split_conjunction(filter.expression())[0].children();
        Ok(Sides::from_fn(|side| Arc::clone(operands[side as usize])))
    }

    /// Looks up the columns and coerces their types. Returns the equalities, and the inequalities as a filter.
    pub(super) fn resolve(&self, left: &Schema, right: &Schema) -> Result<(JoinOn, JoinFilter)> {
        let (mut equalities, mut inequalities) = (Vec::new(), Vec::new());
        // The filter sees all the left columns, and then all the right ones.
        let both = Schema::new([&left.fields()[..], &right.fields()[..]].concat());
        for (left_name, comparison, right_name, shift) in &self.comparisons {
            let (left_column, right_column) =
                (find_column(left, left_name, "left")?, find_column(right, right_name, "right")?);
            let (left_type, right_type) = (left.field(left_column).data_type(), right.field(right_column).data_type());
            let Some(common) = common_type(left_type, right_type) else {
                return plan_err!(
                    "cannot compare left column '{left_name}' ({left_type}) with right column '{right_name}' ({right_type})"
                );
            };
            let common = if shift.is_some() { with_room_to_shift(&common) } else { common };
            let operand = |schema: &Schema, column: usize| -> Result<PhysicalExprRef> {
                cast(Arc::new(Column::new(schema.field(column).name(), column)), schema, common.clone())
            };
            let operator = match comparison {
                Comparison::Lt => Operator::Lt,
                Comparison::LtEq => Operator::LtEq,
                Comparison::Gt => Operator::Gt,
                Comparison::GtEq => Operator::GtEq,
                Comparison::Eq => {
                    equalities.push((operand(left, left_column)?, operand(right, right_column)?));
                    continue;
                }
            };
            let (mut left_operand, mut right_operand) =
                (operand(&both, left_column)?, operand(&both, left.fields().len() + right_column)?);
            if let Some((step, amount)) = shift {
                left_operand = binary(&left_operand, *step, &lit(amount.as_value(&common)?));
                right_operand = cast(right_operand, &both, left_operand.data_type(&both)?)?;
            }
            inequalities.push(binary(&left_operand, operator, &right_operand));
        }
        if inequalities.is_empty() {
            return plan_err!("the join condition needs at least one of <, <=, > and >=");
        }
        let columns = |schema: &Schema, side| (0..schema.fields().len()).map(move |index| ColumnIndex { index, side });
        let columns = columns(left, JoinSide::Left).chain(columns(right, JoinSide::Right)).collect();
        Ok((equalities, JoinFilter::new(conjunction(inequalities), columns, Arc::new(both))))
    }
}

/// The type in which two columns are compared. No analyzer runs on these plans, so `prefap.sql_times` does not apply.
fn common_type(left: &DataType, right: &DataType) -> Option<DataType> {
    // SQL would compare text with a number by converting one of them, which is seldom what was meant.
    let kind = |data_type| {
        let values = value_type(data_type);
        (values.is_numeric(), values.is_temporal())
    };
    if let (DataType::Date32, DataType::Timestamp(unit, None)) | (DataType::Timestamp(unit, None), DataType::Date32) =
        (left, right)
    {
        // SQL would take nanoseconds, which end before the 9999-12-31 of an open range.
        return Some(DataType::Timestamp(TimeUnit::Microsecond.max(*unit), None));
    }
    comparison_coercion(left, right).filter(|common| is_key_type(common) && kind(left) == kind(right))
}

/// Widens integers for a band, as a shift would wrap around at the ends of a narrow type, and at 0 in an unsigned one.
fn with_room_to_shift(common: &DataType) -> DataType {
    match value_type(common) {
        DataType::UInt64 => DataType::Decimal128(20, 0),
        values if values.is_integer() => DataType::Int64,
        values => values.clone(),
    }
}
