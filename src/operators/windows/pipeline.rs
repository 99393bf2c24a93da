//! Joins several closed windows at once, and emits their rows in window order.
//!
//! It works like `StreamExt::buffered`: each window starts in a task of its own as soon as it is closed and there is
//! room, and the output is read from the oldest one. One thread joins a small window. For a large one, all threads
//! share the build side (the left rows), and each takes a part of the probe side (the right rows).

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use arrow::array::RecordBatch;
use arrow::compute::concat_batches;
use arrow::datatypes::SchemaRef;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{DataFusionError, Result, ScalarValue, resources_err};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::physical_plan::stream::RecordBatchReceiverStreamBuilder;
use futures::{StreamExt, TryFutureExt, TryStreamExt, stream};

use super::closer::{ClosedWindow, WindowCloser, WindowRows};
use super::per_window::PerWindowAggregate;
use crate::operators::batches::sender::{BatchSender, finish};
use crate::operators::batches::source::{boxed, slices, stream_of};
use crate::operators::join::budget::Budget;
use crate::operators::join::context::JoinContext;
use crate::operators::join::probe::in_memory::InMemoryJoin;
use crate::operators::join::read::chunk::Chunk;
use crate::operators::partitions::shared::SharedWork;
use crate::operators::streams::progress::Progress;
use crate::output::kernels::can_always_concat;
use crate::output::unpaired_rows::UnpairedRows;
use crate::side::{Side, Sides};

/// The batches of a window are concatenated if they have at most this many rows on average.
const SMALL_BATCH_ROWS: usize = 1024;

/// The batches that a window's own task may produce ahead of its turn. Any more would
/// have left the cache before they are read, so the reader produces the rest itself.
const BATCHES_AHEAD: usize = 8;
/// The number of windows that run at once, for each core.
const WINDOWS_AT_ONCE: usize = 2;
/// A window with at least this many possible pairs is joined by all cores.
const LARGE_PAIRS: usize = 1 << 24;

/// The output of a window join. `serial` is the context for a window that one thread joins. `progress` is set to the
/// key of each window once all its rows have been emitted.
pub fn join_windows(
    closer: WindowCloser,
    serial: JoinContext,
    aggregate: Option<Arc<PerWindowAggregate>>,
    progress: Progress,
) -> SendableRecordBatchStream {
    progress.set(None);
    let schema = aggregate.as_ref().map_or(Arc::clone(&serial.join.output.schema), |aggregate| aggregate.plan.schema());
    let baseline = serial.metrics().baseline.clone();
    let partitions = serial.budget.partitions;
    let parallel =
        Arc::new(serial.with_budget(Budget { sharing: partitions, active: partitions, ..serial.budget.clone() }));
    let mut pipeline = Pipeline {
        closer: Some(closer),
        running: VecDeque::new(),
        serial: Arc::new(serial),
        parallel,
        aggregate,
        progress,
    };
    finish(boxed(schema, stream::poll_fn(move |cx| pipeline.poll_next(cx))), None, baseline)
}

/// The windows in flight, and the source of further ones.
struct Pipeline {
    /// `None` after the last window, or an error.
    closer: Option<WindowCloser>,
    /// The key and the output of each started window, oldest first. An error takes a place too, without a key.
    running: VecDeque<(Option<ScalarValue>, SendableRecordBatchStream)>,
    /// The context for a window that one thread joins.
    serial: Arc<JoinContext>,
    /// The context for a window that all threads join.
    parallel: Arc<JoinContext>,
    aggregate: Option<Arc<PerWindowAggregate>>,
    progress: Progress,
}

impl Pipeline {
    fn poll_next(&mut self, cx: &mut Context) -> Poll<Option<Result<RecordBatch>>> {
        loop {
            self.start_windows(cx);
            let Some((key, batches)) = self.running.front_mut() else {
                return if self.closer.is_some() { Poll::Pending } else { Poll::Ready(None) };
            };
            if let Some(batch) = ready!(batches.poll_next_unpin(cx)) {
                return Poll::Ready(Some(batch));
            }
            self.progress.set(key.take().filter(|key| !key.is_null()));
            self.running.pop_front();
        }
    }

    fn start_windows(&mut self, cx: &mut Context) {
        while self.running.len() < WINDOWS_AT_ONCE * self.serial.budget.partitions
            && let Some(Poll::Ready(window)) = self.closer.as_mut().map(|closer| closer.poll_window(cx))
        {
            match window {
                Ok(Some(window)) => self.running.push_back((Some(window.key.clone()), self.join(window))),
                Ok(None) => self.closer = None,
                // The windows before the error still come first.
                Err(error) => {
                    self.closer = None;
                    self.running.push_back((
                        None,
                        boxed(Arc::clone(&self.serial.join.output.schema), stream::iter([Err(error)])),
                    ));
                }
            }
        }
    }

