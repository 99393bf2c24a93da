//! Walks a physical plan, and tries each rewrite on each node.
//!
//! Group joins are tried on the way down, as they match a whole subtree with DataFusion's own join at
//! its bottom. The other rewrites run on the way up, when the joins below a node have been replaced.
//!
//! The basic rewrite, [`replace_join`], puts one node in the place of another:
//!
//! ```text
//! HashJoinExec: on=[(k, k)], filter=a <= b         PrefapJoinExec: on=[k = k, a <= b]
//!   r                                        ──►     r
//!   s                                                s
//! ```
//!
//! A nested-loop join that has to stay is annotated with the reason, for `EXPLAIN`:
//!
//! ```text
//! NestedLoopJoinExec: filter=a * b % 7 = 1, quadratic=[min and max say nothing about a * b % 7]
//! ```

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::config::ConfigOptions;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_optimizer::combine_partial_final_agg::CombinePartialFinalAggregate;
use datafusion::physical_optimizer::ensure_requirements::EnsureRequirements;
use datafusion::physical_optimizer::projection_pushdown::ProjectionPushdown;
use datafusion::physical_optimizer::update_aggr_exprs::OptimizeAggregateOrder;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::projection::ProjectionExec;

use super::anti::as_anti_join;
use super::eligibility::{condition_of, published_algorithm, replaceable_join};
use super::fuse::{fuse, spills_well};
use super::group_join::aggregate_rewrite::with_group_aggregates;
use super::inputs::{spread_probe_side, swap_sides};
use super::merges::without_kept_order;
use super::place::Place;
use super::row_order::OrderUse;
use super::top_k_per_group::{with_extreme_score, with_top_k};
use super::unbounded::{stream_join, with_shared_table};
use super::window_aggregate::window_aggregate;
use super::window_extremes::with_window_extreme;
use crate::compat::repeated_names::with_distinct_names;
use crate::compat::stolen_files::with_files_in_order;
use crate::condition::analysis::why_quadratic;
use crate::operators::join::exec::PrefapJoinExec;
use crate::operators::join::plan::kept_order::KeptOrder;
use crate::operators::join::plan::spec::JoinSpec;
use crate::operators::join::plan::stock::StockJoin;
use crate::operators::quadratic::QuadraticJoin;
use crate::options::PrefapOptions;
use crate::plan::Plan;

/// Rewrites `plan` and every node below it. `order_use` says how the nodes above depend on its row order.
pub fn rewrite(plan: Plan, order_use: OrderUse, place: Place, config: &ConfigOptions) -> Result<Plan> {
    let replaced = if place == Place::Early { as_group_join(&plan, config)? } else { None };
    rewrite_bottom_up(replaced.unwrap_or(plan), order_use, place, config)
}

fn as_group_join(plan: &Plan, config: &ConfigOptions) -> Result<Option<Plan>> {
    if let Some(top_k) = with_top_k(plan, config)? {
        return Ok(Some(top_k));
    }
    if let Some(extremes) = with_window_extreme(plan, config)? {
        return Ok(Some(extremes));
    }
    let aggregated = with_group_aggregates(plan, config, replan)?;
    if aggregated.as_ref().is_some_and(skips_pairs) {
        return Ok(aggregated);
    }
    let Some(searched) = with_extreme_score(plan, config)? else { return Ok(aggregated) };
    // A shortcut costs the same on any data, so one in the partial aggregate is better than a search too.
    let partial = with_group_aggregates(plan.children()[0], config, replan)?;
    Ok(if partial.as_ref().is_some_and(skips_pairs) { aggregated } else { Some(searched) })
}

/// Whether a group join has a shortcut for each of its aggregates.
fn skips_pairs(join: &Plan) -> bool {
    let aggregates = PrefapJoinExec::spec_of(join).and_then(|spec| spec.mode.group()?.aggregates());
    aggregates.is_none_or(|plan| !plan.shortcuts.reads_slices())
}

/// Finishes the plan that a group join runs in its place, if its inputs turn out not to suit it.
pub fn replan(plan: Plan, config: &ConfigOptions) -> Result<Plan> {
    let plan = rewrite_bottom_up(plan, OrderUse::Ignored, Place::Early, config)?;
    let rules: [&dyn PhysicalOptimizerRule; 4] = [
        &EnsureRequirements::new(),
        &CombinePartialFinalAggregate::new(),
        &OptimizeAggregateOrder::new(),
        &ProjectionPushdown::new(),
    ];
    rules.into_iter().try_fold(plan, |plan, rule| rule.optimize(plan, config))
}

