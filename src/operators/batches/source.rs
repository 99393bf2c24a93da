//! Wraps batches as streams and streams as plans, and slices and measures batches.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch};
use arrow::datatypes::SchemaRef;
use datafusion::common::Statistics;
use datafusion::common::{Result, internal_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{LexOrdering, PhysicalSortExpr};
use datafusion::physical_plan::empty::EmptyExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use datafusion::physical_plan::{ExecutionPlan, StatisticsArgs, StatisticsContext};
use datafusion::physical_plan::{Partitioning, execute_stream_partitioned};
use futures::{Stream, StreamExt, stream};
use parking_lot::Mutex;

use crate::output::kernels::can_always_concat;

/// The most rows in a batch that is merged from small buffered ones.
const MAX_MERGED_ROWS: usize = 4096;

pub fn boxed(
    schema: SchemaRef,
    batches: impl Stream<Item = Result<RecordBatch>> + Send + 'static,
) -> SendableRecordBatchStream {
    Box::pin(RecordBatchStreamAdapter::new(schema, batches))
}

pub fn stream_of(schema: &SchemaRef, batches: Vec<RecordBatch>) -> SendableRecordBatchStream {
    boxed(Arc::clone(schema), stream::iter(batches.into_iter().map(Ok)))
}

/// A stream of `batches`, which have already been read, followed by the `rest` of their stream.
pub fn replay(
    schema: &SchemaRef,
    batches: Vec<RecordBatch>,
    rest: Option<SendableRecordBatchStream>,
) -> SendableRecordBatchStream {
    boxed(Arc::clone(schema), stream_of(schema, batches).chain(stream::iter(rest).flatten()))
}

/// A plan of one partition that yields `batches`. It can be executed only once.
pub fn plan_of(batches: SendableRecordBatchStream) -> Result<Arc<dyn ExecutionPlan>> {
    one_shot(vec![batches], None, false)
}

/// Like [`plan_of`], with one or more partitions.
pub fn plan_of_partitions(partitions: Vec<SendableRecordBatchStream>) -> Result<Arc<dyn ExecutionPlan>> {
    one_shot(partitions, None, false)
}

/// The rows of one or more `partitions`, in other partitions.
pub fn repartitioned(
    partitions: Vec<SendableRecordBatchStream>,
    partitioning: Partitioning,
    task: &Arc<TaskContext>,
) -> Result<Vec<SendableRecordBatchStream>> {
    let plan = RepartitionExec::try_new(plan_of_partitions(partitions)?, partitioning)?;
    execute_stream_partitioned(Arc::new(plan), Arc::clone(task))
}

/// Like [`plan_of_partitions`], for partitions in a known order.
pub fn ordered_plan_of_partitions(
    partitions: Vec<SendableRecordBatchStream>,
    order: Option<LexOrdering>,
) -> Result<Arc<dyn ExecutionPlan>> {
    one_shot(partitions, order, false)
}

/// Like [`plan_of`], for an unbounded stream.
pub fn unbounded_plan_of(
    batches: SendableRecordBatchStream,
    order: Option<PhysicalSortExpr>,
) -> Result<Arc<dyn ExecutionPlan>> {
    one_shot(vec![batches], LexOrdering::new(order), true)
}

fn one_shot(
    partitions: Vec<SendableRecordBatchStream>,
    order: Option<LexOrdering>,
    is_unbounded: bool,
) -> Result<Arc<dyn ExecutionPlan>> {
    let schema = partitions[0].schema();
    let partition =
        |batches| Arc::new(OneShot { schema: Arc::clone(&schema), batches: Mutex::new(Some(batches)) }) as _;
    let partitions = partitions.into_iter().map(partition).collect();
    Ok(Arc::new(StreamingTableExec::try_new(schema, partitions, None, order, is_unbounded, None)?))
}

/// A partition that gives its stream away on the first execution, and fails on any other.
struct OneShot {
    schema: SchemaRef,
    batches: Mutex<Option<SendableRecordBatchStream>>,
}

impl PartitionStream for OneShot {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, _: Arc<TaskContext>) -> SendableRecordBatchStream {
        let used_up = || stream::iter([internal_err!("a join's input cannot be read twice")]);
        self.batches.lock().take().unwrap_or_else(|| boxed(Arc::clone(&self.schema), used_up()))
    }
}

impl std::fmt::Debug for OneShot {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str("OneShot")
    }
}

/// An empty plan with the schema and partition count of `plan`.
pub fn placeholder(plan: &Arc<dyn ExecutionPlan>) -> Arc<dyn ExecutionPlan> {
    Arc::new(EmptyExec::new(plan.schema()).with_partitions(plan.properties().partitioning.partition_count()))
}

/// Views of `batch` with at most `rows` rows each; none if it is empty.
pub fn slices(batch: RecordBatch, rows: usize) -> impl Iterator<Item = RecordBatch> {
    let total = batch.num_rows();
    (0..total).step_by(rows).map(move |start| batch.slice(start, rows.min(total - start)))
}

/// The row count in the statistics of `plan`, exact or not.
pub fn estimated_rows(plan: &Arc<dyn ExecutionPlan>) -> Option<usize> {
    statistics_of(plan)?.num_rows.get_value().copied()
}

pub fn statistics_of(plan: &Arc<dyn ExecutionPlan>) -> Option<Arc<Statistics>> {
    StatisticsContext::new().compute(plan.as_ref(), &StatisticsArgs::new()).ok()
}

/// Whether a buffered batch should be concatenated with the `later` ones.
///
/// A live source may send a row at a time. As in the size-tiered compaction of an LSM tree, a batch is merged only with
/// ones of at least half its size, so each row is copied just a few times.
pub fn should_merge(earlier: &RecordBatch, later: &[RecordBatch]) -> bool {
    let rows: usize = later.iter().map(RecordBatch::num_rows).sum();
    earlier.num_rows() <= 2 * rows
        && earlier.num_rows() + rows <= MAX_MERGED_ROWS
        && can_always_concat(earlier.schema_ref())
}

/// The size of these rows in bytes, without the rest of the buffers that they are a slice of.
pub fn sliced_size(batch: &RecordBatch) -> usize {
    let size = |column: &ArrayRef| {
        let text = column.as_string_view_opt().map(|views| views.total_buffer_bytes_used());
        let viewed = text.or_else(|| column.as_binary_view_opt().map(|views| views.total_buffer_bytes_used()));
        match viewed {
            // Each row also has a view of 16 bytes.
            Some(bytes) => bytes + column.len() * size_of::<u128>(),
            None => column.to_data().get_slice_memory_size().unwrap_or_else(|_| column.get_array_memory_size()),
        }
    };
    batch.columns().iter().map(size).sum()
}
