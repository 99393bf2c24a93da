//! Spilling for a join that keeps an order: input rows are numbered, and the result is sorted by those numbers.

use std::sync::Arc;

use arrow::array::{RecordBatch, UInt64Array};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use datafusion::common::{JoinSide, JoinType, Result};
use datafusion::execution::memory_pool::{GreedyMemoryPool, MemoryLimit};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{LexOrdering, PhysicalSortExpr};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::joins::utils::ColumnIndex;
use datafusion::physical_plan::sorts::sort::SortExec;
use futures::{StreamExt, TryStreamExt, stream};

use super::Spilled;
use crate::operators::execution::task::{KeptOrder, Task};
use crate::operators::support::outlet::Outlet;
use crate::operators::support::source::{boxed, plan_of};
use crate::output::assemble::Shape;
use crate::output::expressions::column_at;
use crate::output::side::Sides;

/// DataFusion's sort fails if it cannot hold a few batches, so it gets this much however small the pool is.
const MIN_SORT_BYTES: usize = 16 << 20;

/// The same join of inputs that end in a row number. Its output ends in the right one, and then any left one.
pub fn numbered_task(task: &Task) -> Arc<Task> {
    let inputs = Sides::from_fn(|side| with_number(&task.inputs[side]));
    let number_of = |side, schema: &Schema| ColumnIndex { index: schema.fields().len(), side };
    let mut output = task.output.clone();
    let has_left_rows = matches!(task.join_type, JoinType::Inner | JoinType::Right);
    let left = has_left_rows.then(|| number_of(JoinSide::Left, &task.inputs.left));
    for number in [number_of(JoinSide::Right, &task.inputs.right)].into_iter().chain(left) {
        output = Shape { schema: with_number(&output.schema), columns: [output.columns, vec![number]].concat() };
    }
    Arc::new(Task { inputs, output, kept_order: KeptOrder::None, endless: false, ..task.clone() })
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
    left: &Arc<Spilled>,
    task: &Task,
    mut right: SendableRecordBatchStream,
    outlet: &mut Outlet,
) -> Result<()> {
    if !task.endless {
        return join_and_sort(left, task, right, outlet).await;
    }
    while let Some(batch) = right.try_next().await? {
        join_and_sort(left, task, boxed(right.schema(), stream::iter([Ok(batch)])), outlet).await?;
        outlet.flush().await?;
    }
    Ok(())
}

async fn join_and_sort(
    left: &Arc<Spilled>,
    task: &Task,
    right: SendableRecordBatchStream,
    outlet: &mut Outlet,
) -> Result<()> {
    let (left, inner) = (Arc::clone(left), numbered_task(task));
    let (schema, width) = (Arc::clone(&inner.output.schema), task.output.columns.len());
    let unsorted = Outlet::stream(Arc::clone(&schema), task.batch_size(), move |mut outlet| async move {
        left.join(&inner, numbered(right), &mut outlet).await?;
        outlet.flush().await
    });
    let by_number = |column| PhysicalSortExpr::new_default(column_at(&schema, column));
    let mut ordering = LexOrdering::from([by_number(width)]);
    ordering.extend((width + 1..schema.fields().len()).map(by_number));

    let (context, bytes) = sort_context(task)?;
    let memory = task.window_memory();
    memory.try_grow(bytes);
    let mut sorted = SortExec::new(ordering, plan_of(unsorted)?).execute(0, context)?;
    while let Some(batch) = sorted.try_next().await? {
        outlet.send(task.output.batch(batch.columns()[..width].to_vec(), batch.num_rows())?).await?;
    }
    Ok(())
}

/// A pool for the sort alone, and its size. In the session's pool, it would take all that the join needs.
fn sort_context(task: &Task) -> Result<(Arc<TaskContext>, usize)> {
    let share = match task.context.memory_pool().memory_limit() {
        MemoryLimit::Finite(limit) => limit / (8 * task.partitions),
        _ => 0,
    };
    let bytes = share.max(MIN_SORT_BYTES);
    let runtime = RuntimeEnvBuilder::from_runtime_env(&task.context.runtime_env());
    let runtime = runtime.with_memory_pool(Arc::new(GreedyMemoryPool::new(bytes))).build_arc()?;
    let config = task.context.session_config().clone().with_sort_spill_reservation_bytes(bytes / 4);
    Ok((Arc::new(TaskContext::default().with_session_config(config).with_runtime(runtime)), bytes))
}
