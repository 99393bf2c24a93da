//! Rejects an inequality between two text columns if one of them holds mostly numbers or dates.
//!
//! One stray value such as `pending` makes a column of numbers text, and then `'10' < '9'`. Type inference leaves an
//! error message in the metadata of such a field, and this check raises it for `<`, `<=`, `>`, `>=` and `BETWEEN`.

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, Result, plan_err};
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Between, BinaryExpr, Expr, ExprSchemable, LogicalPlan, Operator};

use super::columns::column_reader::COMPARISON_ERROR;

pub fn check_text_comparisons(plan: &LogicalPlan) -> Result<()> {
    let check_node = |node: &LogicalPlan| {
        let schema = merge_schema(&node.inputs());
        let check = |expression: &Expr| {
            match expression {
                Expr::BinaryExpr(BinaryExpr {
                    left,
                    op: Operator::Lt | Operator::LtEq | Operator::Gt | Operator::GtEq,
                    right,
                }) => {
                    check_operands([left, right], &schema)?;
                }
                Expr::Between(Between { expr, low, high, .. }) => {
                    [low, high].into_iter().try_for_each(|end| check_operands([expr, end], &schema))?;
                }
                _ => {}
            }
            Ok(TreeNodeRecursion::Continue)
        };
        node.apply_expressions(|root| root.apply(check))
    };
    plan.apply_with_subqueries(check_node).map(drop)
}

/// Only two bare columns are rejected. A cast, a function or a constant shows that the user means text.
fn check_operands(operands: [&Expr; 2], schema: &DFSchema) -> Result<()> {
    let text_column = |operand: &Expr| {
        let is_column = matches!(operand, Expr::Column(_) | Expr::OuterReferenceColumn(..));
        is_column
            .then(|| operand.to_field(schema).ok())
            .flatten()
            .map(|(_, field)| field)
            .filter(|field| field.data_type().is_string())
    };
    let [Some(left), Some(right)] = operands.map(text_column) else { return Ok(()) };
    left.metadata()
        .get(COMPARISON_ERROR)
        .or(right.metadata().get(COMPARISON_ERROR))
        .map_or(Ok(()), |message| plan_err!("{message}"))
}