    /// Starts to join one window, and returns its output.
    fn join(&self, ClosedWindow { rows, .. }: ClosedWindow) -> SendableRecordBatchStream {
        let counts = Sides::from_fn(|side| {
            rows[side].iter().flat_map(|rows| &rows.batches).map(RecordBatch::num_rows).sum::<usize>()
        });
        let context =
            if counts.left.saturating_mul(counts.right) >= LARGE_PAIRS { &self.parallel } else { &self.serial };
        let schema = || Arc::clone(&context.join.output.schema);
        let has_output = |side: Side| {
            counts[side] > 0 && (counts[side.other()] > 0 || UnpairedRows::keep_unmatched(context.join.join_type, side))
        };
        if !Side::BOTH.into_iter().any(has_output) {
            return boxed(schema(), stream::empty());
        }

        if let Some(aggregate) = self.aggregate.clone() {
            let context = Arc::clone(context);
            let run = async move {
                let mut rows = rows;
                let batches = Sides::try_from_fn(|side| {
                    merge_small_batches(rows[side].take().map(|rows| rows.batches).unwrap_or_default())
                })?;
                aggregate.run(batches, Arc::clone(&context.budget.task))
            };
            return with_head_start(boxed(schema(), run.try_flatten_stream()));
        }

        let window = SharedWork::new(prepare(Arc::clone(context), rows));
        let part = |part: usize| {
            let (context, window) = (Arc::clone(context), window.result());
            BatchSender::stream(schema(), context.budget.batch_size(), move |mut sender| async move {
                let PreparedWindow { left, right, .. } = &*window.await?;
                let probes: Vec<_> = right.iter().skip(part).step_by(context.budget.sharing).cloned().collect();
                left.join(&context, stream_of(&context.join.inputs.right, probes), &mut sender).await?;
                sender.flush().await
            })
        };
        if context.budget.sharing == 1 {
            with_head_start(part(0))
        } else {
            in_parallel(schema(), (0..context.budget.sharing).map(part))
        }
    }
}

/// Produces the first batches in a task of its own, starting now.
fn with_head_start(mut batches: SendableRecordBatchStream) -> SendableRecordBatchStream {
    let schema = batches.schema();
    let head_start = SpawnedTask::spawn(async move {
        let first: Vec<_> = batches.by_ref().take(BATCHES_AHEAD).collect().await;
        stream::iter(first).chain(batches)
    });
    let joined = head_start.join_unwind().map_err(|error| DataFusionError::ExecutionJoin(Box::new(error)));
    boxed(schema, joined.try_flatten_stream())
}

/// Runs each of `parts` in a task of its own, and merges their batches in any order.
fn in_parallel(
    schema: SchemaRef,
    parts: impl ExactSizeIterator<Item = SendableRecordBatchStream>,
) -> SendableRecordBatchStream {
    let mut output = RecordBatchReceiverStreamBuilder::new(schema, BATCHES_AHEAD * parts.len());
    for mut batches in parts {
        let sender = output.tx();
        output.spawn(async move {
            while let Some(batch) = batches.try_next().await?
                && sender.send(Ok(batch)).await.is_ok()
            {}
            Ok(())
        });
    }
    output.build()
}

/// A window whose left rows are ready to be probed.
struct PreparedWindow {
    left: InMemoryJoin,
    /// The probe side, in slices that the threads take in turn.
    right: Vec<RecordBatch>,
    _right_reservation: Option<MemoryReservation>,
}

/// Concatenates the batches if they are small on average. A live source may send a row at a time.
fn merge_small_batches(batches: Vec<RecordBatch>) -> Result<Vec<RecordBatch>> {
    let rows: usize = batches.iter().map(RecordBatch::num_rows).sum();
    let should_concat =
        batches.len() > 1 && rows <= SMALL_BATCH_ROWS * batches.len() && can_always_concat(batches[0].schema_ref());
    Ok(if should_concat { vec![concat_batches(batches[0].schema_ref(), &batches)?] } else { batches })
}

async fn prepare(
    context: Arc<JoinContext>,
    Sides { left, right }: Sides<Option<WindowRows>>,
) -> Result<PreparedWindow> {
    let left =
        stream_of(&context.join.inputs.left, merge_small_batches(left.map(|rows| rows.batches).unwrap_or_default())?);
    let (chunk, rest) =
        Chunk::read(&context, Side::Left, left, context.budget.build_memory(context.budget.sharing).without_headroom())
            .await?;
    if rest.is_some() {
        return resources_err!("a stream's window does not fit in memory; use smaller windows or a higher limit");
    }
    let left = InMemoryJoin::new(&context, chunk, 0).await?;

    let (right, reservation) = right.map(|rows| (rows.batches, rows.reservation)).unzip();
    let right = merge_small_batches(right.unwrap_or_default())?;
    let slice = |batch: RecordBatch| {
        let rows = batch.num_rows().div_ceil(context.budget.sharing).min(context.budget.input_batch_rows());
        slices(batch, rows)
    };
    Ok(PreparedWindow { left, right: right.into_iter().flat_map(slice).collect(), _right_reservation: reservation })
}
