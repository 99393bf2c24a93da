//! Finds and rewrites the expressions of a logical plan node.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, DFSchemaRef, Result};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::merge_schema;
use datafusion::logical_expr::{Between, BinaryExpr, Case, Expr, LogicalPlan, Operator};

/// The columns that the expressions of `node` may read.
pub fn input_schema(node: &LogicalPlan) -> Result<DFSchemaRef> {
    Ok(match (node, &node.inputs()[..]) {
        (LogicalPlan::TableScan(scan), _) => {
            Arc::new(DFSchema::try_from_qualified_schema(scan.table_name.clone(), &scan.source.schema())?)
        }
        (_, [only]) => Arc::clone(only.schema()),
        (_, inputs) => Arc::new(merge_schema(inputs)),
    })
}

/// Whether some part of an expression of `node` passes `test`.
pub fn has_expression(node: &LogicalPlan, test: impl Fn(&Expr) -> bool) -> Result<bool> {
    let outcome = node.apply_expressions(|expression| {
        Ok(if expression.exists(|part| Ok(test(part)))? {
            TreeNodeRecursion::Stop
        } else {
            TreeNodeRecursion::Continue
        })
    });
    Ok(outcome? == TreeNodeRecursion::Stop)
}

/// Calls `rewrite` on each subexpression of `node`, top-down. It edits in place, and returns whether it changed
/// anything. The node's columns keep their names.
pub fn rewrite_expressions(
    node: LogicalPlan,
    rewrite: impl Fn(&mut Expr, &DFSchema) -> Result<bool>,
) -> Result<Transformed<LogicalPlan>> {
    let (schema, names) = (input_schema(&node)?, NamePreserver::new(&node));
    let rewrite_whole = |expression: Expr| -> Result<Transformed<Expr>> {
        let name = names.save(&expression);
        let rewritten = expression.transform_down(|mut part| {
            let has_changed = rewrite(&mut part, &schema)?;
            Ok(Transformed::new_transformed(part, has_changed))
        })?;
        Ok(if rewritten.transformed { rewritten.update_data(|changed| name.restore(changed)) } else { rewritten })
    };
    node.map_expressions(|expression| match expression {
        Expr::GroupingSet(_) => expression.map_children(rewrite_whole),
        _ => rewrite_whole(expression),
    })
}

pub fn is_comparison(operator: Operator) -> bool {
    use Operator::*;
    matches!(operator, Eq | NotEq | Lt | LtEq | Gt | GtEq | IsDistinctFrom | IsNotDistinctFrom)
}

/// The operands that `expression` compares with each other, if any.
pub fn compared_operands(expression: &mut Expr) -> Vec<&mut Expr> {
    match expression {
        Expr::BinaryExpr(BinaryExpr { left, op, right }) if is_comparison(*op) => vec![left.as_mut(), right.as_mut()],
        Expr::Between(Between { expr, low, high, .. }) => vec![expr.as_mut(), low.as_mut(), high.as_mut()],
        Expr::InList(list) => std::iter::once(list.expr.as_mut()).chain(&mut list.list).collect(),
        Expr::Case(Case { expr: Some(base), when_then_expr, .. }) => {
            std::iter::once(base).chain(when_then_expr.iter_mut().map(|(when, _)| when)).map(AsMut::as_mut).collect()
        }
        _ => Vec::new(),
    }
}
