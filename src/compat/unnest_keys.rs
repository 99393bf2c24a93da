//! Hides the unique keys of an `Unnest`'s input.
//!
//! DataFusion takes a key that is unique below `Unnest` to be unique above it too, although each row is repeated once
//! for each list item. It does not track a key through a computed column.
//!
//! Upstream: <https://github.com/apache/datafusion/pull/24787>.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::logical_expr::LogicalPlan;

use super::identity_casts::with_identity_casts;

/// The same rows and names as `plan`, with each column that determines others turned into a computed one.
pub fn without_unique_keys(plan: LogicalPlan) -> Result<LogicalPlan> {
    let schema = Arc::clone(plan.schema());
    let is_key = |position| schema.functional_dependencies().iter().any(|key| key.source_indices.contains(&position));
    with_identity_casts(plan, is_key)
}
