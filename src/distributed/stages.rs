//! Has the engine cut a finished plan into stages.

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

use super::exchanges::{deal, is_shuffle};
use super::round_trip::RoundTrip;
use crate::plan::Plan;

/// `None` if no part of it is worth sending to a worker, or some stage does not survive being sent.
pub async fn in_stages(plan: Plan, session: &dyn Session) -> Result<Option<Plan>> {
    let Some(staged) = in_unchecked_stages(plan, session).await? else { return Ok(None) };
    Ok(RoundTrip::new(session).stages_survive(&staged)?.then_some(staged))
}

/// A `DistributedExec`, or `None` if no part of the plan is worth sending to a worker.
pub async fn in_unchecked_stages(plan: Plan, session: &dyn Session) -> Result<Option<Plan>> {
    let staged = planned_by_engine(with_orders_restored(plan)?, session).await?;
    Ok(staged.is::<DistributedExec>().then_some(staged))
}

pub async fn planned_by_engine(plan: Plan, session: &dyn Session) -> Result<Plan> {
    // The engine's planner can only be had as a wrapper around another.
    let mut builder = SessionStateBuilder::new().with_query_planner(Arc::new(Planned(plan))).with_distributed_planner();
    let Some(engine) = builder.query_planner().take() else { return internal_err!("the engine has no planner") };
    engine.create_physical_plan(&LogicalPlan::default(), session).await
}

/// A shuffle between tasks keeps no order, so a sort follows each one that had it.
fn with_orders_restored(plan: Plan) -> Result<Plan> {
    let sorted = |input: Plan| {
        let Some(order) = input.output_ordering().filter(|_| is_shuffle(&input)).cloned() else {
            return Ok(Transformed::no(input));
        };
        // The shuffle must not claim the order, or a sort on the coordinator would pass its rows through.
        // It does whenever it has a single input partition.
        let (rows, partitioning) = (Arc::clone(input.children()[0]), input.output_partitioning().clone());
        let rows = if rows.output_partitioning().partition_count() == 1 { deal(rows, 2)? } else { rows };
        let unordered = Arc::new(RepartitionExec::try_new(rows, partitioning)?);
        Ok(Transformed::yes(Arc::new(SortExec::new(order, unordered).with_preserve_partitioning(true)) as Plan))
    };
    let keeps_order = |node: &Plan| !node.is::<RepartitionExec>() || node.output_ordering().is_some();
    plan.transform_up(|node| if keeps_order(&node) { node.map_children(sorted) } else { Ok(Transformed::no(node)) })
        .data()
}

#[derive(Debug)]
struct Planned(Plan);

#[async_trait]
impl QueryPlanner for Planned {
    async fn create_physical_plan(&self, _: &LogicalPlan, _: &dyn Session) -> Result<Plan> {
        Ok(Arc::clone(&self.0))
    }
}
