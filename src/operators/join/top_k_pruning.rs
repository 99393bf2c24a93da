//! Drops the build rows that are in no probe row's top k, so that a huge build side need not be held.
//!
//! A top-k join always chooses among the left rows, so the optimizer cannot swap a huge left input to the probe side.
//! But if the probe rows are few and all known, at most `k` left rows for each of them matter, ties aside. As in a
//! streaming top-k, the rows kept so far and the next chunk are reduced to their top k again and again. The reduction
//! is the join itself, run as a left semi join.
//!
//! ```text
//! ON l.t <= r.t, top 1 by l.t DESC, for the probe rows r.t = 10 and 20
//!
//! kept so far   next left rows   kept
//!               3 8 15 25        8 15
//! 8 15          9 12 30          9 15
//! 9 15          18 22            9 15 18 22     the last chunk is left to the real join
//! ```
//!
//! [`super::start`] uses this to avoid a spill, and `spill::spilled_top_k` on the rows that it reads back. A spilled
//! group join also uses it without a top-k, and then keeps the rows that have any match.

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::{JoinType, Result};
use datafusion::execution::SendableRecordBatchStream;
use futures::TryStreamExt;

use super::budget::Budget;
use super::context::JoinContext;
use super::definition::JoinDefinition;
use super::plan::mode::JoinMode;
use super::probe::in_memory::InMemoryJoin;
use super::read::chunk::Chunk;
use crate::column_mapping::ColumnMapping;
use crate::operators::batches::sender::BatchSender;
use crate::operators::batches::source::stream_of;
use crate::output::kernels::detach_all;
use crate::side::Side;

/// Reads the rest of the build side after `chunk`, about `chunk_rows` at a time, and keeps the top k of `probes`.
///
/// Returns a chunk that has every row in the top k of some probe, and perhaps others. If a step keeps more than half of
/// its rows, it gives up unless it `must_finish`, and also returns the unread rows.
pub async fn prune_to_matches(
    context: &JoinContext,
    (mut chunk, mut unread): (Chunk, Option<SendableRecordBatchStream>),
    probes: &[RecordBatch],
    chunk_rows: usize,
    must_finish: bool,
) -> Result<(Chunk, Option<SendableRecordBatchStream>)> {
    let context = Arc::new(semi_join(context));
    while let Some(rest) = unread {
        let rows_before = chunk.rows;
        let batches = matched_rows(&context, chunk, probes).await?;
        let rows = batches.iter().map(RecordBatch::num_rows).sum();
        chunk = Chunk { batches, rows, kept_bytes: 0, memory: context.budget.build_memory(1) };
        if 2 * rows > rows_before && !must_finish {
            return Ok((chunk, Some(rest)));
        }
        // Each step reads at least as many new rows as were kept, so that the total work stays linear.
        (chunk, unread) = chunk.read_on(&context, Side::Left, rest, 2 * rows..chunk_rows).await?;
    }
    Ok((chunk, None))
}

/// The same join as a left semi join, with the threads and the memory of all the partitions that wait for it.
fn semi_join(context: &JoinContext) -> JoinContext {
    let output = ColumnMapping::of_side(Side::Left, &context.join.inputs.left);
    let mode = context.join.mode.top_k().cloned().map_or(JoinMode::Existence, JoinMode::TopK);
    JoinContext {
        join: JoinDefinition { join_type: JoinType::LeftSemi, mode, output, ..context.join.clone() },
        budget: Budget { partitions: context.budget.partitions / context.budget.sharing, ..context.budget.alone() },
    }
}

/// The rows of `left` that the semi join keeps, detached from the buffers of the dropped rows.
async fn matched_rows(context: &Arc<JoinContext>, left: Chunk, probes: &[RecordBatch]) -> Result<Vec<RecordBatch>> {
    let join = InMemoryJoin::new(context, left, 0).await?;
    let (moved_context, probes) = (Arc::clone(context), stream_of(&context.join.inputs.right, probes.to_vec()));
    let rows = BatchSender::stream(
        Arc::clone(&context.join.inputs.left),
        context.budget.input_batch_rows(),
        |mut sender| async move {
            join.join(&moved_context, probes, &mut sender).await?;
            sender.flush().await
        },
    );
    rows.and_then(|batch| std::future::ready(detach_all(batch).map_err(Into::into))).try_collect().await
}
