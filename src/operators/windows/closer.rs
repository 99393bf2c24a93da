//! Splits two ordered streams into tumbling windows, and pairs the windows that have the same key.
//!
//! This is the merge step of a sort-merge join, on window keys. A side has *closed* a window when it can have no more
//! rows in it: a row of a later window has arrived, or the input has ended. A node below the join can also say so
//! sooner, by reporting a watermark beyond the window, or that it has emitted the whole window (see
//! `streams/progress.rs`).
//!
//! A window is emitted when both sides have closed it. Each line is one moment, with the keys that have arrived so far:
//!
//! ```text
//! left     right
//! 1 1 3    1          only the left side has closed window 1, so only the right side is read
//! 1 1 3    1 2 2      window 1 is emitted, with two left rows and one right row
//! 1 1 3    1 2 2 3    window 2 is emitted, with no left row and two right rows
//! ```

use std::cmp::Ordering;
use std::collections::VecDeque;
use std::sync::Arc;
use std::task::{Context, Poll};

use arrow::array::RecordBatch;
use arrow::compute::{SortOptions, partition};
use datafusion::common::utils::compare_rows;
use datafusion::common::utils::memory::get_record_batch_memory_size;
use datafusion::common::{DataFusionError, Result, ScalarValue};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryReservation};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_plan::ExecutionPlan;
use futures::StreamExt;

use super::key::WindowKey;
use crate::compat::version::normalize_float_zero;
use crate::expressions::evaluate;
use crate::operators::streams::order_check::OrderCheck;
use crate::operators::streams::origin::origin_of;
use crate::operators::streams::progress::{Progress, ProgressLookup, ReportedWatermark};
use crate::side::{Side, Sides};

/// The rows of one side in one window.
pub struct WindowRows {
    key: ScalarValue,
    pub batches: Vec<RecordBatch>,
    pub reservation: MemoryReservation,
}

/// A window that both sides have closed. Either side may have no rows in it.
pub struct ClosedWindow {
    pub key: ScalarValue,
    pub rows: Sides<Option<WindowRows>>,
}

/// Turns two inputs into one sequence of closed windows, in key order.
pub struct WindowCloser {
    sides: Sides<WindowInput>,
    options: SortOptions,
    nulls_match: bool,
    /// The key of the last window that was returned.
    last_key: Option<ScalarValue>,
}

impl WindowCloser {
    pub fn new(sides: Sides<WindowInput>, options: SortOptions, nulls_match: bool) -> Self {
        Self { sides, options, nulls_match, last_key: None }
    }

    /// The next closed window, or `None` after the last one.
    ///
    /// It reads only from a side that has not closed that window, which puts backpressure on the faster side.
    pub fn poll_window(&mut self, context: &mut Context) -> Poll<Result<Option<ClosedWindow>>> {
        let mut pending = Sides { left: false, right: false };
        loop {
            let key = self.next_key();
            let is_open = |side: Side| !self.has_closed(side, key.as_ref());
            match (
                Side::BOTH.into_iter().find(|&side| is_open(side) && !pending[side]),
                Side::BOTH.into_iter().any(is_open),
            ) {
                (Some(side), _) => pending[side] = self.sides[side].poll_batch(context)?.is_pending(),
                (None, true) => return Poll::Pending,
                (None, false) => return Poll::Ready(Ok(key.map(|key| self.take(key)))),
            }
        }
    }

    fn compare(&self, a: &ScalarValue, b: &ScalarValue) -> Ordering {
        // Both sides' keys have one type, so they always compare.
        compare_rows(std::slice::from_ref(a), std::slice::from_ref(b), &[self.options]).unwrap_or(Ordering::Equal)
    }

    /// The key of the first window that has rows. If none has, that of an empty window that both sides report complete,
    /// so that a join above this one learns of it.
    fn next_key(&self) -> Option<ScalarValue> {
        let by_key_order = |a: &&ScalarValue, b: &&ScalarValue| self.compare(a, b);
        let Sides { left, right } = &self.sides;
        let with_rows = [left, right].into_iter().filter_map(|side| side.windows.front()).map(|rows| &rows.key);
        let is_new = |key: &&ScalarValue| self.last_key.as_ref().is_none_or(|last| self.compare(key, last).is_gt());
        let empty =
            || Some(std::cmp::min_by(left.complete.as_ref()?, right.complete.as_ref()?, by_key_order)).filter(is_new);
        with_rows.min_by(by_key_order).or_else(empty).cloned()
    }

    /// Whether `side` can have no more rows in the window `key`. Without a key, whether it has ended.
    fn has_closed(&self, side: Side, key: Option<&ScalarValue>) -> bool {
        let input = &self.sides[side];
        input.batches.is_none()
            || key.is_some_and(|key| {
                input.windows.back().is_some_and(|last| self.compare(&last.key, key).is_gt())
                    || input.complete.as_ref().is_some_and(|complete| self.compare(complete, key).is_ge())
                    || input.watermark.as_ref().is_some_and(|watermark| self.compare(watermark, key).is_gt())
            })
    }

