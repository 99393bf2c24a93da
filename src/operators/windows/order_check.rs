//! Holds a stream to the order that it was declared to have.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch, make_comparator};
use arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::common::utils::normalize_float_zero;
use datafusion::common::{Result, exec_err};
use datafusion::logical_expr::sort_properties::SortProperties;
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_expr::{PhysicalExprRef, PhysicalSortExpr};
use datafusion::physical_expr_common::physical_expr::fmt_sql;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};

use super::key::WindowKey;
use crate::expressions::evaluate;

/// The order that the rows of `plan` have in `expression`, if any.
pub fn order_of(plan: &Arc<dyn ExecutionPlan>, expression: PhysicalExprRef) -> Option<PhysicalSortExpr> {
    match plan.equivalence_properties().get_expr_properties(Arc::clone(&expression)).sort_properties {
        SortProperties::Ordered(options) => Some(PhysicalSortExpr::new(expression, options)),
        _ => None,
    }
}

pub struct OrderCheck {
    order: PhysicalSortExpr,
    last: Option<ArrayRef>,
}

impl OrderCheck {
    /// For a key such as `date_bin(.., ts)`, checks `ts` itself if that is what is ordered.
    pub fn new(plan: &Arc<dyn ExecutionPlan>, key: &WindowKey) -> Self {
        let declared = match &Vec::from_iter(collect_columns(&key.formula))[..] {
            [column] => order_of(plan, Arc::new(column.clone())),
            _ => None,
        };
        Self {
            order: declared.unwrap_or_else(|| PhysicalSortExpr::new(Arc::clone(&key.formula), key.order.options)),
            last: None,
        }
    }

    pub fn check(&mut self, batch: &RecordBatch) -> Result<()> {
        let values = normalize_float_zero(&evaluate(&self.order.expr, batch)?);
        if let Some(last) = &self.last {
            self.check_rows(last, &values, [(0, 0)])?;
        }
        self.check_rows(&values, &values, (1..values.len()).map(|row| (row - 1, row)))?;
        self.last = Some(values.slice(values.len() - 1, 1));
        Ok(())
    }

    fn check_rows(
        &self,
        earlier: &dyn Array,
        later: &dyn Array,
        rows: impl IntoIterator<Item = (usize, usize)>,
    ) -> Result<()> {
        let compare = make_comparator(earlier, later, self.order.options)?;
        let Some((before, after)) = rows.into_iter().find(|&(before, after)| compare(before, after).is_gt()) else {
            return Ok(());
        };
        let format = FormatOptions::new().with_null("NULL");
        let show =
            |values, row| ArrayFormatter::try_new(values, &format).map(|formatter| formatter.value(row).to_string());
        let (column, direction) =
            (fmt_sql(self.order.expr.as_ref()), if self.order.options.descending { "descending" } else { "ascending" });
        let (before, after) = (show(earlier, before)?, show(later, after)?);
        exec_err!("a stream is declared to be in {direction} order of {column}, but {after} came after {before}")
    }
}
