//! Has `datafusion-distributed` split an optimized physical plan into stages.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Result, internal_err};
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::context::QueryPlanner;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion_distributed::{DistributedExec, SessionStateBuilderExt};

use super::exchanges::{is_shuffle, round_robin};
use super::round_trip::RoundTrip;
use crate::plan::Plan;

/// `plan` as a `DistributedExec`. `None` if no part of it is worth sending to a worker, or if some stage does not
/// survive serialization.
pub async fn in_stages(plan: Plan, session: &dyn Session) -> Result<Option<Plan>> {
    let Some(staged) = in_unchecked_stages(plan, session).await? else { return Ok(None) };
    Ok(RoundTrip::new(session).stages_survive(&staged)?.then_some(staged))
}

/// `plan` as a `DistributedExec` whose stages may not survive serialization. `None` if no part is worth sending.
pub async fn in_unchecked_stages(plan: Plan, session: &dyn Session) -> Result<Option<Plan>> {
    let staged = run_distributed_planner(with_orders_restored(plan)?, session).await?;
    Ok(staged.is::<DistributedExec>().then_some(staged))
}

/// Runs the planner of `datafusion-distributed` on a plan that is physical already.
pub async fn run_distributed_planner(plan: Plan, session: &dyn Session) -> Result<Plan> {
    // That planner is only available as a wrapper around another, so it gets one that returns `plan`.
    let mut builder =
        SessionStateBuilder::new().with_query_planner(Arc::new(FixedPlanner(plan))).with_distributed_planner();
    let Some(planner) = builder.query_planner().take() else {
        return internal_err!("datafusion-distributed has no planner");
    };
    planner.create_physical_plan(&LogicalPlan::default(), session).await
}

/// Replaces each order-preserving hash repartition with a plain one and a sort, since a network shuffle keeps no order.
///
/// ```text
/// RepartitionExec: Hash(g), preserve_order        SortExec: [t], preserve_partitioning
///   input, sorted by t                       =>     RepartitionExec: Hash(g)
///                                                     input, sorted by t
/// ```
fn with_orders_restored(plan: Plan) -> Result<Plan> {
    let sorted = |input: Plan| {
        let Some(order) = input.output_ordering().filter(|_| is_shuffle(&input)).cloned() else {
            return Ok(Transformed::no(input));
        };
        // The new repartition must not claim the order, or a sort on the coordinator would pass its rows through.
        // It claims it whenever its input has a single partition, so such an input is split in two.
        let (rows, partitioning) = (Arc::clone(input.children()[0]), input.output_partitioning().clone());
        let rows = if rows.output_partitioning().partition_count() == 1 { round_robin(rows, 2)? } else { rows };
        let unordered = Arc::new(RepartitionExec::try_new(rows, partitioning)?);
        Ok(Transformed::yes(Arc::new(SortExec::new(order, unordered).with_preserve_partitioning(true)) as Plan))
    };
    let keeps_order = |node: &Plan| !node.is::<RepartitionExec>() || node.output_ordering().is_some();
    plan.transform_up(|node| if keeps_order(&node) { node.map_children(sorted) } else { Ok(Transformed::no(node)) })
        .data()
}

/// A query planner that returns a given plan, whatever it is asked.
#[derive(Debug)]
struct FixedPlanner(Plan);

#[async_trait]
impl QueryPlanner for FixedPlanner {
    async fn create_physical_plan(&self, _: &LogicalPlan, _: &dyn Session) -> Result<Plan> {
        Ok(Arc::clone(&self.0))
    }
}
