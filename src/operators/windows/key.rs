//! The window key of one input of a window join.

use std::sync::Arc;

use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_expr::{PhysicalExprRef, PhysicalSortExpr};

use crate::operators::streams::order_check::order_of;
use crate::plan::Plan;

/// One operand of the equality that defines the windows. Its expressions are over that input.
#[derive(Debug, Clone)]
pub struct WindowKey {
    /// The operand as the join has it, and the direction in which the input is ordered by it.
    pub order: PhysicalSortExpr,
    /// The key as the query wrote it. It differs from `order.expr` where the planner has made a column of it.
    pub formula: PhysicalExprRef,
    /// The order of the column that the key follows, if DataFusion does not know that it does, as for `ms / 1000`.
    pub source: Option<PhysicalSortExpr>,
}

impl WindowKey {
    /// The order to check the input against. For a key such as `date_bin(.., ts)`, this is the order of `ts` itself if
    /// `plan` declares one. Otherwise, or if the key may overflow, it is that of the key.
    pub fn declared_order(&self, plan: &Plan) -> PhysicalSortExpr {
        let declared = match &Vec::from_iter(collect_columns(&self.formula))[..] {
            [column] if self.source.is_none() => order_of(plan, Arc::new(column.clone())),
            _ => None,
        };
        declared.unwrap_or_else(|| PhysicalSortExpr::new(Arc::clone(&self.formula), self.order.options))
    }
}
