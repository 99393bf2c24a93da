//! Checks that an input has its declared order, and tracks its last value, which is its watermark.
//!
//! A merge or a stream join drops state on the strength of that order, so a row out of order would silently lose matches.

use std::cmp::Ordering;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch, make_comparator};
use arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::common::{DataFusionError, Result, ScalarValue, exec_datafusion_err};
use datafusion::logical_expr::sort_properties::SortProperties;
use datafusion::physical_expr::{LexOrdering, PhysicalExprRef, PhysicalSortExpr};
use datafusion::physical_expr_common::physical_expr::fmt_sql;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};

use crate::algorithm::encode::narrow;
use crate::algorithm::keys::key_order::KeyOrder;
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
    order: LexOrdering,
    is_stream: bool,
    /// The values of the last row, or none.
    last: Vec<ArrayRef>,
}

impl OrderCheck {
    pub fn new(order: PhysicalSortExpr) -> Self {
        Self::of(LexOrdering::from([order]), true)
    }

    pub fn of(order: LexOrdering, is_stream: bool) -> Self {
        Self { order, is_stream, last: Vec::new() }
    }

    /// Returns the rows before the first one that is out of order, and an error if there is such a row. `batch` must
    /// not be empty.
    pub fn check(&mut self, batch: RecordBatch) -> Result<(RecordBatch, Option<DataFusionError>)> {
        let values = sort_values(&self.order, &batch)?;
        if !self.last.is_empty() && comparator(&self.order, &self.last, &values)?(0, 0).is_gt() {
            return Ok((batch.slice(0, 0), Some(self.error((&self.last, 0), (&values, 0))?)));
        }
        let mut rows = batch.num_rows();
        if !self.first_key_decides(&values[0]) {
            let compare = comparator(&self.order, &values, &values)?;
            rows = (1..rows).find(|&row| compare(row - 1, row).is_gt()).unwrap_or(rows);
        }
        self.last = values.iter().map(|values| values.slice(rows - 1, 1)).collect();
        match rows < batch.num_rows() {
            true => Ok((batch.slice(0, rows), Some(self.error((&values, rows - 1), (&values, rows))?))),
            false => Ok((batch, None)),
        }
    }

    /// Whether one vectorized pass over the values of the first sort key shows that all rows are in order.
    fn first_key_decides(&self, values: &ArrayRef) -> bool {
        let is_narrow = values.null_count() == 0 && narrow::always_fits(values.data_type());
        let order = is_narrow.then(|| KeyOrder::of(&narrow::encode(values, true).ok()?)).flatten();
        order.is_some_and(|order| {
            order.descending == self.order[0].options.descending && !(order.has_ties && self.order.len() > 1)
        })
    }

    /// The first sort key of the last row that passed the check.
    pub fn last(&self) -> Result<Option<ScalarValue>> {
        self.last.first().map(|last| ScalarValue::try_from_array(last, 0)).transpose()
    }

    fn error(&self, before: (&[ArrayRef], usize), after: (&[ArrayRef], usize)) -> Result<DataFusionError> {
        let [before, after] = [before, after].map(|(columns, row)| {
            columns.iter().map(|values| show(values, row)).collect::<Result<Vec<_>>>().map(|values| values.join(", "))
        });
        let direction = |key: &PhysicalSortExpr| if key.options.descending { "descending" } else { "ascending" };
        let keys = self.order.iter().map(|key| format!("{} order of {}", direction(key), fmt_sql(key.expr.as_ref())));
        let (input, advice) = match self.is_stream {
            true => {
                let column = fmt_sql(self.order[0].expr.as_ref());
                ("a stream", format!("To allow for late rows, declare a delay: watermark(input, {column}, delay)"))
            }
            false => ("an input of a join", "Sort it, or leave its order undeclared".to_owned()),
        };
        let (order, before, after) = (Vec::from_iter(keys).join(" and then "), before?, after?);
        Ok(exec_datafusion_err!("{input} is declared to be in {order}, but {after} came after {before}. {advice}"))
    }
}

/// The values of each sort key on `batch`.
pub fn sort_values(order: &[PhysicalSortExpr], batch: &RecordBatch) -> Result<Vec<ArrayRef>> {
    order.iter().map(|key| Ok(normalize_float_zero(&evaluate(&key.expr, batch)?))).collect()
}

/// Compares a row of the `left` values of the sort keys with one of the `right` values.
pub fn comparator(
    order: &[PhysicalSortExpr],
    left: &[ArrayRef],
    right: &[ArrayRef],
) -> Result<impl Fn(usize, usize) -> Ordering + use<>> {
    let keys = order.iter().zip(left).zip(right).map(|((key, left), right)| make_comparator(left, right, key.options));
    let keys = keys.collect::<Result<Vec<_>, _>>()?;
    Ok(move |left, right| {
        keys.iter().map(|key| key(left, right)).find(|order| order.is_ne()).unwrap_or(Ordering::Equal)
    })
}

/// Formats one value for an error message or `EXPLAIN`.
pub fn show(values: &ArrayRef, row: usize) -> Result<String> {
    Ok(ArrayFormatter::try_new(values, &FormatOptions::new().with_null("NULL"))?.value(row).to_string())
}
