//! Refuses an `UPDATE` or a `DELETE` that has a subquery.
//!
//! DataFusion hands the table only the filters that it finds in the optimized plan. A subquery has become a join by
//! then, so `DELETE FROM t WHERE EXISTS (…)` would delete every row.
//!
//! Upstream: <https://github.com/apache/datafusion/issues/24654>.

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, not_impl_err};
use datafusion::logical_expr::{DmlStatement, LogicalPlan, WriteOp};

/// Fails if `plan`, which must not be optimized yet, has an `UPDATE` or a `DELETE` with a subquery.
pub fn reject_dml_subqueries(plan: &LogicalPlan) -> Result<()> {
    let refuse =
        |_: &LogicalPlan| not_impl_err!("a subquery in UPDATE or DELETE; use CREATE OR REPLACE TABLE … AS SELECT");
    let check = |node: &LogicalPlan| match node {
        LogicalPlan::Dml(DmlStatement { op: WriteOp::Update | WriteOp::Delete, input, .. }) => {
            input.apply(|below| below.apply_subqueries(refuse))
        }
        _ => Ok(TreeNodeRecursion::Continue),
    };
    plan.apply(check).map(drop)
}
