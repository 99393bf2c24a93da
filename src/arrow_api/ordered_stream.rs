//! A stream of batches, with what is known of its order.

use std::sync::Arc;

use arrow::compute::SortOptions;
use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_expr::PhysicalSortExpr;
use datafusion::physical_plan::metrics::Count;

use super::distance::Tolerance;
use super::results::run_in_place;
use crate::expressions::{column_at, find_column};
use crate::operators::batches::source::{boxed, unbounded_plan_of};
use crate::operators::streams::late_rows::WatermarkSpec;
use crate::operators::streams::watermark_exec::WatermarkExec;
use crate::plan::Plan;

/// A stream that ascends in one of its columns, exactly or up to a delay.
///
/// A row that comes later than that ends the result with an error, unless such rows are dropped.
///
/// ```
/// use datafusion::arrow::array::record_batch;
/// use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
/// use datafusion_prefap::{ArrowJoin, JoinCondition, JoinType, OrderedStream};
/// # use datafusion::arrow::{self, datatypes as arrow_schema};
///
/// let ticks = record_batch!(("t", Int64, [10, 12, 11, 3]))?;
/// let stream = || {
///     let batches = RecordBatchStreamAdapter::new(ticks.schema(), futures::stream::iter([Ok(ticks.clone())]));
///     OrderedStream::new(Box::pin(batches), "t").with_delay(2).dropping_late_rows()
/// };
/// let (left, right) = (stream(), stream());
/// let late = left.late_rows();
/// let join = ArrowJoin::new(JoinCondition::within("t", "t", 1, 0), JoinType::Inner);
///
/// let mut rows = 0;
/// for batch in futures::executor::block_on_stream(join.intervals(left, right)?) {
///     rows += batch?.num_rows();
/// }
/// assert_eq!((rows, late.value()), (5, 1));
/// # Ok::<(), datafusion::error::DataFusionError>(())
/// ```
pub struct OrderedStream {
    batches: SendableRecordBatchStream,
    column: String,
    delay: Option<Tolerance>,
    drops_late_rows: bool,
    late_rows: Count,
}

impl OrderedStream {
    /// A stream that is in order of `column`.
    pub fn new(batches: SendableRecordBatchStream, column: impl Into<String>) -> Self {
        Self { batches, column: column.into(), delay: None, drops_late_rows: false, late_rows: Count::new() }
    }

    /// Lets a row lie this far behind the latest one before it.
    #[must_use]
    pub fn with_delay(self, delay: impl Into<Tolerance>) -> Self {
        Self { delay: Some(delay.into()), ..self }
    }

    /// Drops the rows that lie further behind, or are NULL in the column.
    #[must_use]
    pub fn dropping_late_rows(self) -> Self {
        Self { drops_late_rows: true, ..self }
    }

    /// The number of rows that have been dropped. It goes on counting while the stream is read.
    pub fn late_rows(&self) -> Count {
        self.late_rows.clone()
    }

    /// The rows in exact order, as [`ordered_windows`](crate::ArrowJoin::ordered_windows) needs them.
    ///
    /// Each row is held until the stream is past it by the delay.
    pub fn sorted(self) -> Result<SendableRecordBatchStream> {
        let plan = self.with_watermark("stream's")?;
        Ok(boxed(plan.schema(), run_in_place(plan, Arc::default())?))
    }

    /// An unbounded plan that declares the order, with a `WatermarkExec` if rows may be late. `side` is for errors.
    pub(super) fn into_plan(self, side: &str) -> Result<Plan> {
        if self.delay.is_some() || self.drops_late_rows {
            return self.with_watermark(side);
        }
        let schema = self.batches.schema();
        let column = column_at(&schema, find_column(&schema, &self.column, side)?);
        unbounded_plan_of(self.batches, Some(PhysicalSortExpr::new(column, SortOptions::default())))
    }

    fn with_watermark(self, side: &str) -> Result<Plan> {
        let schema = self.batches.schema();
        let column = find_column(&schema, &self.column, side)?;
        let data_type = schema.field(column).data_type();
        let none = if data_type.is_temporal() { std::time::Duration::ZERO.into() } else { 0.into() };
        let watermark = WatermarkSpec {
            column,
            delay: self.delay.unwrap_or(none).as_value(data_type)?,
            drops_late_rows: self.drops_late_rows,
        };
        Ok(Arc::new(WatermarkExec::new(unbounded_plan_of(self.batches, None)?, watermark, self.late_rows)?))
    }
}

impl std::fmt::Debug for OrderedStream {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.debug_struct("OrderedStream")
            .field("column", &self.column)
            .field("delay", &self.delay)
            .finish_non_exhaustive()
    }
}
