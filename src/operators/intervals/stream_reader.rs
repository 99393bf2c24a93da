//! Reads the rows that have arrived on one input of an interval join, and tracks its watermark.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::{Context, Poll};

use arrow::array::RecordBatch;
use datafusion::common::{DataFusionError, Result, ScalarValue};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_expr::{PhysicalExprRef, PhysicalSortExpr};
use datafusion::physical_plan::ExecutionPlanProperties;
use futures::StreamExt;

use super::event_time::{EventTime, KeyWatermarks};
use crate::operators::batches::source::{sliced_size, slices};
use crate::operators::streams::monotone_column::monotone_column;
use crate::operators::streams::order_check::{OrderCheck, order_of};
use crate::operators::streams::origin::origin_of;
use crate::operators::streams::progress::{ProgressLookup, ReportedWatermark};
use crate::plan::Plan;

/// A longer batch is taken in slices of this size, so that little is read ahead.
const BATCH_ROWS: usize = 8192;

/// Where the watermark of an event-time column comes from.
pub enum WatermarkSource {
    /// The stream is in order, so the watermark is its last value.
    Ordered(OrderCheck),
    /// A node below the join reports it.
    Reported(ReportedWatermark),
}

impl WatermarkSource {
    /// The source for `column` of `plan`, and whether the stream descends in it. `None` if it has no watermark.
    pub fn of(plan: &Plan, column: &PhysicalExprRef, progress_lookup: ProgressLookup) -> Option<(Self, bool)> {
        let ordered = |PhysicalSortExpr { options, .. }| {
            (Self::Ordered(OrderCheck::new(PhysicalSortExpr::new(Arc::clone(column), options))), options.descending)
        };
        let from_origin = || {
            let (origin, formula) = origin_of(plan, column)?;
            let schema = origin.schema();
            if let Some(watermark) = progress_lookup(origin).and_then(|report| report.watermark_of(&formula, &schema)) {
                let descending = watermark.descending;
                return Some((Self::Reported(watermark), descending));
            }
            let source = monotone_column(&formula, &schema).filter(|monotone| monotone.slack.is_zero())?.column;
            // Several partitions can be merged only by an order that DataFusion knows of.
            order_of(origin, Arc::new(source))
                .filter(|_| origin.output_partitioning().partition_count() == 1)
                .map(ordered)
        };
        from_origin().or_else(|| order_of(plan, Arc::clone(column)).map(ordered))
    }
}

/// How much one poll may read. The batch that crosses a limit is still taken whole.
#[derive(Debug, Clone, Copy)]
pub struct ReadLimit {
    pub rows: usize,
    pub bytes: usize,
}

/// One input of the join.
pub struct StreamReader {
    pub event_time: EventTime,
    /// No row that `poll_rows` has yet to return lies before this event time.
    pub watermark: Option<ScalarValue>,
    pub key_watermarks: KeyWatermarks,
    /// The error that the stream ended with. The join raises it after it has handled the rows that came before.
    pub error: Option<DataFusionError>,
    /// `None` once the stream has ended.
    batches: Option<SendableRecordBatchStream>,
    /// The remaining slices of the last batch.
    unread: VecDeque<RecordBatch>,
    source: WatermarkSource,
}

impl StreamReader {
    pub fn new(event_time: EventTime, source: WatermarkSource, batches: SendableRecordBatchStream) -> Self {
        let key_watermarks = vec![None; event_time.expiry_rules.len()];
        Self {
            event_time,
            watermark: None,
            key_watermarks,
            error: None,
            batches: Some(batches),
            unread: VecDeque::new(),
            source,
        }
    }

    pub fn has_ended(&self) -> bool {
        self.batches.is_none()
    }

    /// Returns the rows that have arrived. It is also ready, with no rows, if the watermark has advanced or the stream
    /// has ended or failed.
    pub fn poll_rows(&mut self, context: &mut Context, mut limit: ReadLimit) -> Poll<Vec<RecordBatch>> {
        let (mut rows, old_watermark) = (Vec::new(), self.watermark.clone());
        let mut read = || {
            while limit.rows > 0 && limit.bytes > 0 {
                let Poll::Ready(Some(batch)) = self.poll_batch(context)? else { break };
                let (batch, error) = match &mut self.source {
                    WatermarkSource::Ordered(order) => order.check(batch)?,
                    WatermarkSource::Reported(_) => (batch, None),
                };
                self.event_time.check(&self.key_watermarks, &batch)?;
                limit.rows = limit.rows.saturating_sub(batch.num_rows());
                limit.bytes = limit.bytes.saturating_sub(sliced_size(&batch));
                rows.extend((batch.num_rows() > 0).then_some(batch));
                error.map_or(Ok(()), Err)?;
            }
            self.advance()
        };
        self.error = read().err();
        let has_news = !rows.is_empty() || self.watermark != old_watermark || self.error.is_some() || self.has_ended();
        if has_news { Poll::Ready(rows) } else { Poll::Pending }
    }

    fn poll_batch(&mut self, context: &mut Context) -> Poll<Option<Result<RecordBatch>>> {
        while let (true, Some(batches)) = (self.unread.is_empty(), &mut self.batches) {
            match std::task::ready!(batches.poll_next_unpin(context)).transpose()? {
                Some(batch) => self.unread.extend(slices(batch, BATCH_ROWS)),
                None => self.batches = None,
            }
        }
        Poll::Ready(self.unread.pop_front().map(Ok))
    }

    fn advance(&mut self) -> Result<()> {
        let watermark = match &self.source {
            WatermarkSource::Ordered(order) => order.last()?,
            // A reported watermark applies only to the rows after those in `unread`.
            WatermarkSource::Reported(watermark) => watermark.get()?.filter(|_| self.unread.is_empty()),
        };
        let watermark =
            watermark.filter(|watermark| !watermark.is_null() && Some(watermark) != self.watermark.as_ref());
        if let Some((watermark, batches)) = watermark.zip(self.batches.as_ref()) {
            self.event_time.advance(&mut self.key_watermarks, &watermark, &batches.schema())?;
            self.watermark = Some(watermark);
        }
        Ok(())
    }
}
