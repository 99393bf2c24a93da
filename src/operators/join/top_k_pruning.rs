//! Drops the left rows that are no right row's best match, so that a huge left side need not be held.

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::{JoinSide, JoinType, Result};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::joins::utils::ColumnIndex;
use futures::TryStreamExt;

use super::budget::Budget;
use super::build::build_side::BuildSide;
use super::context::JoinContext;
use super::definition::JoinDefinition;
use super::probe::in_memory::InMemoryJoin;
use super::read::chunk::Chunk;
use crate::column_mapping::ColumnMapping;
use crate::operators::batches::sender::BatchSender;
use crate::operators::batches::source::stream_of;
use crate::output::kernels::detach_all;
use crate::side::Side;

/// Reads on after `chunk`, about `chunk_rows` at a time, and keeps the best matches of `probes`.
///
/// Returns a load that has them all, or also what is left to read if they are too many to make room.
pub async fn prune_to_top_k(
    context: &JoinContext,
    (mut chunk, mut unread): (Chunk, Option<SendableRecordBatchStream>),
    probes: &[RecordBatch],
    chunk_rows: usize,
) -> Result<(Chunk, Option<SendableRecordBatchStream>)> {
    let (context, is_final) =
        (Arc::new(semi_join(context)), context.join.mode.top_k().is_some_and(|top_k| top_k.is_final));
    while let Some(rest) = unread {
        let read = chunk.rows;
        let batches = matched_rows(&context, chunk, probes).await?;
        let rows = batches.iter().map(RecordBatch::num_rows).sum();
        chunk = Chunk { batches, rows, kept_bytes: 0, memory: context.budget.build_memory(1) };
        if 2 * rows > read && !is_final {
            return Ok((chunk, Some(rest)));
        }
        (chunk, unread) = chunk.read_on(&context, Side::Left, rest, 2 * rows..chunk_rows).await?;
    }
    Ok((chunk, None))
}

/// It takes the threads and the memory of all the partitions that wait for it.
fn semi_join(context: &JoinContext) -> JoinContext {
    let columns = (0..context.join.inputs.left.fields().len()).map(|index| ColumnIndex { index, side: JoinSide::Left });
    let output = ColumnMapping { schema: Arc::clone(&context.join.inputs.left), columns: columns.collect() };
    JoinContext {
        join: JoinDefinition { join_type: JoinType::LeftSemi, output, ..context.join.clone() },
        budget: Budget { partitions: context.budget.partitions / context.budget.sharing, ..context.budget.alone() },
    }
}

async fn matched_rows(context: &Arc<JoinContext>, left: Chunk, probes: &[RecordBatch]) -> Result<Vec<RecordBatch>> {
    let join = InMemoryJoin::new(context, BuildSide::new(context, left, 1).await?);
    let (own, probes) = (Arc::clone(context), stream_of(&context.join.inputs.right, probes.to_vec()));
    let rows = BatchSender::stream(
        Arc::clone(&context.join.inputs.left),
        context.budget.input_batch_rows(),
        |mut sender| async move {
            join.join(&own, probes, &mut sender).await?;
            sender.flush().await
        },
    );
    rows.and_then(|batch| std::future::ready(detach_all(batch).map_err(Into::into))).try_collect().await
}
