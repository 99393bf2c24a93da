//! The rule that swaps Prefap into a physical plan.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::TreeNode;
use datafusion::config::ConfigOptions;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_optimizer::output_requirements::OutputRequirementExec;

use super::bound_paths::attach_bounds;
use super::place::Place;
use super::prompt::make_prompt;
use super::rewrite::rewrite;
use super::row_order::OrderUse;
use crate::compat::lost_orders::restore_lost_orders;
use crate::compat::offset_barrier::WithOffsetBarriers;
use crate::compat::version::{ENFORCEMENT_RULE, JOIN_SELECTION_RULE, SANITY_CHECK_RULE};
use crate::options::PrefapOptions;
use crate::plan::Plan;

/// Replaces joins that have an inequality with [`PrefapJoinExec`].
///
/// ```text
/// NestedLoopJoinExec: filter=a@0 <= b@1      PrefapJoinExec: on=[a@0 <= b@0]
///   DataSourceExec: r                   ──►    DataSourceExec: r
///   DataSourceExec: s                          DataSourceExec: s
/// ```
///
/// [`PrefapRule::new`] is right at any place after DataFusion's `join_selection` rule,
/// the end of the list included. [`PrefapRule::install`] puts it in its best place.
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
/// // In a list of one's own.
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
    /// A rule that keeps each join's partitioning and order, and so needs no rule after it.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds the rule to `rules`, unless it is there: right after `join_selection`, or else at the end.
    ///
    /// After `join_selection` it may also swap a join's sides, spread small inputs over
    /// all cores and join unbounded inputs, since later rules adapt the plan. A second rule
    /// near the end then does what needs the finished plan, and `EnsureRequirements` is
    /// wrapped so that it keeps the rows that an `OFFSET` selects.
    pub fn install(rules: &mut Vec<Arc<dyn PhysicalOptimizerRule + Send + Sync>>) {
        let position = |name: &str| rules.iter().position(|rule| rule.name() == name);
        if position(Self::new().name()).is_some() {
            return;
        }
        let place = position(JOIN_SELECTION_RULE).map_or(rules.len(), |selection| selection + 1);
        let enforcement = position(ENFORCEMENT_RULE).filter(|&enforcement| enforcement >= place);
        if let Some(enforcement) = enforcement {
            let end = position(SANITY_CHECK_RULE).unwrap_or(rules.len());
            rules[enforcement] = Arc::new(WithOffsetBarriers(Arc::clone(&rules[enforcement])));
            rules.insert(end, Arc::new(FinishingRule));
        }
        rules.insert(place, Arc::new(Self { early: enforcement.is_some() }));
    }
}

impl PhysicalOptimizerRule for PrefapRule {
    fn optimize(&self, plan: Plan, config: &ConfigOptions) -> Result<Plan> {
        if !PrefapOptions::of(config).enabled {
            return Ok(plan);
        }
        // DataFusion keeps this node in the plan until it has placed the sorts.
        let place = match self.early {
            true => Place::Early,
            false if plan.exists(|node| Ok(node.is::<OutputRequirementExec>()))? => Place::Midway,
            false => Place::Late,
        };
        let order_use = OrderUse::of_result(&plan, place);
        let plan = rewrite(plan, order_use, place, config)?;
        if self.early { Ok(plan) } else { attach_bounds(plan, config) }
    }

    fn name(&self) -> &str {
        "prefap"
    }

    fn schema_check(&self) -> bool {
        true
    }
}

/// What an installed rule leaves until the plan is finished: the sorts that DataFusion has lost, the hash joins whose
/// order matters, the bounds, and the buffering that would hold back results on streams.
#[derive(Debug)]
struct FinishingRule;

impl PhysicalOptimizerRule for FinishingRule {
    fn optimize(&self, plan: Plan, config: &ConfigOptions) -> Result<Plan> {
        let plan = if PrefapOptions::of(config).enabled { restore_lost_orders(plan)? } else { plan };
        make_prompt(PrefapRule::new().optimize(plan, config)?)
    }

    fn name(&self) -> &str {
        "prefap_streams"
    }

    fn schema_check(&self) -> bool {
        true
    }
}
