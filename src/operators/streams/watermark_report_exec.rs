//! The plan node that reports the watermark of an ordered stream from below a filter.
//!
//! While a filter drops every row, the join above it cannot see that the stream advances, and so can neither evict
//! state nor close a window. `optimizer/stream_latency.rs` puts this node below the filter, where it sees all rows.

use std::fmt::Formatter;
use std::sync::Arc;

use arrow::array::Array;
use arrow::compute::{filter_record_batch, is_not_null};
use datafusion::common::Result;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::execution::{SendableRecordBatchStream, TaskContext, async_try_stream};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{PhysicalExprRef, PhysicalSortExpr};
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, apply_expression_roots};
use futures::TryStreamExt;

use super::order_check::OrderCheck;
use super::progress::{ColumnWatermark, Progress, ProgressReport};
use crate::expressions::evaluate;
use crate::operators::batches::source::boxed;
use crate::operators::details::Details;
use crate::plan::Plan;

/// Passes its input on, checks its order, and reports the last value. `EXPLAIN` shows it as `PrefapFloorExec`.
///
/// The input must have one partition, and be in `order` of a column.
#[derive(Debug)]
pub struct WatermarkReportExec {
    input: Plan,
    order: PhysicalSortExpr,
    progress: Progress,
}

impl WatermarkReportExec {
    pub fn new(input: Plan, order: PhysicalSortExpr) -> Self {
        Self { input, order, progress: Progress::default() }
    }

    pub fn progress_report(&self) -> ProgressReport {
        let watermark = self.order.expr.downcast_ref::<Column>().map(|column| ColumnWatermark {
            column: column.index(),
            descending: self.order.options.descending,
            progress: self.progress.clone(),
        });
        ProgressReport::Watermarks(Vec::from_iter(watermark))
    }
}

impl DisplayAs for WatermarkReportExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut Formatter) -> std::fmt::Result {
        let mut details = Details::new(format);
        details.add("column", details.expression(&self.order.expr));
        details.write(self.name(), f)
    }
}

impl ExecutionPlan for WatermarkReportExec {
    fn name(&self) -> &str {
        "PrefapFloorExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.input.properties()
    }

    fn maintains_input_order(&self) -> Vec<bool> {
        vec![true]
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false]
    }

    fn children(&self) -> Vec<&Plan> {
        vec![&self.input]
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&PhysicalExprRef) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        apply_expression_roots([&self.order.expr], visit)
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Plan>) -> Result<Plan> {
        Ok(Arc::new(Self::new(Arc::clone(&children[0]), self.order.clone())))
    }

    fn execute(&self, partition: usize, task: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let (mut input, mut order) = (self.input.execute(partition, task)?, OrderCheck::new(self.order.clone()));
        let (column, progress) = (Arc::clone(&self.order.expr), self.progress.clone());
        progress.set(None);
        let batches = async_try_stream(|mut emitter| async move {
            while let Some(batch) = input.try_next().await? {
                // NULLs are left out of the check, wherever they stand: the filter above may be there to drop them.
                let values = evaluate(&column, &batch)?;
                let has_nulls = values.logical_null_count() > 0;
                let non_null =
                    if has_nulls { filter_record_batch(&batch, &is_not_null(&values)?)? } else { batch.clone() };
                if non_null.num_rows() > 0
                    && let (before, Some(error)) = order.check(non_null)?
                {
                    emitter.emit(before).await;
                    return Err(error);
                }
                emitter.emit(batch).await;
                progress.set(order.last()?);
            }
            Ok(())
        });
        Ok(boxed(self.schema(), batches))
    }
}
