//! Finds the keys in a join filter.

use std::sync::Arc;

use arrow::datatypes::Schema;
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{BinaryExpr, IsNotNullExpr, IsNullExpr, Literal};
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_expr::{PhysicalExprRef, split_conjunction};
use datafusion::physical_expr_common::physical_expr::is_volatile;
use datafusion::physical_plan::joins::utils::JoinFilter;

use super::comparison::Comparison;
use super::difference::implied_inequalities;
use super::parts::Condition;
use crate::algorithm::encode::types::{is_key_type, value_type};
use crate::expressions::{RowExpr, through_join};
use crate::plan::Plan;
use crate::shape::Shape;
use crate::side::Side;

/// The condition for the filter of `join`, if that has an inequality between the two sides.
pub fn inequalities_of(filter: Option<&JoinFilter>, join: &Plan) -> Result<Option<Condition>> {
    let Some(filter) = filter else { return Ok(None) };
    let shape = Shape { schema: Arc::clone(filter.schema()), columns: filter.column_indices().to_vec() };
    let mut condition = Condition::default();
    for conjunct in conjuncts(filter.expression()) {
        let residual = RowExpr::new(conjunct, &shape)?;
        let mut is_decided = false;
        if let Some(comparison) = comparison(conjunct, filter.schema()).filter(|_| !is_volatile(conjunct)) {
            is_decided = add_inequality(&mut condition, &comparison, filter, join)?;
            for implied in implied_inequalities(&comparison, filter.schema()).iter().filter(|_| !is_decided) {
                add_inequality(&mut condition, implied, filter, join)?;
            }
        }
        condition.residuals.extend(Some(residual.clone()).filter(|_| !is_decided));
        condition.conjuncts.push(residual);
    }
    Ok((!condition.inequalities.is_empty()).then_some(condition))
}

/// The conjuncts, looking through the `IS TRUE` that `ANY` adds.
fn conjuncts(predicate: &PhysicalExprRef) -> Vec<&PhysicalExprRef> {
    let parts = split_conjunction(predicate).into_iter();
    parts.flat_map(|conjunct| tested_for(true, conjunct).map_or_else(|| vec![conjunct], conjuncts)).collect()
}

/// The `x` of `x IS TRUE` or `x IS FALSE`.
fn tested_for(value: bool, predicate: &PhysicalExprRef) -> Option<&PhysicalExprRef> {
    let test = predicate.downcast_ref::<BinaryExpr>().filter(|test| *test.op() == Operator::IsNotDistinctFrom)?;
    (*test.right().downcast_ref::<Literal>()?.value() == ScalarValue::Boolean(Some(value))).then_some(test.left())
}

/// An inequality that holds exactly where `conjunct` does. `ANY` and `ALL` also ask where one is false or NULL.
fn comparison(conjunct: &PhysicalExprRef, schema: &Schema) -> Option<Comparison> {
    if let Some(denied) = tested_for(false, conjunct) {
        let denied = plain_comparison(denied)?;
        return Some(Comparison { operator: denied.operator.negate()?, ..denied });
    }
    if let Some(test) = conjunct.downcast_ref::<IsNullExpr>() {
        let Comparison { first, second, .. } = plain_comparison(test.arg())?;
        // With false below true, `p OR q` is `p >= NOT q`.
        return is_key_type(&first.data_type(schema).ok()?).then(|| Comparison {
            first: Arc::new(IsNullExpr::new(first)),
            operator: Operator::GtEq,
            second: Arc::new(IsNotNullExpr::new(second)),
        });
    }
    plain_comparison(conjunct)
}

fn plain_comparison(predicate: &PhysicalExprRef) -> Option<Comparison> {
    use Operator::*;
    let binary =
        predicate.downcast_ref::<BinaryExpr>().filter(|binary| matches!(binary.op(), Lt | LtEq | Gt | GtEq))?;
    Some(Comparison { first: Arc::clone(binary.left()), operator: *binary.op(), second: Arc::clone(binary.right()) })
}

/// Adds the comparison if it has an operand from each side, both of one key type.
fn add_inequality(
    condition: &mut Condition,
    comparison: &Comparison,
    filter: &JoinFilter,
    join: &Plan,
) -> Result<bool> {
    let Comparison { first, operator, second } = comparison;
    let (left, operator, right) = match (side_of(first, filter), side_of(second, filter), operator.swap()) {
        (Some(Side::Left), Some(Side::Right), _) => (first, *operator, second),
        (Some(Side::Right), Some(Side::Left), Some(swapped)) => (second, swapped, first),
        _ => return Ok(false),
    };
    let (left_type, right_type) = (left.data_type(filter.schema())?, right.data_type(filter.schema())?);
    if !is_key_type(&left_type) || value_type(&left_type) != value_type(&right_type) {
        return Ok(false);
    }
    let over_input =
        |operand, side: Side| through_join(operand, filter.column_indices(), &join.children()[side as usize].schema());
    condition.add_inequality(over_input(left, Side::Left)?, operator, over_input(right, Side::Right)?);
    Ok(true)
}

/// The side that all the columns of `operand` come from.
fn side_of(operand: &PhysicalExprRef, filter: &JoinFilter) -> Option<Side> {
    let mut sides = collect_columns(operand).into_iter().map(|column| filter.column_indices()[column.index()].side);
    let side = sides.next()?;
    sides.all(|other| other == side).then(|| Side::of(side))?
}
