//! Prefap on a `datafusion-distributed` cluster.
//!
//! That engine knows how to distribute DataFusion's own joins. So the coordinator plans
//! with those, and each process swaps Prefap into the part of the plan that it runs.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{JoinType, Result};
use datafusion::config::{ConfigOptions, ExtensionOptions};
use datafusion::execution::SessionStateBuilder;
use datafusion::execution::context::QueryPlanner;
use datafusion::logical_expr::LogicalPlan;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::joins::NestedLoopJoinExec;
use datafusion_distributed::{
    DistributedExt, NetworkBoundaryExt, SessionStateBuilderExt, WorkerPlanRewriteEvent, WorkerPlanRewriteEventResponse,
    WorkerResolver,
};
use tonic::codegen::http::HeaderMap;
use url::Url;

use crate::optimizer::bound_paths::attach_bounds;
use crate::optimizer::rewrite::replace_finished_join;
use crate::optimizer::rule::PrefapRule;
use crate::options::PrefapOptions;
use crate::plan::Plan;

pub fn coordinator(mut builder: SessionStateBuilder, workers: Vec<Url>) -> SessionStateBuilder {
    let rules = &mut builder.physical_optimizers().get_or_insert_default().rules;
    // The workers could not decode a plan that already has Prefap's nodes.
    PrefapRule::uninstall(rules);
    if let Some(selection) = rules.iter().position(|rule| rule.name() == "join_selection") {
        rules.insert(selection + 1, Arc::new(BroadcastableJoins));
    }
    let options = PrefapOptions::of(builder.config().get_or_insert_default().options());
    let mut builder = builder
        .with_distributed_option_extension(options)
        .with_distributed_worker_resolver(FixedWorkers(workers))
        .with_distributed_planner();
    match builder.query_planner().take() {
        Some(distributed) => builder.with_query_planner(Arc::new(CoordinatorPlanner(distributed))),
        None => builder,
    }
}

pub fn worker(mut builder: SessionStateBuilder, headers: &HeaderMap) -> Result<SessionStateBuilder> {
    // The engine's own reader expects setting names without their prefix, which `SHOW` needs.
    let mut options = PrefapOptions::default();
    for (header, value) in headers {
        if let (Some((_, name)), Ok(value)) = (header.as_str().rsplit_once("prefap."), value.to_str()) {
            options.set(name, value)?;
        }
    }
    builder.config().get_or_insert_default().options_mut().extensions.insert(options);
    Ok(builder.with_distributed_worker_plan_rewrite_handler(|event: WorkerPlanRewriteEvent| {
        replace_local_joins(event.plan, event.session_config.options()).map(WorkerPlanRewriteEventResponse::new)
    }))
}

/// Node for node, since the engine matches metrics to nodes by their place in the plan.
fn replace_local_joins(plan: Plan, config: &ConfigOptions) -> Result<Plan> {
    if !PrefapOptions::of(config).enabled {
        return Ok(plan);
    }
    let replace = |node: Plan| match node.is_network_boundary() {
        true => Ok(Transformed::new(node, false, TreeNodeRecursion::Jump)),
        false => {
            let replaced = replace_finished_join(Arc::clone(&node), config)?;
            let is_new = !Arc::ptr_eq(&replaced, &node);
            Ok(Transformed::new_transformed(replaced, is_new))
        }
    };
    attach_bounds(plan.transform_down(replace)?.data, config)
}

/// Puts the side whose rows a join emits on their own on the right, so that the other can be broadcast.
///
/// The engine makes the same swap, but only after the left side has been merged into one
/// partition. If a key is computed on top of that merge, the join then stays on one task.
#[derive(Debug)]
struct BroadcastableJoins;

impl PhysicalOptimizerRule for BroadcastableJoins {
    fn optimize(&self, plan: Plan, config: &ConfigOptions) -> Result<Plan> {
        use JoinType::*;
        let enabled = PrefapOptions::of(config).enabled;
        let swap = |node: Plan| match node.downcast_ref::<NestedLoopJoinExec>() {
            Some(join) if enabled && matches!(join.join_type(), Left | LeftSemi | LeftAnti | LeftMark) => {
                join.swap_inputs().map(Transformed::yes)
            }
            _ => Ok(Transformed::no(node)),
        };
        plan.transform_up(swap).data()
    }

    fn name(&self) -> &str {
        "prefap_broadcastable_joins"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

/// Replaces the joins that the distributed planner leaves on the coordinator.
#[derive(Debug)]
struct CoordinatorPlanner(Arc<dyn QueryPlanner + Send + Sync>);

#[async_trait]
impl QueryPlanner for CoordinatorPlanner {
    async fn create_physical_plan(&self, plan: &LogicalPlan, session: &dyn Session) -> Result<Plan> {
        replace_local_joins(self.0.create_physical_plan(plan, session).await?, session.config_options())
    }
}

struct FixedWorkers(Vec<Url>);

impl WorkerResolver for FixedWorkers {
    fn get_urls(&self) -> Result<Vec<Url>> {
        Ok(self.0.clone())
    }
}
