//! A join condition over named columns.

use std::hash::Hash;
use std::sync::Arc;

use arrow::datatypes::{DataType, Schema};
use datafusion::common::{JoinSide, Result, plan_datafusion_err, plan_err};
use datafusion::logical_expr::Operator;
use datafusion::logical_expr::type_coercion::binary::comparison_coercion;
use datafusion::physical_expr::expressions::{BinaryExpr, Column, cast};
use datafusion::physical_expr::{PhysicalExprRef, conjunction, split_conjunction};
use datafusion::physical_plan::joins::JoinOn;
use datafusion::physical_plan::joins::utils::{ColumnIndex, JoinFilter};

use crate::algorithm::encode::types::{is_key_type, value_type};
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
    terms: Vec<(String, Comparison, String)>,
}

impl JoinCondition {
    /// The condition `left <comparison> right`, given the names of two columns.
    pub fn new(left: impl Into<String>, comparison: Comparison, right: impl Into<String>) -> Self {
        Self { terms: Vec::new() }.and(left, comparison, right)
    }

    /// Adds another comparison.
    #[must_use]
    pub fn and(mut self, left: impl Into<String>, comparison: Comparison, right: impl Into<String>) -> Self {
        self.terms.push((left.into(), comparison, right.into()));
        self
    }

    /// The operands of the first inequality, over all the left columns and then all the right ones.
    pub(super) fn first_operands(&self, left: &Schema, right: &Schema) -> Result<Sides<PhysicalExprRef>> {
        let (_, filter) = self.resolve(left, right)?;
        let operands = split_conjunction(filter.expression())[0].children();
        Ok(Sides::from_fn(|side| Arc::clone(operands[side as usize])))
    }

    /// The equalities, and the inequalities as a filter.
    pub(super) fn resolve(&self, left: &Schema, right: &Schema) -> Result<(JoinOn, JoinFilter)> {
        let (mut equalities, mut inequalities) = (Vec::new(), Vec::new());
        // The filter sees all the left columns, and then all the right ones.
        let both = Schema::new([&left.fields()[..], &right.fields()[..]].concat());
        for (left_name, comparison, right_name) in &self.terms {
            let (left_column, right_column) = (find(left, left_name, "left")?, find(right, right_name, "right")?);
            let (left_type, right_type) = (left.field(left_column).data_type(), right.field(right_column).data_type());
            let Some(common) = common_type(left_type, right_type) else {
                return plan_err!(
                    "cannot compare left column '{left_name}' ({left_type}) with right column '{right_name}' ({right_type})"
                );
            };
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
            let right_operand = operand(&both, left.fields().len() + right_column)?;
            inequalities.push(Arc::new(BinaryExpr::new(operand(&both, left_column)?, operator, right_operand)) as _);
        }
        if inequalities.is_empty() {
            return plan_err!("the join condition needs at least one of <, <=, > and >=");
        }
        let columns = |schema: &Schema, side| (0..schema.fields().len()).map(move |index| ColumnIndex { index, side });
        let columns = columns(left, JoinSide::Left).chain(columns(right, JoinSide::Right)).collect();
        Ok((equalities, JoinFilter::new(conjunction(inequalities), columns, Arc::new(both))))
    }
}

pub fn find(schema: &Schema, name: &str, side: &str) -> Result<usize> {
    let names: Vec<&str> = schema.fields().iter().map(|field| field.name().as_str()).collect();
    if names.iter().filter(|&&other| other == name).count() > 1 {
        return plan_err!("the {side} input has more than one column '{name}'");
    }
    let missing = || plan_datafusion_err!("the {side} input has no column '{name}'; it has {}", names.join(", "));
    names.iter().position(|&other| other == name).ok_or_else(missing)
}

fn common_type(left: &DataType, right: &DataType) -> Option<DataType> {
    // SQL would compare text with a number by converting one of them, which is seldom what was meant.
    let kind = |data_type| {
        let values = value_type(data_type);
        (values.is_numeric(), values.is_temporal())
    };
    comparison_coercion(left, right).filter(|common| is_key_type(common) && kind(left) == kind(right))
}
