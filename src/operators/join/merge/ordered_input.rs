//! Reads the partitions of an input as one sorted stream, and fails if a row is out of its declared order.
//!
//! Sorted partitions are mostly ranges of a file, or take turns by whole batches. So they are merged in slices, without
//! a copy. Only if their rows interleave closely does DataFusion's merge take over, which compares row by row.
//!
//! ```text
//! partition 0    1 2 3 | 8 9
//! partition 1    4 5 6 7            merged: [1 2 3] [4 5 6 7] [8 9]
//! ```

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryConsumer;
use datafusion::execution::{SendableRecordBatchStream, TaskContext, async_try_stream};
use datafusion::physical_expr::LexOrdering;
use datafusion::physical_plan::common::spawn_buffered;
use datafusion::physical_plan::metrics::{BaselineMetrics, ExecutionPlanMetricsSet};
use datafusion::physical_plan::sorts::streaming_merge::StreamingMergeBuilder;
use datafusion::physical_plan::{ExecutionPlanProperties, execute_stream_partitioned};
use futures::TryStreamExt;
use futures::future::try_join_all;

use crate::expressions::evaluate;
use crate::operators::batches::slice_reader::SliceReader;
use crate::operators::batches::source::{boxed, replay};
use crate::operators::streams::order_check::{OrderCheck, comparator};
use crate::plan::Plan;

/// A partition of a table is read and checked this many batches ahead, on a thread of its own.
const PREFETCHED_BATCHES: usize = 8;
/// Slices are given up once there have been this many more than batches.
const MAX_EXTRA_SLICES: usize = 64;

/// The rows of `input` in `order`, in batches that are not empty and have at most `most_rows` rows.
pub fn open_in_order(
    input: &Plan,
    order: &LexOrdering,
    most_rows: usize,
    task: &Arc<TaskContext>,
) -> Result<SendableRecordBatchStream> {
    let is_stream = input.boundedness().is_unbounded();
    let open = |rows| {
        let rows = checked(rows, OrderCheck::of(order.clone(), is_stream), most_rows);
        // The watermark that a stream reports holds only if no rows are buffered above it.
        if is_stream { rows } else { spawn_buffered(rows, PREFETCHED_BATCHES) }
    };
    let partitions = execute_stream_partitioned(Arc::clone(input), Arc::clone(task))?;
    Ok(match <[_; 1]>::try_from(Vec::from_iter(partitions.into_iter().map(open))) {
        Ok([only]) => only,
        Err(partitions) => boxed(input.schema(), merged(partitions, order.clone(), most_rows, Arc::clone(task))),
    })
}

/// `rows` up to the first one that fails the `check`, and then its error.
pub fn checked(rows: SendableRecordBatchStream, mut check: OrderCheck, most_rows: usize) -> SendableRecordBatchStream {
    let (schema, mut reader) = (rows.schema(), SliceReader::new(rows, most_rows));
    let batches = async_try_stream(|mut emitter| async move {
        while let Some(batch) = reader.next().await? {
            let (batch, error) = check.check(batch)?;
            if batch.num_rows() > 0 {
                emitter.emit(batch).await;
            }
            error.map_or(Ok(()), Err)?;
        }
        Ok(())
    });
    boxed(schema, batches)
}

/// The next rows of a partition, with the values of their sort keys.
struct Head {
    batch: RecordBatch,
    values: Vec<ArrayRef>,
    rest: SendableRecordBatchStream,
}

impl Head {
    async fn of(mut rest: SendableRecordBatchStream, order: &LexOrdering) -> Result<Option<Self>> {
        while let Some(batch) = rest.try_next().await? {
            if batch.num_rows() > 0 {
                let values = order.iter().map(|key| evaluate(&key.expr, &batch)).collect::<Result<_>>()?;
                return Ok(Some(Self { values, batch, rest }));
            }
        }
        Ok(None)
    }
}

fn merged(
    partitions: Vec<SendableRecordBatchStream>,
    order: LexOrdering,
    most_rows: usize,
    task: Arc<TaskContext>,
) -> impl futures::Stream<Item = Result<RecordBatch>> + Send {
    async_try_stream(move |mut emitter| async move {
        let heads = try_join_all(partitions.into_iter().map(|rows| Head::of(rows, &order))).await?;
        let (mut heads, mut extra_slices) = (Vec::from_iter(heads.into_iter().flatten()), 0);
        while !heads.is_empty() && extra_slices <= MAX_EXTRA_SLICES {
            let (position, rows) = first_rows(&heads, &order)?;
            let Head { batch, values, rest } = heads.swap_remove(position);
            emitter.emit(batch.slice(0, rows)).await;
            if rows == batch.num_rows() {
                heads.extend(Head::of(rest, &order).await?);
                extra_slices = extra_slices.saturating_sub(1);
                continue;
            }
            let later = batch.num_rows() - rows;
            let values = values.iter().map(|values| values.slice(rows, later)).collect();
            heads.push(Head { batch: batch.slice(rows, later), values, rest });
            extra_slices += 1;
        }

        let Some(schema) = heads.first().map(|head| head.rest.schema()) else { return Ok(()) };
        let merge = StreamingMergeBuilder::new()
            .with_streams(heads.into_iter().map(|head| replay(&schema, vec![head.batch], Some(head.rest))).collect())
            .with_schema(schema)
            .with_expressions(&order)
            .with_metrics(BaselineMetrics::new(&ExecutionPlanMetricsSet::new(), 0))
            .with_batch_size(most_rows)
            .with_reservation(MemoryConsumer::new("PrefapJoinMerge").register(task.memory_pool()));
        let mut rows = merge.build()?;
        while let Some(batch) = rows.try_next().await? {
            emitter.emit(batch).await;
        }
        Ok(())
    })
}

/// The position of the head that comes first, and how many of its rows come before all other heads.
fn first_rows(heads: &[Head], order: &LexOrdering) -> Result<(usize, usize)> {
    let compare = |a: usize, b: usize| comparator(order, &heads[a].values, &heads[b].values);
    let mut first = 0;
    for other in 1..heads.len() {
        first = if compare(other, first)?(0, 0).is_lt() { other } else { first };
    }
    let mut rows = heads[first].batch.num_rows();
    for other in (0..heads.len()).filter(|&other| other != first) {
        let compare = compare(first, other)?;
        rows = count_leading(rows, |row| compare(row, 0).is_le());
    }
    Ok((first, rows.max(1)))
}

/// How many of the first `rows` satisfy `test`, which holds for some leading ones.
pub fn count_leading(rows: usize, test: impl Fn(usize) -> bool) -> usize {
    let (mut start, mut end) = (0, rows);
    while start < end {
        let middle = start.midpoint(end);
        (start, end) = if test(middle) { (middle + 1, end) } else { (start, middle) };
    }
    start
}
