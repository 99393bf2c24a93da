//! Hides what DataFusion has inferred about a column, by casting the column to its own type.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::logical_expr::{Expr, LogicalPlan, Projection, try_cast};

/// `plan` under a projection that keeps all names and values, with a `TRY_CAST` around the columns at the chosen
/// positions. To DataFusion, those are nullable and no longer unique keys.
pub fn with_identity_casts(plan: LogicalPlan, is_cast: impl Fn(usize) -> bool) -> Result<LogicalPlan> {
    let values = plan.schema().iter().enumerate().map(|(position, (table, field))| {
        let column = Expr::Column((table, field).into());
        let value = if is_cast(position) { try_cast(column, field.data_type().clone()) } else { column };
        value.alias_qualified(table.cloned(), field.name())
    });
    Projection::try_new(values.collect(), Arc::new(plan)).map(LogicalPlan::Projection)
}
