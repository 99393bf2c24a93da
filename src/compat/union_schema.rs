//! Recomputes a node's schema, also for a union.
//!
//! `LogicalPlan::recompute_schema` keeps a union's old schema if the number of columns is the same. The union would
//! then miss that decorrelation has made a column below it nullable.
//!
//! Upstream: <https://github.com/apache/datafusion/issues/22447>.

use datafusion::common::Result;
use datafusion::logical_expr::{LogicalPlan, Union};

/// `node` with the schema that follows from its present inputs.
pub fn with_current_schema(node: LogicalPlan) -> Result<LogicalPlan> {
    match node {
        LogicalPlan::Union(union) => Union::try_new_with_loose_types(union.inputs).map(LogicalPlan::Union),
        other => other.recompute_schema(),
    }
}
