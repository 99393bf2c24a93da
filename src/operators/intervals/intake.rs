//! Reads what has arrived of one stream, and keeps track of how far it has come.

use std::collections::VecDeque;
use std::task::{Context, Poll};

use arrow::array::RecordBatch;
use datafusion::common::{DataFusionError, Result, ScalarValue};
use datafusion::execution::SendableRecordBatchStream;
use futures::StreamExt;

use super::clock::{Clock, Fronts};
use crate::operators::batches::source::{sliced_size, slices};
use crate::operators::streams::order_check::OrderCheck;
use crate::operators::streams::progress::Floor;

/// A longer batch is taken in parts, so that little is read ahead.
const BATCH_ROWS: usize = 8192;

/// Where the floor of a clock's column comes from.
pub enum Timing {
    /// It is the last value, since the stream is in order.
    Ordered(OrderCheck),
    Reported(Floor),
}

/// How much is read at once, beyond one batch.
#[derive(Debug, Clone, Copy)]
pub struct Portion {
    pub rows: usize,
    pub bytes: usize,
}

pub struct Intake {
    pub clock: Clock,
    pub floor: Option<ScalarValue>,
    pub fronts: Fronts,
    /// The error that the stream ended with, after the rows that came before it.
    pub error: Option<DataFusionError>,
    /// `None` once it has ended.
    batches: Option<SendableRecordBatchStream>,
    unread: VecDeque<RecordBatch>,
    timing: Timing,
}

impl Intake {
    pub fn new(clock: Clock, timing: Timing, batches: SendableRecordBatchStream) -> Self {
        let fronts = vec![None; clock.horizons.len()];
        Self { clock, floor: None, fronts, error: None, batches: Some(batches), unread: VecDeque::new(), timing }
    }

    pub fn has_ended(&self) -> bool {
        self.batches.is_none()
    }

    /// Pending unless there are rows, or the stream has moved on, ended or failed without any.
    pub fn poll_rows(&mut self, context: &mut Context, mut portion: Portion) -> Poll<Vec<RecordBatch>> {
        let (mut rows, floor) = (Vec::new(), self.floor.clone());
        let mut read = || {
            while portion.rows > 0 && portion.bytes > 0 {
                let Poll::Ready(Some(batch)) = self.poll_batch(context)? else { break };
                let (batch, error) = match &mut self.timing {
                    Timing::Ordered(order) => order.check(batch)?,
                    Timing::Reported(_) => (batch, None),
                };
                self.clock.check(&self.fronts, &batch)?;
                portion.rows = portion.rows.saturating_sub(batch.num_rows());
                portion.bytes = portion.bytes.saturating_sub(sliced_size(&batch));
                rows.extend((batch.num_rows() > 0).then_some(batch));
                error.map_or(Ok(()), Err)?;
            }
            self.advance()
        };
        self.error = read().err();
        let has_news = !rows.is_empty() || self.floor != floor || self.error.is_some() || self.has_ended();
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
        let floor = match &self.timing {
            Timing::Ordered(order) => order.last()?,
            // It is about the rows after those that are still unread.
            Timing::Reported(floor) => floor.get()?.filter(|_| self.unread.is_empty()),
        };
        let floor = floor.filter(|floor| !floor.is_null() && Some(floor) != self.floor.as_ref());
        if let Some((floor, batches)) = floor.zip(self.batches.as_ref()) {
            self.clock.advance(&mut self.fronts, &floor, &batches.schema())?;
            self.floor = Some(floor);
        }
        Ok(())
    }
}
