//! One comparison of a join filter.

use datafusion::logical_expr::Operator;
use datafusion::physical_expr::PhysicalExprRef;

/// `first <operator> second`, over the schema of a join filter.
#[derive(Debug, Clone)]
pub struct Comparison {
    pub first: PhysicalExprRef,
    pub operator: Operator,
    pub second: PhysicalExprRef,
}
