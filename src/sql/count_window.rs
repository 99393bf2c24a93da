//! `count_window(input, rows)` in SQL, which adds the `window_id` of tumbling windows of `rows` rows.

use std::fmt::Display;
use std::num::NonZeroU64;
use std::sync::Arc;

use arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::{DFSchema, Result, ScalarValue, plan_datafusion_err, plan_err};
use datafusion::logical_expr::planner::RelationPlannerContext;
use datafusion::logical_expr::{Expr, lit};
use datafusion::sql::sqlparser::ast;

use super::table_call::TableCall;
use crate::operators::windows::count::CountWindowExec;
use crate::plan::Plan;

/// Checks the arguments, and plans a [`CountWindowExec`].
#[derive(Debug)]
pub struct CountWindow;

impl TableCall for CountWindow {
    fn name(&self) -> &'static str {
        "count_window"
    }

    fn usage(&self) -> &'static str {
        "count_window takes a table or a subquery, and a number of rows: count_window(trades, 1000)"
    }

    fn arguments(&self, written: Vec<ast::Expr>, context: &mut dyn RelationPlannerContext) -> Result<Vec<Expr>> {
        let Ok([rows]) = <[_; 1]>::try_from(written) else { return plan_err!("{}", self.usage()) };
        Ok(vec![match rows {
            ast::Expr::Value(ref value) if matches!(value.value, ast::Value::Placeholder(_)) => {
                context.sql_to_expr(rows, &DFSchema::empty())?
            }
            rows => lit(window_size(&rows)?.get()),
        }])
    }

    fn schema_for(&self, input: &Schema) -> Result<SchemaRef> {
        CountWindowExec::schema_for(input)
    }

    fn node(&self, input: Plan, arguments: &[ScalarValue]) -> Result<Plan> {
        Ok(Arc::new(CountWindowExec::new(input, window_size(&arguments[0])?)?))
    }
}

fn window_size(rows: &dyn Display) -> Result<NonZeroU64> {
    let invalid =
        |_| plan_datafusion_err!("the window size of count_window must be a whole number of at least 1, not {rows}");
    rows.to_string().parse().map_err(invalid)
}
