//! What one input's windows are told apart by.

use std::sync::Arc;

use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_expr::{PhysicalExprRef, PhysicalSortExpr};

use crate::operators::streams::order_check::order_of;
use crate::plan::Plan;

#[derive(Debug, Clone)]
pub struct WindowKey {
    pub order: PhysicalSortExpr,
    /// The same key as the query wrote it, where the planner has made a column of it.
    pub formula: PhysicalExprRef,
}

impl WindowKey {
    /// For a key such as `date_bin(.., ts)`, the order of `ts` itself if that is what `plan` declares.
    pub fn declared_order(&self, plan: &Plan) -> PhysicalSortExpr {
        let declared = match &Vec::from_iter(collect_columns(&self.formula))[..] {
            [column] => order_of(plan, Arc::new(column.clone())),
            _ => None,
        };
        declared.unwrap_or_else(|| PhysicalSortExpr::new(Arc::clone(&self.formula), self.order.options))
    }
}