/// Rewrites the inputs of `plan`, and then tries the rewrites that need those to be done.
fn rewrite_bottom_up(plan: Plan, order_use: OrderUse, place: Place, config: &ConfigOptions) -> Result<Plan> {
    let inputs = plan.children().into_iter().enumerate();
    let inputs = inputs
        .map(|(position, input)| rewrite(Arc::clone(input), order_use.of_input(&plan, position, place), place, config));
    let inputs = inputs.collect::<Result<_>>()?;
    let plan = replace_children_if_necessary(plan, inputs)?;
    let finished = match (place, order_use) {
        (Place::Late, OrderUse::Ignored) => without_kept_order(&plan)?,
        (Place::Late, _) => with_files_in_order(&plan),
        _ => None,
    };
    let plan = finished.unwrap_or(plan);
    let plan = as_anti_join(&plan)?.unwrap_or(plan);
    if place == Place::Early
        && let Some(filter) = with_distinct_names(&plan)?
    {
        return Ok(filter);
    }
    let rewrite_bounded = |plan, config: &ConfigOptions| rewrite(plan, OrderUse::Ignored, place, config);
    if place == Place::Early
        && let Some(totals) = window_aggregate(&plan, config, rewrite_bounded)?
    {
        return Ok(totals);
    }

    // A hash join that was left in place to keep its order may still be replaced in order to fuse it. That drops the
    // order that the aggregate asked for, and the final aggregate then holds all groups, so their state must be small.
    let join_to_fuse = |join: &Plan| match place {
        Place::Early if spills_well(&plan) => replace_join(Arc::clone(join), OrderUse::Ignored, place, config),
        _ => Ok(Arc::clone(join)),
    };
    if PrefapOptions::of(config).fuse_aggregates
        && let Some(fused) = fuse(&plan, place == Place::Early, join_to_fuse)?
    {
        return Ok(fused);
    }
    replace_join(plan, order_use, place, config)
}

/// Replaces the root of a fully optimized plan, if it is a join that Prefap can run. Its inputs are not visited.
#[cfg(feature = "distributed")]
pub fn replace_finished_join(plan: Plan, config: &ConfigOptions) -> Result<Plan> {
    let order_use = OrderUse::of_result(&plan, Place::Late);
    replace_join(plan, order_use, Place::Late, config)
}

/// Returns Prefap's operator for `plan` if that is an eligible join, and otherwise DataFusion's node.
fn replace_join(plan: Plan, order_use: OrderUse, place: Place, config: &ConfigOptions) -> Result<Plan> {
    let early = place == Place::Early;
    if early && let Some(join) = stream_join(&plan)? {
        return Ok(join);
    }
    if early && let Some(swapped) = swap_sides(&plan, config)? {
        if !swapped.is::<ProjectionExec>() {
            return replace_join(swapped, order_use, place, config);
        }
        // The swapped join is under a projection that restores the original column order.
        let join = replace_join(Arc::clone(swapped.children()[0]), order_use, place, config)?;
        return replace_children_if_necessary(swapped, vec![join]);
    }
    let plan = if early { with_shared_table(plan)? } else { plan };
    let Some(stock) = replaceable_join(&plan, config) else { return Ok(plan) };
    let kept_order = order_use.kept_by(&plan, &stock, place);
    if kept_order != KeptOrder::None && place != Place::Late {
        // DataFusion pushes sorts through its own hash join only, so that has to stay until they are placed.
        return Ok(plan);
    }
    let Some(condition) = condition_of(&plan, &stock, kept_order)? else {
        let filter = stock.filter().filter(|_| place == Place::Late && matches!(stock, StockJoin::NestedLoop(_)));
        return Ok(match filter.and_then(|filter| why_quadratic(filter, &plan)) {
            Some(reason) => Arc::new(QuadraticJoin { join: plan, reason }),
            None => plan,
        });
    };
    let stock = stock.without_fetch()?;
    let (published, condition) = match published_algorithm(&stock, &condition, early, config) {
        Some((published, condition)) => (Some(published), condition),
        None => (None, condition),
    };
    let searches_tree = condition.common.inequalities.is_empty() && condition.common.evaluator.is_some();
    let (stock, chunk_limit) = if early && published.is_none() {
        spread_probe_side(stock, searches_tree, config)?
    } else {
        (stock, usize::MAX)
    };
    let spec = JoinSpec { fetch: plan.fetch(), kept_order, chunk_limit, published, ..JoinSpec::new(stock, condition) };
    Ok(Arc::new(PrefapJoinExec::new(spec)))
}
