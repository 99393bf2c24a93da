//! Marks a `LATERAL` item as lateral when its outer references are all inside nested subqueries.
//!
//! DataFusion puts a `LATERAL` item under a `Subquery` node only if it finds an outer reference, and it does not look
//! into nested subqueries. In `FROM r, LATERAL (SELECT (SELECT r.k))`, the plan would not say that the item sees `r`.
//!
//! Upstream: none found.

use std::sync::Arc;

use datafusion::common::{Result, Spans};
use datafusion::logical_expr::planner::{PlannedRelation, RelationPlanner, RelationPlannerContext, RelationPlanning};
use datafusion::logical_expr::{LogicalPlan, Subquery};
use datafusion::sql::sqlparser::ast::TableFactor;

use super::outer_references::is_correlated;

/// Plans each `LATERAL` subquery, and adds the `Subquery` node where DataFusion would not.
#[derive(Debug)]
pub struct LateralPlanner;

impl RelationPlanner for LateralPlanner {
    fn plan_relation(
        &self,
        mut relation: TableFactor,
        context: &mut dyn RelationPlannerContext,
    ) -> Result<RelationPlanning> {
        let TableFactor::Derived { lateral: lateral @ true, .. } = &mut relation else {
            return Ok(RelationPlanning::Original(Box::new(relation)));
        };
        // The earlier `FROM` items are already in scope. If the flag stayed set, `context.plan` would recurse here.
        *lateral = false;
        let mut plan = context.plan(relation)?;
        if plan.all_out_ref_exprs().is_empty() && is_correlated(&plan) {
            let subquery = Subquery { subquery: Arc::new(plan), outer_ref_columns: Vec::new(), spans: Spans::new() };
            plan = LogicalPlan::Subquery(subquery);
        }
        Ok(RelationPlanning::Planned(Box::new(PlannedRelation::new(plan, None))))
    }
}
