//! Checks that a stream has its declared order, and tracks its last value, which is its watermark.
//!
//! A stream join drops state on the strength of that order, so a row out of order would silently lose matches.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch, make_comparator};
use arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::common::{DataFusionError, Result, ScalarValue, exec_datafusion_err};
use datafusion::logical_expr::sort_properties::SortProperties;
use datafusion::physical_expr::{PhysicalExprRef, PhysicalSortExpr};
use datafusion::physical_expr_common::physical_expr::fmt_sql;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};

use crate::compat::version::normalize_float_zero;
use crate::expressions::evaluate;

/// The order that the rows of `plan` have in `expression`, if any.
pub fn order_of(plan: &Arc<dyn ExecutionPlan>, expression: PhysicalExprRef) -> Option<PhysicalSortExpr> {
    match plan.equivalence_properties().get_expr_properties(Arc::clone(&expression)).sort_properties {
        SortProperties::Ordered(options) => Some(PhysicalSortExpr::new(expression, options)),
        _ => None,
    }
}

/// Compares each row with the one before it, across batches.
pub struct OrderCheck {
    order: PhysicalSortExpr,
    last: Option<ArrayRef>,
}

impl OrderCheck {
    pub fn new(order: PhysicalSortExpr) -> Self {
        Self { order, last: None }
    }

    /// Returns the rows before the first one that is out of order, and an error if there is such a row. `batch` must
    /// not be empty.
    pub fn check(&mut self, batch: RecordBatch) -> Result<(RecordBatch, Option<DataFusionError>)> {
        let values = normalize_float_zero(&evaluate(&self.order.expr, &batch)?);
        if let Some(last) = &self.last
            && make_comparator(last, &values, self.order.options)?(0, 0).is_gt()
        {
            return Ok((batch.slice(0, 0), Some(self.error(show(last, 0)?, show(&values, 0)?))));
        }
        let compare = make_comparator(&values, &values, self.order.options)?;
        let rows = (1..values.len()).find(|&row| compare(row - 1, row).is_gt()).unwrap_or(values.len());
        self.last = Some(values.slice(rows - 1, 1));
        match rows < values.len() {
            true => Ok((batch.slice(0, rows), Some(self.error(show(&values, rows - 1)?, show(&values, rows)?)))),
            false => Ok((batch, None)),
        }
    }

    /// The value of the last row that passed the check.
    pub fn last(&self) -> Result<Option<ScalarValue>> {
        self.last.as_ref().map(|last| ScalarValue::try_from_array(last, 0)).transpose()
    }

    fn error(&self, before: String, after: String) -> DataFusionError {
        let (column, direction) =
            (fmt_sql(self.order.expr.as_ref()), if self.order.options.descending { "descending" } else { "ascending" });
        exec_datafusion_err!(
            "a stream is declared to be in {direction} order of {column}, but {after} came after {before}. \
             To allow for late rows, declare a delay: watermark(input, {column}, delay)"
        )
    }
}

/// Formats one value for an error message or `EXPLAIN`.
pub fn show(values: &ArrayRef, row: usize) -> Result<String> {
    Ok(ArrayFormatter::try_new(values, &FormatOptions::new().with_null("NULL"))?.value(row).to_string())
}
