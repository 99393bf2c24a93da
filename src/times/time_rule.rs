//! The analyzer rule for `prefap.sql_times`, and its registration in a session.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::Transformed;
use datafusion::config::ConfigOptions;
use datafusion::execution::SessionStateBuilder;
use datafusion::logical_expr::LogicalPlan;
use datafusion::optimizer::AnalyzerRule;
use datafusion::optimizer::analyzer::type_coercion::TypeCoercion;

use super::comparisons::compare_nanoseconds;
use super::conversions::Conversion;
use super::far_constants::make_room_for_far_constants;
use super::predicates::restore_types;
use crate::options::PrefapOptions;

/// The analyzer rule. It does nothing unless `prefap.sql_times` is on, and running it twice changes no answer.
#[derive(Debug)]
struct SqlTimes;

impl AnalyzerRule for SqlTimes {
    fn name(&self) -> &str {
        "prefap_sql_times"
    }

    fn analyze(&self, plan: LogicalPlan, config: &ConfigOptions) -> Result<LogicalPlan> {
        if PrefapOptions::of(config).sql_times { Ok(rewrite_times(plan, config)?.data) } else { Ok(plan) }
    }
}

/// Runs the three steps of the rule on a `plan` that has been through type coercion.
pub fn rewrite_times(plan: LogicalPlan, config: &ConfigOptions) -> Result<Transformed<LogicalPlan>> {
    let mut plan = make_room_for_far_constants(plan)?;
    if plan.transformed {
        plan = plan.map_data(|plan| TypeCoercion::new().analyze(plan, config))?;
    }
    plan.transform_data(|plan| {
        plan.transform_up_with_subqueries(|node| {
            let node = compare_nanoseconds(node)?;
            if node.transformed { node.map_data(restore_types) } else { Ok(node) }
        })
    })
}

/// Puts the rule directly after type coercion, ahead of any rule that was put there before.
pub fn install_time_rule(builder: &mut SessionStateBuilder) {
    let rules = &mut builder.analyzer().get_or_insert_default().rules;
    let position = |name: &str| rules.iter().position(|rule| rule.name() == name);
    if let (None, Some(coercion)) = (position(SqlTimes.name()), position("type_coercion")) {
        rules.insert(coercion + 1, Arc::new(SqlTimes));
    }
    register_conversions(builder);
}

/// Registers the conversion functions, since whoever decodes a serialized plan looks its functions up by name.
pub fn register_conversions(builder: &mut SessionStateBuilder) {
    builder
        .scalar_functions()
        .get_or_insert_default()
        .extend(Conversion::ALL.map(|function| Arc::new(function.into())));
}
