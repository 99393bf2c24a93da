//! Tells which expressions can fail on a row, and so must not run on rows that the query as written never reaches.

use datafusion::common::ExprSchema;
use datafusion::common::tree_node::TreeNode;
use datafusion::logical_expr::{BinaryExpr, Cast, Expr, ExprSchemable, Operator};

use crate::algorithm::encode::types::value_type;
use crate::functions::require::require_udf;

/// Whether `expression` divides integers or decimals by a non-constant, parses a string, or checks the cardinality of a
/// scalar subquery.
///
/// These are the failures that queries guard against. Overflows are not among them.
pub fn may_fail(expression: &Expr, schema: &dyn ExprSchema) -> bool {
    let fails = |part: &Expr| {
        Ok(match part {
            Expr::BinaryExpr(BinaryExpr { op: Operator::Divide | Operator::Modulo, right, .. }) => {
                right.any_column_refs() && !part.get_type(schema)?.is_floating()
            }
            Expr::Cast(Cast { expr, .. }) => {
                value_type(&expr.get_type(schema)?).is_string() && !value_type(&part.get_type(schema)?).is_string()
            }
            _ => false,
        })
    };
    has_cardinality_check(expression) || expression.exists(fails).unwrap_or(true)
}

/// Whether `expression` has a `prefap_require`, such as the one that fails if a scalar subquery has two rows.
pub fn has_cardinality_check(expression: &Expr) -> bool {
    let is_check = |part: &Expr| Ok(matches!(part, Expr::ScalarFunction(call) if call.func == require_udf()));
    expression.exists(is_check).unwrap_or(true)
}
