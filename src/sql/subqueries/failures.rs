//! Tells which expressions can fail on a row, and so must not run on rows that the query as written never reaches.

use datafusion::common::ExprSchema;
use datafusion::common::tree_node::TreeNode;
use datafusion::logical_expr::{BinaryExpr, Cast, Expr, ExprSchemable, Operator};

use crate::algorithm::encode::types::value_type;
use crate::fallibility::{call_may_fail, cast_may_fail};
use crate::functions::require::require_udf;

/// Whether `expression` divides integers or decimals by a non-constant, parses a string, or checks the cardinality of a
/// scalar subquery.
///
/// These are the failures that queries guard against. Overflows are not among them.
pub fn may_fail(expression: &Expr, schema: &dyn ExprSchema) -> bool {
    let fails = |part: &Expr| {
        Ok(match part {
            Expr::BinaryExpr(BinaryExpr { op: Operator::Divide | Operator::Modulo, right, .. }) => {
                (right.any_column_refs() || right.contains_outer()) && !part.get_type(schema)?.is_floating()
            }
            Expr::Cast(Cast { expr, .. }) if expr.any_column_refs() || expr.contains_outer() => {
                value_type(&expr.get_type(schema)?).is_string() && !value_type(&part.get_type(schema)?).is_string()
            }
            _ => false,
        })
    };
    has_cardinality_check(expression) || expression.exists(fails).unwrap_or(true)
}

/// Whether `expression` has a cast or a call that may reject the values of the outer row, and that reads nothing else.
pub fn may_reject_outer_row(expression: &Expr, schema: &dyn ExprSchema) -> bool {
    may_reject(expression, schema, |part| part.contains_outer() && !part.any_column_refs())
}

/// Whether a cast or a call in `expression` that `reads_row` may reject that row's values.
pub fn may_reject(expression: &Expr, schema: &dyn ExprSchema, reads_row: fn(&Expr) -> bool) -> bool {
    let is_text = |operand: &Expr| {
        reads_row(operand) && operand.get_type(schema).is_ok_and(|data_type| value_type(&data_type).is_string())
    };
    let rejects = |part: &Expr| {
        Ok(match part {
            _ if !reads_row(part) => false,
            Expr::Cast(Cast { expr, .. }) => cast_may_fail(&expr.get_type(schema)?, &part.get_type(schema)?),
            Expr::ScalarFunction(call) => {
                call_may_fail(&call.func, call.args.iter().any(is_text), &part.get_type(schema)?)
            }
            _ => false,
        })
    };
    expression.exists(rejects).unwrap_or(true)
}

/// Whether `expression` has a `prefap_require`, such as the one that fails if a scalar subquery has two rows.
pub fn has_cardinality_check(expression: &Expr) -> bool {
    let is_check = |part: &Expr| Ok(matches!(part, Expr::ScalarFunction(call) if call.func == require_udf()));
    expression.exists(is_check).unwrap_or(true)
}
