//! Registers the logical rules and planners in their places among DataFusion's.
//!
//! ```text
//! analyzer     prefap_duration_frames, …, type_coercion, …, prefap_subqueries
//! optimizer    prefap_subqueries, …, push_down_filter, prefap_row_filters, …, prefap_sort_keys
//! ```
//!
//! `prefap_subqueries` turns correlated subqueries into joins. `prefap_row_filters` is [`OuterRowFilterPushdown`],
//! which moves a filter on the outer query's columns below those joins. It is left out if `push_down_filter` is.
//! The others are workarounds: [`DurationFrames`] and [`ComputeSortKeys`].

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::config::ConfigOptions;
use datafusion::execution::SessionStateBuilder;
use datafusion::logical_expr::{LogicalPlan, Statement};
use datafusion::optimizer::analyzer::type_coercion::TypeCoercion;
use datafusion::optimizer::{AnalyzerRule, OptimizerConfig, OptimizerRule};

use super::eager_aggregation::with_eager_aggregates;
use super::row_filters::OuterRowFilterPushdown;
use super::subqueries::decorrelation::decorrelate_subqueries;
use super::subqueries::decorrelation::modifies_rows;
use super::subqueries::join_conditions::with_subqueries_before_joins;
use super::subqueries::outer_aggregates::OuterAggregatePlanner;
use crate::compat::computed_sort_keys::ComputeSortKeys;
use crate::compat::duration_frames::DurationFrames;
use crate::compat::lateral_planner::LateralPlanner;
use crate::functions::require::require_udf;
use crate::options::PrefapOptions;

/// Adds the rules and planners, unless `builder` already has them.
pub fn install_logical_rules(builder: &mut SessionStateBuilder) {
    // Decorrelation is the analyzer's last rule. Right after it, DataFusion rejects the subqueries that it cannot plan.
    let rules = &mut builder.analyzer().get_or_insert_default().rules;
    if rules.iter().all(|rule| rule.name() != NAME) {
        rules.insert(0, Arc::new(DurationFrames));
        rules.push(Arc::new(DecorrelateSubqueries));
        builder.relation_planners().get_or_insert_default().push(Arc::new(LateralPlanner));
        builder.expr_planners().get_or_insert_default().push(Arc::new(OuterAggregatePlanner));
        // Decorrelated plans call this function to raise errors, such as that a scalar subquery has two rows.
        builder.scalar_functions().get_or_insert_default().push(require_udf());
    }
    let rules = &mut builder.optimizer().get_or_insert_default().rules;
    if rules.iter().all(|rule| rule.name() != NAME) {
        if let Some(position) = rules.iter().position(|rule| rule.name() == "push_down_filter") {
            rules.insert(position + 1, Arc::new(OuterRowFilterPushdown));
        }
        rules.insert(0, Arc::new(DecorrelateSubqueries));
        rules.push(Arc::new(ComputeSortKeys));
    }
}

/// Rewrites the subqueries of a `PREPARE` statement, which DataFusion checks and optimizes without the analyzer.
pub fn decorrelate_prepared(plan: LogicalPlan, config: &ConfigOptions) -> Result<LogicalPlan> {
    match plan {
        LogicalPlan::Statement(Statement::Prepare(_)) => plan.map_children(|query| decorrelate(query, config)).data(),
        other => Ok(other),
    }
}

const NAME: &str = "prefap_subqueries";

/// Decorrelates subqueries. It is also the optimizer's first rule, for plans that have not been through the analyzer.
#[derive(Debug)]
struct DecorrelateSubqueries;

fn decorrelate(plan: LogicalPlan, config: &ConfigOptions) -> Result<Transformed<LogicalPlan>> {
    if PrefapOptions::of(config).enabled { decorrelate_subqueries(plan, config) } else { Ok(Transformed::no(plan)) }
}

impl AnalyzerRule for DecorrelateSubqueries {
    fn name(&self) -> &str {
        NAME
    }

    fn analyze(&self, plan: LogicalPlan, config: &ConfigOptions) -> Result<LogicalPlan> {
        let options = PrefapOptions::of(config);
        if !options.enabled || modifies_rows(&plan) {
            return Ok(plan);
        }
        let plan = if options.fuse_aggregates { with_eager_aggregates(plan, config)? } else { Transformed::no(plan) };
        let plan =
            plan.transform_data(with_subqueries_before_joins)?.transform_data(|plan| decorrelate(plan, config))?;
        if plan.transformed { TypeCoercion::new().analyze(plan.data, config) } else { Ok(plan.data) }
    }
}

impl OptimizerRule for DecorrelateSubqueries {
    fn name(&self) -> &str {
        NAME
    }

    fn rewrite(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        decorrelate(plan, &config.options())
    }
}
