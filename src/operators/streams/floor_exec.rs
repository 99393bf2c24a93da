//! The plan node that tells how far an ordered stream has come, below a filter that may drop all its rows.

use std::fmt::Formatter;
use std::sync::Arc;

use arrow::array::Array;
use arrow::compute::{filter_record_batch, is_not_null};
use datafusion::common::Result;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::execution::{SendableRecordBatchStream, TaskContext, async_try_stream};
use datafusion::physical_expr::{PhysicalExprRef, PhysicalSortExpr};
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, apply_expression_roots};
use futures::TryStreamExt;

use super::order_check::OrderCheck;
use super::progress::{Floor, Progress};
use crate::expressions::evaluate;
use crate::operators::batches::source::boxed;
use crate::operators::details::Details;
use crate::plan::Plan;

/// Its input has one partition, and is in `order` of a column.
#[derive(Debug)]
pub struct FloorExec {
    input: Plan,
    pub order: PhysicalSortExpr,
    floor: Progress,
}

impl FloorExec {
    pub fn new(input: Plan, order: PhysicalSortExpr) -> Self {
        Self { input, order, floor: Progress::default() }
    }

    /// For an `expression` that rises with the column.
    pub fn floor_of(&self, expression: &PhysicalExprRef) -> Option<Floor> {
        Floor::new(&self.floor, expression)
    }
}

impl DisplayAs for FloorExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut Formatter) -> std::fmt::Result {
        let mut details = Details::new(format);
        details.add("column", details.expression(&self.order.expr));
        details.write(self.name(), f)
    }
}

impl ExecutionPlan for FloorExec {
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
        let (column, floor) = (Arc::clone(&self.order.expr), self.floor.clone());
        floor.set(None);
        let batches = async_try_stream(|mut emitter| async move {
            while let Some(batch) = input.try_next().await? {
                // The filter may be there to drop the NULLs, wherever they stand.
                let values = evaluate(&column, &batch)?;
                let has_nulls = values.logical_null_count() > 0;
                let timed =
                    if has_nulls { filter_record_batch(&batch, &is_not_null(&values)?)? } else { batch.clone() };
                if timed.num_rows() > 0
                    && let (before, Some(error)) = order.check(timed)?
                {
                    emitter.emit(before).await;
                    return Err(error);
                }
                emitter.emit(batch).await;
                floor.set(order.last()?);
            }
            Ok(())
        });
        Ok(boxed(self.schema(), batches))
    }
}
