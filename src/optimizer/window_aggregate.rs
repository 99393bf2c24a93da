//! Moves an aggregate into the window join below it, if each of its groups lies within one window.
//!
//! The join and the aggregate then run as a bounded plan on each closed window. So a window's groups leave as soon as
//! it closes, and the aggregate can be fused with the join, as it is on tables.
//!
//! ```text
//! AggregateExec: mode=FinalPartitioned, gby=[r.w], aggr=[count(*)]
//!   AggregateExec: mode=Partial, gby=[r.w], aggr=[count(*)]
//!     PrefapWindowJoinExec: window=[r.w = s.w], on=[r.price > s.price]
//!       StreamingTableExec: r
//!       StreamingTableExec: s
//!                                │
//!                                ▼
//! PrefapWindowJoinExec: window=[r.w = s.w], on=[r.price > s.price], each=[AggregateExec, PrefapAggregateExec, ..]
//!   StreamingTableExec: r
//!   StreamingTableExec: s
//! ```

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::config::ConfigOptions;
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_expr::{PhysicalExprRef, PhysicalSortExpr};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_optimizer::ensure_requirements::EnsureRequirements;
use datafusion::physical_plan::aggregates::AggregateExec;

use super::measures::partial_of;
use super::unbounded::as_window_join;
use crate::expressions::column_at;
use crate::operators::batches::source::{plan_of, stream_of};
use crate::operators::streams::origin::{origin_of, with_origin};
use crate::operators::windows::per_window::PerWindowAggregate;
use crate::operators::windows::window_join::WindowJoinExec;
use crate::plan::Plan;
use crate::side::Sides;

/// The window join that replaces `plan`, if `plan` is the final stage of such an aggregate. `optimize` applies Prefap's
/// rule to the bounded plan.
pub fn window_aggregate(
    plan: &Plan,
    config: &ConfigOptions,
    optimize: impl Fn(Plan, &ConfigOptions) -> Result<Plan>,
) -> Result<Option<Plan>> {
    let Some(partial) = plan.downcast_ref::<AggregateExec>().and_then(partial_of) else { return Ok(None) };
    let groups = partial.group_expr().expr().iter().map(|(group, _)| origin_of(partial.input(), group));
    let (origins, groups): (Vec<_>, Vec<_>) =
        groups.collect::<Option<Vec<_>>>().unwrap_or_default().into_iter().unzip();
    let Some(&node) = origins.first() else { return Ok(None) };
    let windowed = as_window_join(node)?.unwrap_or_else(|| Arc::clone(node));
    let Some(join) = windowed.downcast_ref::<WindowJoinExec>().filter(|join| !join.has_aggregate()) else {
        return Ok(None);
    };
    let is_group = |expression: PhysicalExprRef| groups.contains(&expression);
    let follows_from_groups = |key: &PhysicalSortExpr| {
        is_group(Arc::clone(&key.expr))
            || collect_columns(&key.expr).into_iter().all(|column| is_group(Arc::new(column)))
    };
    if !join.output_keys().iter().any(follows_from_groups) {
        return Ok(None);
    }

    let leaves = Sides::try_from_fn(|side| plan_of(stream_of(&node.children()[side as usize].schema(), Vec::new())))?;
    let mut one_partition = config.clone();
    one_partition.execution.target_partitions = 1;
    let bounded = optimize(with_origin(plan, node, join.of_one_window(leaves.clone())?)?, &one_partition)?;
    let as_column = |key: &PhysicalSortExpr| {
        let position = groups.iter().position(|group| group.eq(&key.expr))?;
        Some(PhysicalSortExpr::new(column_at(&plan.schema(), position), key.options))
    };
    let keys = join.output_keys().iter().filter_map(as_column).collect();
    let per_window =
        PerWindowAggregate { plan: EnsureRequirements::new().optimize(bounded, &one_partition)?, leaves, keys };
    Ok(Some(Arc::new(join.with_aggregate(Arc::new(per_window)))))
}
