//! The parts of DataFusion 55's API that its next release renames, deprecates or removes.
//!
//! | Here | In DataFusion 56 |
//! |---|---|
//! | `normalize_float_zero`, `with_dynamic_filter_expr` | deprecated |
//! | `input_order_mode` | changed |
//! | `SanityCheckPlan` | no longer a rule in the list |

use std::sync::Arc;

use datafusion::common::Result;
pub use datafusion::common::utils::normalize_float_zero;
use datafusion::physical_expr::expressions::DynamicFilterPhysicalExpr;
use datafusion::physical_expr::window::PlainAggregateWindowExpr;
use datafusion::physical_plan::InputOrderMode;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::joins::HashJoinExec;

/// The rule that picks each join's build side.
pub const JOIN_SELECTION_RULE: &str = "join_selection";
/// The rule that adds the exchanges and sorts that nodes require.
pub const ENFORCEMENT_RULE: &str = "EnsureRequirements";
/// The rule that refuses a plan whose requirements are not met.
pub const SANITY_CHECK_RULE: &str = "SanityCheckPlan";

/// Makes `join` publish its build side's keys to `filter`, which a node below it already holds.
pub fn with_dynamic_filter(join: HashJoinExec, filter: Arc<DynamicFilterPhysicalExpr>) -> Result<HashJoinExec> {
    join.with_dynamic_filter_expr(filter)
}

/// Whether `aggregate` counts on its input being sorted by some of its grouping keys.
pub fn relies_on_input_order(aggregate: &AggregateExec) -> bool {
    *aggregate.input_order_mode() != InputOrderMode::Linear
}

/// Whether a window's aggregate is known to have no `FILTER`. Its accessor belongs to a trait that is not exported.
pub fn has_no_filter(call: &PlainAggregateWindowExpr) -> bool {
    format!("{call:?}").ends_with("filter: None }")
}
