//! The lazy results of a join, computed on background threads or on the thread that polls them.

use std::sync::{Arc, OnceLock};

use arrow::array::{AsArray, RecordBatch, UInt64Array};
use arrow::datatypes::SchemaRef;
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{DataFusionError, Result, exec_datafusion_err};
use datafusion::execution::TaskContext;
use datafusion::physical_plan::{ExecutionPlan, execute_stream};
use futures::channel::mpsc;
use futures::{SinkExt, Stream, StreamExt, TryStreamExt, stream};
use tokio::runtime::{Builder, Runtime};

/// The threads that all Arrow joins of the process share; one for each core.
fn runtime() -> Result<&'static Runtime> {
    static RUNTIME: OnceLock<std::io::Result<Runtime>> = OnceLock::new();
    let runtime = RUNTIME.get_or_init(|| Builder::new_multi_thread().thread_name("prefap").enable_all().build());
    runtime.as_ref().map_err(|error| exec_datafusion_err!("cannot start the join's threads: {error}"))
}

/// Runs `plan` as it is polled, on any executor. Only the tasks that it spawns go to the background threads.
pub fn run_in_place(
    plan: Arc<dyn ExecutionPlan>,
    context: Arc<TaskContext>,
) -> Result<impl Stream<Item = Result<RecordBatch>> + Send + 'static> {
    let runtime = runtime()?;
    let mut batches = stream::once(async { execute_stream(plan, context) }).try_flatten().boxed();
    Ok(stream::poll_fn(move |cx| {
        let _runtime = runtime.enter();
        batches.poll_next_unpin(cx)
    }))
}

/// Runs `plan` from the first poll on, a few batches ahead of the reader, until the stream is dropped.
/// Unlike with `run_in_place`, the reader may block on it from within an async task.
fn run_in_background(
    plan: Arc<dyn ExecutionPlan>,
    context: Arc<TaskContext>,
) -> impl Stream<Item = Result<RecordBatch>> + Send + 'static {
    datafusion::execution::async_try_stream(|mut emitter| async move {
        let (mut sender, mut receiver) = mpsc::channel(4);
        let task = {
            let _runtime = runtime()?.enter();
            SpawnedTask::spawn(async move {
                let mut batches = execute_stream(plan, context)?;
                while let Some(batch) = batches.next().await
                    && sender.send(batch?).await.is_ok()
                {}
                Ok(())
            })
        };
        while let Some(batch) = receiver.next().await {
            emitter.emit(batch).await;
        }
        // Unconstrained, since a caller that blocks inside an async task never refills Tokio's cooperative budget.
        let outcome = tokio::task::unconstrained(task.join_unwind()).await;
        outcome.map_err(|error| DataFusionError::ExecutionJoin(Box::new(error)))?
    })
}

/// The joined rows, batch by batch. Only as-of and nearest joins give them an order. Dropping it stops the join.
pub struct JoinBatches {
    schema: SchemaRef,
    batches: futures::executor::BlockingStream<futures::stream::BoxStream<'static, Result<RecordBatch>>>,
}

impl JoinBatches {
    pub(super) fn new(plan: Arc<dyn ExecutionPlan>, context: Arc<TaskContext>) -> Self {
        let schema = plan.schema();
        Self { schema, batches: futures::executor::block_on_stream(run_in_background(plan, context).boxed()) }
    }

    /// The schema of every batch, also if there are none.
    pub fn schema(&self) -> &SchemaRef {
        &self.schema
    }
}

impl Iterator for JoinBatches {
    type Item = Result<RecordBatch>;

    fn next(&mut self) -> Option<Self::Item> {
        self.batches.next()
    }
}

impl std::fmt::Debug for JoinBatches {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.debug_struct("JoinBatches").field("schema", &self.schema).finish_non_exhaustive()
    }
}

/// The row numbers of some joined rows. Rows are counted from 0, across all batches of an input.
#[derive(Debug, Clone)]
pub struct RowPairs {
    left: UInt64Array,
    right: UInt64Array,
}

impl RowPairs {
    /// The left row of each pair; NULL for an unmatched right row, and in a right semi or anti join.
    pub fn left(&self) -> &UInt64Array {
        &self.left
    }

    /// The right row of each pair; NULL for an unmatched left row, and in a left semi or anti join.
    pub fn right(&self) -> &UInt64Array {
        &self.right
    }
}

/// The joined rows as row numbers. Only as-of and nearest joins give them an order. Dropping it stops the join.
#[derive(Debug)]
pub struct JoinIndices {
    pub(super) batches: JoinBatches,
    /// The column that has each side's row numbers, if the join type gives that side.
    pub(super) columns: [Option<usize>; 2],
}

impl Iterator for JoinIndices {
    type Item = Result<RowPairs>;

    fn next(&mut self) -> Option<Self::Item> {
        Some(self.batches.next()?.map(|batch| {
            let [left, right] = self.columns.map(|column| match column {
                Some(column) => batch.column(column).as_primitive().clone(),
                None => UInt64Array::new_null(batch.num_rows()),
            });
            RowPairs { left, right }
        }))
    }
}
