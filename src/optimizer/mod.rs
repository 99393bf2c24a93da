//! The rule that swaps Prefap into a physical plan.

mod chain;
mod difference;
mod eligibility;
mod fusion;
mod placement;
mod streams;

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::joins::HashJoinExec;
use datafusion::physical_plan::projection::ProjectionExec;

pub(crate) use self::streams::PromptStreams;
use crate::operators::join::PrefapJoinExec;
use crate::options::PrefapOptions;

pub(crate) type Plan = Arc<dyn ExecutionPlan>;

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
    /// all cores, replace hash joins that keep an order and join unbounded inputs, since later
    /// rules adapt the plan. A second rule near the end then keeps results on streams prompt.
    pub fn install(rules: &mut Vec<Arc<dyn PhysicalOptimizerRule + Send + Sync>>) {
        let position = |name: &str| rules.iter().position(|rule| rule.name() == name);
        if position(Self::new().name()).is_some() {
            return;
        }
        let place = position("join_selection").map_or(rules.len(), |selection| selection + 1);
        let early = position("EnsureRequirements").is_some_and(|enforcement| enforcement >= place);
        if early {
            rules.insert(position("SanityCheckPlan").unwrap_or(rules.len()), Arc::new(PromptStreams));
        }
        rules.insert(place, Arc::new(Self { early }));
    }

    #[cfg(feature = "distributed")]
    pub(crate) fn uninstall(rules: &mut Vec<Arc<dyn PhysicalOptimizerRule + Send + Sync>>) {
        rules.retain(|rule| ![Self::new().name(), PromptStreams.name()].contains(&rule.name()));
    }

    /// Replaces this one node, if it is a join that Prefap can do.
    pub(crate) fn replace_join(&self, plan: Plan, config: &ConfigOptions) -> Result<Transformed<Plan>> {
        if self.early
            && let Some(join) = streams::window_join(&plan)?
        {
            return Ok(Transformed::yes(join));
        }
        if self.early
            && let Some(swapped) = placement::swap_sides(&plan, config)?
        {
            // A projection on top puts the columns back in their order.
            let replaced = match swapped.is::<ProjectionExec>() {
                true => swapped.map_children(|join| self.replace_join(join, config)),
                false => self.replace_join(swapped, config),
            };
            return replaced.data().map(Transformed::yes);
        }
        let Some((stock, condition)) = eligibility::examine(&plan, self.early, config)? else {
            return Ok(Transformed::no(plan));
        };
        if let Some(published) = eligibility::published(&stock, &condition, self.early, config) {
            let join = PrefapJoinExec::new(stock, condition, plan.fetch(), None);
            return Ok(Transformed::yes(Arc::new(join.with_published(published))));
        }
        let (stock, window_limit) = match self.early {
            true => placement::spread_right(stock, config)?,
            false => (stock, usize::MAX),
        };
        let key_filter = plan.downcast_ref::<HashJoinExec>().and_then(eligibility::dynamic_filter);
        let join = PrefapJoinExec::new(stock, condition, plan.fetch(), key_filter.as_ref());
        Ok(Transformed::yes(Arc::new(chain::link(join.with_window_limit(window_limit))?)))
    }
}

impl PhysicalOptimizerRule for PrefapRule {
    fn optimize(&self, plan: Plan, config: &ConfigOptions) -> Result<Plan> {
        let options = PrefapOptions::of(config);
        if !options.enabled {
            return Ok(plan);
        }
        let rewrite = |plan: Plan| match options.fuse_aggregates.then(|| fusion::fuse(&plan, self.early)).transpose()? {
            Some(Some(fused)) => Ok(Transformed::yes(fused)),
            _ => self.replace_join(plan, config),
        };
        plan.transform_up(rewrite).data()
    }

    fn name(&self) -> &str {
        "prefap"
    }

    fn schema_check(&self) -> bool {
        true
    }
}
