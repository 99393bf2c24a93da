//! Makes the result of an uncorrelated scalar subquery nullable.
//!
//! A scalar subquery is NULL if it has no row. DataFusion takes the nullability from the subquery's column, and so
//! would drop the `coalesce` in `coalesce((SELECT 1 WHERE false), 2)`.
//!
//! Upstream: <https://github.com/apache/datafusion/issues/24513>.

use datafusion::common::Result;
use datafusion::common::tree_node::Transformed;
use datafusion::logical_expr::LogicalPlan;

use super::identity_casts::with_identity_casts;

/// The `plan` of a scalar subquery with a nullable column. An aggregate without `GROUP BY` always has a row, and stays
/// as it is.
pub fn with_nullable_result(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let has_one_row = matches!(plan.inputs()[..], [LogicalPlan::Aggregate(input)] if input.group_expr.is_empty());
    if plan.schema().fields().iter().all(|field| field.is_nullable())
        || (has_one_row && matches!(plan, LogicalPlan::Projection(_)))
    {
        return Ok(Transformed::no(plan));
    }
    with_identity_casts(plan, |_| true).map(Transformed::yes)
}
