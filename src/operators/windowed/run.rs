//! Joins several windows at once, and emits their rows in the order of the windows.

use std::collections::VecDeque;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use arrow::array::RecordBatch;
use arrow::compute::concat_batches;
use arrow::datatypes::SchemaRef;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{DataFusionError, Result, ScalarValue, resources_err};
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::stream::RecordBatchReceiverStreamBuilder;
use futures::{StreamExt, TryFutureExt, TryStreamExt, stream};

use super::WindowJoinExec;
use super::cutter::{ClosedWindow, Cutter, Rows};
use super::progress::Progress;
use crate::operators::execution::build::Build;
use crate::operators::execution::collect::Collected;
use crate::operators::execution::partition::InMemory;
use crate::operators::execution::task::{KeptOrder, Task};
use crate::operators::support::metrics::JoinMetrics;
use crate::operators::support::outlet::{Outlet, finish};
use crate::operators::support::shared::SharedWork;
use crate::operators::support::source::{boxed, slices};
use crate::output::leftovers::Leftovers;
use crate::output::side::{Side, Sides};

/// The batches that a window's own task may produce ahead of its turn. Any more would
/// have left the cache before they are read, so the reader produces the rest itself.
const BATCHES_AHEAD: usize = 8;
/// For each core.
const WINDOWS_AT_ONCE: usize = 2;
/// A window with this many possible pairs is shared out over all cores.
const LARGE_PAIRS: usize = 1 << 24;

impl WindowJoinExec {
    pub(super) fn run(&self, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let partitions = context.session_config().target_partitions().max(1);
        let task = |sharing| {
            Arc::new(Task {
                condition: Arc::clone(&self.condition),
                join_type: self.join_type,
                inputs: Sides::from_fn(|side| self.inputs[side].schema()),
                output: self.shape.clone(),
                summary: None,
                context: Arc::clone(&context),
                metrics: JoinMetrics::new(&self.metrics, 0),
                partitions,
                sharing,
                kept_order: KeptOrder::None,
                window_limit: usize::MAX,
                endless: false,
            })
        };
        self.progress.set(None);
        let mut pipeline = Pipeline {
            cutter: Some(Cutter::new(&self.inputs, &self.window_keys, self.condition.nulls_match, &context)?),
            running: VecDeque::new(),
            alone: task(1),
            shared: task(partitions),
            progress: self.progress.clone(),
        };
        let baseline = pipeline.alone.metrics.baseline.clone();
        let batches =
            boxed(Arc::clone(&self.shape.schema), stream::poll_fn(move |context| pipeline.poll_next(context)));
        Ok(finish(batches, None, baseline))
    }
}

struct Pipeline {
    /// `None` after the last window, or an error.
    cutter: Option<Cutter>,
    running: VecDeque<(Option<ScalarValue>, SendableRecordBatchStream)>,
    /// For a window that one thread joins, and one that all do.
    alone: Arc<Task>,
    shared: Arc<Task>,
    progress: Progress,
}

impl Pipeline {
    fn poll_next(&mut self, context: &mut Context) -> Poll<Option<Result<RecordBatch>>> {
        loop {
            self.start_windows(context);
            let Some((key, batches)) = self.running.front_mut() else {
                return if self.cutter.is_some() { Poll::Pending } else { Poll::Ready(None) };
            };
            if let Some(batch) = ready!(batches.poll_next_unpin(context)) {
                return Poll::Ready(Some(batch));
            }
            self.progress.set(key.take().filter(|key| !key.is_null()));
            self.running.pop_front();
        }
    }

    fn start_windows(&mut self, context: &mut Context) {
        while self.running.len() < WINDOWS_AT_ONCE * self.alone.partitions
            && let Some(Poll::Ready(window)) = self.cutter.as_mut().map(|cutter| cutter.poll_window(context))
        {
            match window {
                Ok(Some(window)) => self.running.push_back((Some(window.key.clone()), self.join(window))),
                Ok(None) => self.cutter = None,
                // The windows before the error still come first.
                Err(error) => {
                    self.cutter = None;
                    self.running
                        .push_back((None, boxed(Arc::clone(&self.alone.output.schema), stream::iter([Err(error)]))));
                }
            }
        }
    }

    fn join(&self, ClosedWindow { rows, .. }: ClosedWindow) -> SendableRecordBatchStream {
        let counts = Sides::from_fn(|side| {
            rows[side].iter().flat_map(|rows| &rows.batches).map(RecordBatch::num_rows).sum::<usize>()
        });
        let task = if counts.left.saturating_mul(counts.right) >= LARGE_PAIRS { &self.shared } else { &self.alone };
        let schema = || Arc::clone(&task.output.schema);
        let has_output = |side: Side| {
            counts[side] > 0 && (counts[side.other()] > 0 || Leftovers::keep_unmatched(task.join_type, side))
        };
        if !Side::BOTH.into_iter().any(has_output) {
            return boxed(schema(), stream::empty());
        }

        let window = SharedWork::new(prepare(Arc::clone(task), rows));
        let part = |part: usize| {
            let (task, window) = (Arc::clone(task), window.result());
            Outlet::stream(schema(), task.batch_size(), move |mut outlet| async move {
                let Prepared { left, right, .. } = &*window.await?;
                let own: Vec<_> = right.iter().skip(part).step_by(task.sharing).cloned().map(Ok).collect();
                left.join(&task, boxed(Arc::clone(&task.inputs.right), stream::iter(own)), &mut outlet).await?;
                outlet.flush().await
            })
        };
        if task.sharing == 1 { with_head_start(part(0)) } else { in_parallel(schema(), (0..task.sharing).map(part)) }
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

struct Prepared {
    left: InMemory,
    /// In slices that the threads take in turn.
    right: Vec<RecordBatch>,
    _right_reservation: Option<MemoryReservation>,
}

async fn prepare(task: Arc<Task>, Sides { left, right }: Sides<Option<Rows>>) -> Result<Prepared> {
    // A live source may send a row at a time.
    let tidy = |side: Side, batches: Vec<RecordBatch>| -> Result<Vec<RecordBatch>> {
        let rows: usize = batches.iter().map(RecordBatch::num_rows).sum();
        let is_ragged = batches.len() > 1 && rows <= 1024 * batches.len();
        Ok(if is_ragged { vec![concat_batches(&task.inputs[side], &batches)?] } else { batches })
    };
    let left = stream::iter(tidy(Side::Left, left.map(|rows| rows.batches).unwrap_or_default())?).map(Ok);
    let left = boxed(Arc::clone(&task.inputs.left), left);
    let (collected, rest) =
        Collected::read(&task, Side::Left, left, task.build_memory(task.sharing).insisting()).await?;
    if rest.is_some() {
        return resources_err!("a stream's window does not fit in memory; use smaller windows or a higher limit");
    }
    let build = Build::new(&task, collected, Arc::clone(&task.condition), task.sharing).await?;

    let (right, reservation) = right.map(|rows| (rows.batches, rows.reservation)).unzip();
    let right = tidy(Side::Right, right.unwrap_or_default())?;
    let slice = |batch: RecordBatch| {
        let rows = batch.num_rows().div_ceil(task.sharing).min(task.chunk_rows());
        slices(batch, rows)
    };
    Ok(Prepared {
        left: InMemory::new(&task, build),
        right: right.into_iter().flat_map(slice).collect(),
        _right_reservation: reservation,
    })
}
