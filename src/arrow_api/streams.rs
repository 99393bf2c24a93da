//! Joins of streams of batches.

use std::num::NonZeroU64;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::compute::SortOptions;
use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_expr::PhysicalSortExpr;

use super::arrow_join::ArrowJoin;
use super::input::source;
use super::join_condition::{Comparison, find};
use super::results::run_in_place;
use crate::expressions::column_at;
use crate::operators::batches::source::{boxed, endless_plan_of};
use crate::operators::windows::count::CountWindowExec;
use crate::plan::Plan;

/// The streams may be endless. They are read no faster than the result is. The result can be
/// read on any executor, or outside of one with `futures::executor::block_on_stream`.
impl ArrowJoin {
    /// Joins the first `rows` rows of `left` with the first `rows` of `right`, then the next, and so on.
    ///
    /// Each side gains a last column `window_id`, which counts from 0.
    ///
    /// ```
    /// use std::num::NonZeroU64;
    /// use datafusion::arrow::array::record_batch;
    /// use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
    /// use datafusion_prefap::{ArrowJoin, Comparison, JoinCondition, JoinType};
    /// # use datafusion::arrow::{self, datatypes as arrow_schema};
    ///
    /// let prices = record_batch!(("price", Int32, [1, 2, 3, 4]))?;
    /// let stream = || Box::pin(RecordBatchStreamAdapter::new(prices.schema(), futures::stream::iter([Ok(prices.clone())])));
    /// let join = ArrowJoin::new(JoinCondition::new("price", Comparison::Gt, "price"), JoinType::Inner);
    ///
    /// let mut rows = 0;
    /// for batch in futures::executor::block_on_stream(join.count_windows(stream(), stream(), NonZeroU64::new(2).unwrap())?) {
    ///     rows += batch?.num_rows();
    /// }
    /// assert_eq!(rows, 2);
    /// # Ok::<(), datafusion::error::DataFusionError>(())
    /// ```
    pub fn count_windows(
        &self,
        left: SendableRecordBatchStream,
        right: SendableRecordBatchStream,
        rows: NonZeroU64,
    ) -> Result<SendableRecordBatchStream> {
        let numbered =
            |batches| -> Result<Plan> { Ok(Arc::new(CountWindowExec::new(endless_plan_of(batches, None)?, rows)?)) };
        self.windows(numbered(left)?, CountWindowExec::COLUMN, numbered(right)?, CountWindowExec::COLUMN)
    }

    /// Joins the rows that have the same value in a window column, such as a time cut to the minute.
    ///
    /// Each stream must ascend in that column; a row that does not ends the result with an error.
    pub fn ordered_windows(
        &self,
        left: SendableRecordBatchStream,
        left_window: &str,
        right: SendableRecordBatchStream,
        right_window: &str,
    ) -> Result<SendableRecordBatchStream> {
        let ordered = |batches: SendableRecordBatchStream, name, side| {
            let column = column_at(&batches.schema(), find(&batches.schema(), name, side)?);
            endless_plan_of(batches, Some(PhysicalSortExpr::new(column, SortOptions::default())))
        };
        self.windows(
            ordered(left, left_window, "left")?,
            left_window,
            ordered(right, right_window, "right")?,
            right_window,
        )
    }

    /// Joins each batch of `left`, as it comes, with all of `right`.
    pub fn stream_with_table(
        &self,
        left: SendableRecordBatchStream,
        right: &[RecordBatch],
    ) -> Result<SendableRecordBatchStream> {
        self.run_as_stream(self.join(endless_plan_of(left, None)?, source(right, "right")?, self.join_type)?)
    }

    fn windows(
        &self,
        left: Plan,
        left_window: &str,
        right: Plan,
        right_window: &str,
    ) -> Result<SendableRecordBatchStream> {
        let condition = self.condition.clone().and(left_window, Comparison::Eq, right_window);
        self.run_as_stream(Self { condition, ..self.clone() }.join(left, right, self.join_type)?)
    }

    fn run_as_stream(&self, plan: Plan) -> Result<SendableRecordBatchStream> {
        let (plan, context) = self.optimize(plan)?;
        Ok(boxed(plan.schema(), run_in_place(plan, context)?))
    }
}
