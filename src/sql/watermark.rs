//! `watermark(input, column, delay)` in SQL, which declares how far out of order a stream's rows may arrive.

use std::sync::Arc;

use arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::{DFSchema, Result, ScalarValue, plan_err};
use datafusion::logical_expr::planner::RelationPlannerContext;
use datafusion::logical_expr::{Expr, lit};
use datafusion::physical_plan::metrics::Count;
use datafusion::sql::sqlparser::ast;

use super::table_call::TableCall;
use crate::expressions::find_column;
use crate::operators::streams::late_rows::WatermarkSpec;
use crate::operators::streams::watermark_exec::WatermarkExec;
use crate::plan::Plan;

/// Checks the arguments, and plans a [`WatermarkExec`].
#[derive(Debug)]
pub struct WatermarkCall;

impl TableCall for WatermarkCall {
    fn name(&self) -> &'static str {
        "watermark"
    }

    fn usage(&self) -> &'static str {
        "watermark takes a table or a subquery, a column, a delay, and for late rows 'error' or 'drop': \
         watermark(trades, ts, INTERVAL '5 seconds', 'drop')"
    }

    fn arguments(&self, written: Vec<ast::Expr>, context: &mut dyn RelationPlannerContext) -> Result<Vec<Expr>> {
        let [ast::Expr::Identifier(column), values @ ..] = &written[..] else { return plan_err!("{}", self.usage()) };
        let column = Ok(lit(context.normalize_ident(column.clone())));
        let values = values.iter().map(|value| context.sql_to_expr(value.clone(), &DFSchema::empty()));
        [column].into_iter().chain(values).collect()
    }

    fn schema_for(&self, input: &Schema) -> Result<SchemaRef> {
        Ok(Arc::new(input.clone()))
    }

    fn node(&self, input: Plan, arguments: &[ScalarValue]) -> Result<Plan> {
        let (column, delay, drops_late_rows) = match arguments {
            [column, delay] => (column, delay, false),
            [column, delay, late] if ["error", "drop"].contains(&late.to_string().as_str()) => {
                (column, delay, late.to_string() == "drop")
            }
            _ => return plan_err!("{}", self.usage()),
        };
        let column = find_column(&input.schema(), &column.to_string(), "watermark's")?;
        Ok(Arc::new(WatermarkExec::new(
            input,
            WatermarkSpec { column, delay: delay.clone(), drops_late_rows },
            Count::new(),
        )?))
    }
}
