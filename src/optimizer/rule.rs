//! The public optimizer rule, and how it is installed among DataFusion's rules.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::TreeNode;
use datafusion::config::ConfigOptions;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_optimizer::output_requirements::OutputRequirementExec;

use super::dynamic_filter_pushdown::push_down_dynamic_filters;
use super::eligibility::is_on_cluster;
use super::join_order::reordering::WithJoinOrder;
use super::merges::{merge_declared_orders, merge_row_groups, settle_merges};
use super::place::Place;
use super::rewrite::rewrite;
use super::row_order::OrderUse;
use super::self_joins::share_scans;
use super::stream_latency::remove_stream_buffering;
use crate::compat::lost_orders::restore_lost_orders;
use crate::compat::offset_barrier::WithOffsetBarriers;
use crate::compat::version::{ENFORCEMENT_RULE, JOIN_SELECTION_RULE, SANITY_CHECK_RULE};
use crate::options::PrefapOptions;
use crate::plan::Plan;

/// A physical optimizer rule that replaces joins on an inequality with [`PrefapJoinExec`](crate::PrefapJoinExec).
///
/// It takes nested-loop joins, and hash joins that have an inequality in their filter. For `r JOIN s ON a <= b`:
///
/// ```text
/// NestedLoopJoinExec: filter=a@0 <= b@1      PrefapJoinExec: on=[a@0 <= b@0]
///   DataSourceExec: r                   ──►    DataSourceExec: r
///   DataSourceExec: s                          DataSourceExec: s
/// ```
///
/// Where it can, it also computes a partial aggregate inside the join, and pushes the build side's min and max down
/// the probe side as dynamic filters. Other joins stay as they are. With the setting
/// `prefap.enabled = false`, the rule changes nothing.
///
/// There are two ways to add it. [`PrefapRule::new`] is correct anywhere after DataFusion's `join_selection` rule,
/// including the end of the list. [`PrefapRule::install`] chooses the position itself, which allows more rewrites.
///
/// ```
/// use std::sync::Arc;
/// use datafusion::execution::SessionStateBuilder;
/// use datafusion::physical_optimizer::optimizer::PhysicalOptimizer;
/// use datafusion_prefap::PrefapRule;
///
/// // Appended, as most engines add rules.
/// let state = SessionStateBuilder::new().with_physical_optimizer_rule(Arc::new(PrefapRule::new())).build();
/// assert_eq!(state.physical_optimizers().last().unwrap().name(), "prefap");
///
/// // Installed in a list of rules that you manage.
/// let mut rules = PhysicalOptimizer::new().rules;
/// PrefapRule::install(&mut rules);
/// assert!(rules.windows(2).any(|pair| pair[0].name() == "join_selection" && pair[1].name() == "prefap"));
/// ```
#[derive(Debug, Default, Clone)]
pub struct PrefapRule {
    /// Whether the rules that enforce distribution and ordering are still to come.
    early: bool,
}

impl PrefapRule {
    /// Creates a rule that preserves each join's partitioning and order, so that no other rule has to run after it.
    pub fn new() -> Self {
        Self::default()
    }

    /// Inserts the rule into `rules`, right after `join_selection`, or at the end if that is missing.
    ///
    /// Does nothing if `rules` already has a `PrefapRule`.
    ///
    /// If `EnsureRequirements` comes later in the list, it will fit repartitions and sorts to the new nodes. The rule
    /// then also
    ///
    /// - swaps a join's sides, and spreads a small probe side over all cores;
    /// - makes a group join of the aggregates or the top k of each row's matches;
    /// - merges inputs that have a declared order;
    /// - joins two unbounded inputs.
    ///
    /// In that case the list changes in three more ways. The rule `prefap_streams` is inserted before
    /// `SanityCheckPlan`, for the rewrites that need the finished plan. `join_selection` is wrapped, to reorder inner
    /// joins that involve an inequality first. And `EnsureRequirements` is wrapped, to keep it from changing which rows
    /// an `OFFSET` skips.
    pub fn install(rules: &mut Vec<Arc<dyn PhysicalOptimizerRule + Send + Sync>>) {
        let position = |name: &str| rules.iter().position(|rule| rule.name() == name);
        if position(Self::new().name()).is_some() {
            return;
        }
        let selection = position(JOIN_SELECTION_RULE);
        let place = selection.map_or(rules.len(), |selection| selection + 1);
        let enforcement = position(ENFORCEMENT_RULE).filter(|&enforcement| enforcement >= place);
        if let Some(enforcement) = enforcement {
            let end = position(SANITY_CHECK_RULE).unwrap_or(rules.len());
            rules[enforcement] = Arc::new(WithOffsetBarriers(Arc::clone(&rules[enforcement])));
            rules.insert(end, Arc::new(FinishingRule));
        }
        rules.insert(place, Arc::new(Self { early: enforcement.is_some() }));
        if let Some(selection) = selection.filter(|_| enforcement.is_some()) {
            rules[selection] = Arc::new(WithJoinOrder(Arc::clone(&rules[selection])));
        }
    }
}

impl PhysicalOptimizerRule for PrefapRule {
    fn optimize(&self, plan: Plan, config: &ConfigOptions) -> Result<Plan> {
        if !PrefapOptions::of(config).enabled {
            return Ok(plan);
        }
        // DataFusion keeps an `OutputRequirementExec` in the plan until it has placed the sorts.
        let place = match self.early {
            true => Place::Early,
            false if plan.exists(|node| Ok(node.is::<OutputRequirementExec>()))? => Place::Midway,
            false => Place::Late,
        };
        let order_use = OrderUse::of_result(&plan, place);
        let plan = rewrite(plan, order_use, place, config)?;
        if self.early {
            return merge_declared_orders(plan, None, config);
        }
        let plan = push_down_dynamic_filters(plan, config)?;
        if place == Place::Late && !is_on_cluster(config) {
            share_scans(merge_row_groups(plan, false)?)
        } else {
            Ok(plan)
        }
    }

    fn name(&self) -> &str {
        "prefap"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

/// The last rule that [`PrefapRule::install`] adds, for the rewrites that need the finished plan.
///
/// It restores the sorts that DataFusion has lost, replaces the hash joins whose order matters, pushes down dynamic
/// filters, and removes the buffering that would hold back results on unbounded inputs.
#[derive(Debug)]
struct FinishingRule;

impl PhysicalOptimizerRule for FinishingRule {
    fn optimize(&self, plan: Plan, config: &ConfigOptions) -> Result<Plan> {
        let plan =
            if PrefapOptions::of(config).enabled { restore_lost_orders(settle_merges(plan, false)?)? } else { plan };
        remove_stream_buffering(PrefapRule::new().optimize(plan, config)?, PrefapOptions::of(config).enabled)
    }

    fn name(&self) -> &str {
        "prefap_streams"
    }

    fn schema_check(&self) -> bool {
        true
    }
}
