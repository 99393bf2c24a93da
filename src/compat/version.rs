//! The parts of DataFusion 55's API that its next release renames, deprecates or removes.

use std::sync::Arc;

use datafusion::common::Result;
pub use datafusion::common::utils::normalize_float_zero;
use datafusion::physical_expr::expressions::DynamicFilterPhysicalExpr;
use datafusion::physical_plan::InputOrderMode;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::joins::HashJoinExec;

/// The rule that picks each join's build side.
pub const JOIN_SELECTION_RULE: &str = "join_selection";
/// The rule that adds the exchanges and sorts that nodes require.
pub const ENFORCEMENT_RULE: &str = "EnsureRequirements";
/// The rule that refuses a plan whose requirements are not met.
pub const SANITY_CHECK_RULE: &str = "SanityCheckPlan";

/// Makes `join` fill in a dynamic filter that the plan below it already has.
pub fn with_dynamic_filter(join: HashJoinExec, filter: Arc<DynamicFilterPhysicalExpr>) -> Result<HashJoinExec> {
    join.with_dynamic_filter_expr(filter)
}

/// Whether `aggregate` counts on its input being sorted by some of its grouping keys.
pub fn relies_on_input_order(aggregate: &AggregateExec) -> bool {
    *aggregate.input_order_mode() != InputOrderMode::Linear
}
