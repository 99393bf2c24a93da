//! The methods of `ArrowJoin` for unbounded streams: window joins, interval joins, and a stream with a table.

use std::num::NonZeroU64;
use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::{Result, plan_err};
use datafusion::execution::SendableRecordBatchStream;

use super::arrow_join::ArrowJoin;
use super::input::source;
use super::join_condition::Comparison;
use super::ordered_stream::OrderedStream;
use super::results::run_in_place;
use crate::operators::batches::source::{boxed, unbounded_plan_of};
use crate::operators::join::plan::kept_order::KeptOrder;
use crate::operators::join::plan::stock::StockJoin;
use crate::operators::windows::count::CountWindowExec;
use crate::optimizer::eligibility::condition_of;
use crate::optimizer::stream_intervals::interval_join;
use crate::plan::Plan;

/// The streams may be unbounded. They are read no faster than the result is. The result can be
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
            |batches| -> Result<Plan> { Ok(Arc::new(CountWindowExec::new(unbounded_plan_of(batches, None)?, rows)?)) };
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
        let left = OrderedStream::new(left, left_window).into_plan("left")?;
        self.windows(left, left_window, OrderedStream::new(right, right_window).into_plan("right")?, right_window)
    }

    /// Joins two streams within a band on the columns that they are ordered by, such as [`JoinCondition::within`].
    ///
    /// A match is emitted once both its rows have arrived, and an unmatched row once the other stream has passed it.
    /// [`OrderedStream`] has an example.
    ///
    /// [`JoinCondition::within`]: crate::JoinCondition::within
    pub fn intervals(&self, left: OrderedStream, right: OrderedStream) -> Result<SendableRecordBatchStream> {
        let pairs = self.join(left.into_plan("left")?, right.into_plan("right")?, self.join_type)?;
        let stock = StockJoin::expect(&pairs)?;
        let condition = condition_of(&pairs, &stock, KeptOrder::None)?;
        let join = condition.map(|condition| interval_join(stock.inputs(), condition, self.join_type, stock.mapping()));
        match join.transpose()?.flatten() {
            Some(join) => self.run_as_stream(join),
            None => plan_err!(
                "an interval join needs a lower and an upper limit on the columns that its streams are ordered by"
            ),
        }
    }

    /// Joins each batch of `left`, as it comes, with all of `right`.
    pub fn stream_with_table(
        &self,
        left: SendableRecordBatchStream,
        right: &[RecordBatch],
    ) -> Result<SendableRecordBatchStream> {
        self.run_as_stream(self.join(unbounded_plan_of(left, None)?, source(right, "right")?, self.join_type)?)
    }

    /// Adds an equality of the two window columns. As both inputs are ordered by it, the optimizer plans a window join.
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
