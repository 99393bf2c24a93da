//! What one input's windows are told apart by.

use datafusion::physical_expr::{PhysicalExprRef, PhysicalSortExpr};

#[derive(Debug, Clone)]
pub struct WindowKey {
    pub order: PhysicalSortExpr,
    /// The same key as the query wrote it, where the planner has made a column of it.
    pub formula: PhysicalExprRef,
}
