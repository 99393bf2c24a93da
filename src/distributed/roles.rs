//! Sets a session up as the coordinator or as a worker.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::execution::SessionStateBuilder;
use datafusion_distributed::{
    DistributedExt, SessionStateBuilderExt, WorkerPlanRewriteEvent, WorkerPlanRewriteEventResponse,
};
use tonic::codegen::http::HeaderMap;
use url::Url;

use super::channels::{FixedWorkers, with_monitored_channels};
use super::codec::PrefapCodec;
use super::own_functions::with_own_functions;
use super::planner::CoordinatorPlanner;
use super::settings::apply_settings;
use super::tasks::{assign_files, place_tasks, task_count};
use crate::optimizer::dynamic_filter_pushdown::push_down_dynamic_filters;
use crate::optimizer::rewrite::replace_finished_join;
use crate::options::PrefapOptions;
use crate::plan::Plan;

/// Makes the session distribute its queries over `workers`. `builder` must have Prefap's rules already.
pub fn coordinator(mut builder: SessionStateBuilder, workers: Vec<Url>) -> SessionStateBuilder {
    let options = PrefapOptions::of(builder.config().get_or_insert_default().options());
    let planner = CoordinatorPlanner::new(builder.query_planner().take());
    with_monitored_channels(with_own_functions(builder))
        .with_distributed_option_extension(options)
        .with_distributed_worker_resolver(FixedWorkers(workers))
        .with_distributed_user_codec(PrefapCodec)
        .with_distributed_desired_task_count_handler(task_count)
        .with_distributed_scale_up_leaf_node_handler(assign_files)
        .with_distributed_route_tasks_handler(place_tasks)
        // This is called for its settings and handlers. The next line replaces its planner.
        .with_distributed_planner()
        .with_query_planner(Arc::new(planner))
}

/// Prepares a worker's session for one query, with the coordinator's settings from the request's `headers`.
pub fn worker(mut builder: SessionStateBuilder, headers: &HeaderMap) -> Result<SessionStateBuilder> {
    apply_settings(headers, builder.config().get_or_insert_default().options_mut())?;
    let finish = |event: WorkerPlanRewriteEvent| {
        #[cfg(feature = "cloud")]
        super::store_headers::expect_listed_files(&event.plan, event.session_config)?;
        finish_task(event.plan, event.session_config.options()).map(WorkerPlanRewriteEventResponse::new)
    };
    let builder = with_monitored_channels(with_own_functions(builder));
    #[cfg(feature = "cloud")]
    let builder = super::store_headers::with_connections(builder, headers)?;
    Ok(builder.with_distributed_user_codec(PrefapCodec).with_distributed_worker_plan_rewrite_handler(finish))
}

/// Completes a decoded task: adds the joins' dynamic filters, which are not serialized, and replaces DataFusion's own
/// joins if the coordinator has no Prefap.
///
/// Nodes are replaced one for one, since `datafusion-distributed` matches metrics to nodes by their place in the plan.
fn finish_task(plan: Plan, config: &ConfigOptions) -> Result<Plan> {
    if !PrefapOptions::of(config).enabled {
        return Ok(plan);
    }
    let replace = |node: Plan| {
        let replaced = replace_finished_join(Arc::clone(&node), config)?;
        let is_new = !Arc::ptr_eq(&replaced, &node);
        Ok(Transformed::new_transformed(replaced, is_new))
    };
    push_down_dynamic_filters(plan.transform_down(replace)?.data, config)
}