    fn take(&mut self, key: ScalarValue) -> ClosedWindow {
        let mut rows = Sides { left: None, right: None };
        for side in Side::BOTH {
            // Unless `nulls_match`, a NULL key matches nothing, so each side's NULL rows get a separate window.
            let stays_apart = key.is_null() && !self.nulls_match && rows.left.is_some();
            let is_in_window =
                self.sides[side].windows.front().is_some_and(|first| self.compare(&first.key, &key).is_eq());
            if is_in_window && !stays_apart {
                rows[side] = self.sides[side].windows.pop_front();
            }
        }
        self.last_key = Some(key.clone());
        ClosedWindow { key, rows }
    }
}

/// What a node below the join reports. It can close a window before any row of a later one has arrived.
enum WindowProgress {
    /// The last window of which every row has been emitted. Such a node's output needs no order check.
    Complete(Progress),
    /// The watermark of the window key. Every window before it is closed.
    Watermark(ReportedWatermark),
}

impl WindowProgress {
    /// What the node that the window `key` of `plan` comes from reports about it, if anything.
    fn of(plan: &Arc<dyn ExecutionPlan>, key: &PhysicalExprRef, progress_lookup: ProgressLookup) -> Option<Self> {
        let (origin, key) = origin_of(plan, key)?;
        let report = progress_lookup(origin)?;
        let watermark = || report.watermark_of(&key, &origin.schema()).map(Self::Watermark);
        report.completed_window_of(&key).map(Self::Complete).or_else(watermark)
    }
}

/// One input of the join, with the rows that it has buffered, window by window.
pub struct WindowInput {
    /// `None` once the stream has ended.
    batches: Option<SendableRecordBatchStream>,
    key: PhysicalExprRef,
    order: OrderCheck,
    windows: VecDeque<WindowRows>,
    progress: Option<WindowProgress>,
    /// The last window that was reported complete, as of the last time that the input was pending.
    complete: Option<ScalarValue>,
    /// The reported watermark, as of the last time that the input was pending.
    watermark: Option<ScalarValue>,
    /// The error for a row out of order. It is raised once the windows before that row have been taken.
    error: Option<DataFusionError>,
    reservation: MemoryReservation,
}

impl WindowInput {
    pub fn new(
        plan: &Arc<dyn ExecutionPlan>,
        key: &WindowKey,
        progress_lookup: ProgressLookup,
        context: &Arc<TaskContext>,
    ) -> Result<Self> {
        Ok(Self {
            batches: Some(plan.execute(0, Arc::clone(context))?),
            key: Arc::clone(&key.order.expr),
            order: OrderCheck::new(key.declared_order(plan)),
            windows: VecDeque::new(),
            progress: WindowProgress::of(plan, &key.order.expr, progress_lookup),
            complete: None,
            watermark: None,
            error: None,
            reservation: MemoryConsumer::new("PrefapJoinWindow").register(context.memory_pool()),
        })
    }

    fn poll_batch(&mut self, context: &mut Context) -> Poll<Result<()>> {
        self.error.take().map_or(Ok(()), Err)?;
        match self.batches.as_mut().map(|batches| batches.poll_next_unpin(context)) {
            Some(Poll::Ready(Some(batch))) => self.add(batch?)?,
            Some(Poll::Ready(None)) | None => self.batches = None,
            Some(Poll::Pending) => {
                // A node may report progress before the rows that it covers have been read here. Only a pending input
                // is sure to have delivered them all, so reading the report sooner could close a window too early.
                match &self.progress {
                    Some(WindowProgress::Complete(window)) => self.complete = window.get(),
                    Some(WindowProgress::Watermark(watermark)) => self.watermark = watermark.get()?,
                    None => {}
                }
                return Poll::Pending;
            }
        }
        Poll::Ready(Ok(()))
    }

    fn add(&mut self, mut batch: RecordBatch) -> Result<()> {
        if batch.num_rows() > 0 && !matches!(self.progress, Some(WindowProgress::Complete(_))) {
            (batch, self.error) = self.order.check(batch)?;
        }
        if batch.num_rows() == 0 {
            return Ok(());
        }
        let keys = normalize_float_zero(&evaluate(&self.key, &batch)?);
        let row_bytes = get_record_batch_memory_size(&batch).div_ceil(batch.num_rows());
        for rows in partition(std::slice::from_ref(&keys))?.ranges() {
            let key = ScalarValue::try_from_array(&keys, rows.start)?;
            let mut window = match self.windows.pop_back_if(|last| last.key == key) {
                Some(open) => open,
                None => WindowRows { key, batches: Vec::new(), reservation: self.reservation.new_empty() },
            };
            window
                .reservation
                .try_grow(rows.len() * row_bytes)
                .map_err(|error| error.context("a stream's window does not fit in memory"))?;
            window.batches.push(batch.slice(rows.start, rows.len()));
            self.windows.push_back(window);
        }
        Ok(())
    }
}
