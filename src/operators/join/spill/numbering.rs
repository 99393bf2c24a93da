//! Spilling for a join that keeps an order: input rows are numbered, and the result is sorted by those numbers.

use std::sync::Arc;
use std::task::{Poll, ready};

use arrow::array::{RecordBatch, UInt64Array};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::utils::memory::get_record_batch_memory_size;
use datafusion::common::{JoinSide, JoinType, Result};
use datafusion::execution::memory_pool::{GreedyMemoryPool, MemoryLimit};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{LexOrdering, PhysicalSortExpr};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::joins::utils::ColumnIndex;
use datafusion::physical_plan::sorts::sort::SortExec;
use futures::{Stream, StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use super::spilled::SpilledJoin;
use crate::expressions::column_at;
use crate::operators::batches::outlet::Outlet;
use crate::operators::batches::source::{boxed, plan_of, stream_of};
use crate::operators::join::context::JoinContext;
use crate::operators::join::plan::kept_order::KeptOrder;
use crate::shape::Shape;
use crate::side::Sides;

/// DataFusion's sort fails if it cannot hold a few batches, so it gets this much however small the pool is.
const MIN_SORT_BYTES: usize = 16 << 20;
const MIN_SORT_BATCHES: usize = 8;
/// No row leaves before its pass is sorted, and each pass reads the left side again. So passes
/// start small, for a `LIMIT`, and grow fast.
const FIRST_PASS_ROWS: usize = 64;
const PASS_GROWTH: usize = 16;

/// The same join of inputs that end in a row number. Its output ends in the right one, and then any left one.
pub fn numbered_context(context: &JoinContext) -> Arc<JoinContext> {
    let inputs = Sides::from_fn(|side| with_number(&context.inputs[side]));
    let number_of = |side, schema: &Schema| ColumnIndex { index: schema.fields().len(), side };
    let mut output = context.output.clone();
    let has_left_rows = matches!(context.join_type, JoinType::Inner | JoinType::Right);
    let left = has_left_rows.then(|| number_of(JoinSide::Left, &context.inputs.left));
    for number in [number_of(JoinSide::Right, &context.inputs.right)].into_iter().chain(left) {
        output = Shape { schema: with_number(&output.schema), columns: [output.columns, vec![number]].concat() };
    }
    Arc::new(JoinContext { inputs, output, kept_order: KeptOrder::None, endless: false, ..context.clone() })
}

pub fn numbered(batches: SendableRecordBatchStream) -> SendableRecordBatchStream {
    let (schema, mut next) = (with_number(&batches.schema()), 0);
    let number = {
        let schema = Arc::clone(&schema);
        move |batch: Result<RecordBatch>| {
            let (_, mut columns, rows) = batch?.into_parts();
            columns.push(Arc::new(UInt64Array::from_iter_values(next..next + rows as u64)));
            next += rows as u64;
            Ok(RecordBatch::try_new(Arc::clone(&schema), columns)?)
        }
    };
    boxed(schema, batches.map(number))
}

fn with_number(schema: &Schema) -> SchemaRef {
    let number = Arc::new(Field::new(format!("row_number_{}", schema.fields().len()), DataType::UInt64, true));
    Arc::new(Schema::new([&schema.fields()[..], &[number]].concat()))
}

/// Joins one partition of the right side with a left side that was spilled with its row numbers.
pub async fn join_in_order(
    left: &Arc<SpilledJoin>,
    context: &JoinContext,
    mut right: SendableRecordBatchStream,
    outlet: &mut Outlet,
) -> Result<()> {
    if context.endless {
        while let Some(batch) = right.try_next().await? {
            join_and_sort(left, context, stream_of(&right.schema(), vec![batch]), outlet).await?;
        }
        return Ok(());
    }
    let (schema, unread) = (right.schema(), Arc::new(Mutex::new(Some(right))));
    let mut rows = FIRST_PASS_ROWS;
    while unread.lock().is_some() {
        join_and_sort(left, context, boxed(Arc::clone(&schema), first_rows(Arc::clone(&unread), rows)), outlet).await?;
        rows = rows.saturating_mul(PASS_GROWTH);
    }
    Ok(())
}

/// Takes up to `rows` rows from the front of `unread`, which becomes `None` at its end.
fn first_rows(
    unread: Arc<Mutex<Option<SendableRecordBatchStream>>>,
    mut rows: usize,
) -> impl Stream<Item = Result<RecordBatch>> {
    stream::poll_fn(move |context| {
        let unread = &mut *unread.lock();
        let Some(batches) = unread.as_mut().filter(|_| rows > 0) else { return Poll::Ready(None) };
        let Some(batch) = ready!(batches.poll_next_unpin(context)).transpose()? else {
            *unread = None;
            return Poll::Ready(None);
        };
        let taken = rows.min(batch.num_rows());
        rows -= taken;
        if let Some(later) = unread.take_if(|_| taken < batch.num_rows()) {
            let rest = batch.slice(taken, batch.num_rows() - taken);
            *unread = Some(boxed(later.schema(), stream::iter([Ok(rest)]).chain(later)));
        }
        Poll::Ready(Some(Ok(batch.slice(0, taken))))
    })
}

async fn join_and_sort(
    left: &Arc<SpilledJoin>,
    context: &JoinContext,
    right: SendableRecordBatchStream,
    outlet: &mut Outlet,
) -> Result<()> {
    let (left, inner) = (Arc::clone(left), numbered_context(context));
    let (schema, width) = (Arc::clone(&inner.output.schema), context.output.columns.len());
    let mut unsorted = Outlet::stream(Arc::clone(&schema), context.batch_size(), move |mut outlet| async move {
        left.join(&inner, numbered(right), &mut outlet).await?;
        outlet.flush().await
    });
    let by_number = |column| PhysicalSortExpr::new_default(column_at(&schema, column));
    let mut ordering = LexOrdering::from([by_number(width)]);
    ordering.extend((width + 1..schema.fields().len()).map(by_number));

    let Some(first) = unsorted.try_next().await? else { return Ok(()) };
    let (task, bytes) = sort_context(context, &first)?;
    let unsorted = boxed(schema, stream::iter([Ok(first)]).chain(unsorted));
    let memory = context.right_memory();
    memory.try_grow(bytes);
    let mut sorted = SortExec::new(ordering, plan_of(unsorted)?).execute(0, task)?;
    while let Some(batch) = sorted.try_next().await? {
        outlet.send(context.output.batch(batch.columns()[..width].to_vec(), batch.num_rows())?).await?;
    }
    outlet.flush().await
}

/// A pool for the sort alone, and its size. In the session's pool, it would take all that the join needs.
fn sort_context(context: &JoinContext, batch: &RecordBatch) -> Result<(Arc<TaskContext>, usize)> {
    let share = match context.task.memory_pool().memory_limit() {
        MemoryLimit::Finite(limit) => limit / (8 * context.partitions),
        _ => 0,
    };
    let bytes = share.max(MIN_SORT_BYTES).max(MIN_SORT_BATCHES * get_record_batch_memory_size(batch));
    let runtime = RuntimeEnvBuilder::from_runtime_env(&context.task.runtime_env());
    let runtime = runtime.with_memory_pool(Arc::new(GreedyMemoryPool::new(bytes))).build_arc()?;
    let config = context.task.session_config().clone().with_sort_spill_reservation_bytes(bytes / 4);
    Ok((Arc::new(TaskContext::default().with_session_config(config).with_runtime(runtime)), bytes))
}
