//! Drops the left rows that are no right row's best match, so that a huge left side need not be held.

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::{JoinSide, JoinType, Result};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_plan::joins::utils::ColumnIndex;
use futures::TryStreamExt;

use super::build::build_side::BuildSide;
use super::context::JoinContext;
use super::probe::in_memory::InMemoryJoin;
use super::read::load::Load;
use crate::operators::batches::outlet::Outlet;
use crate::operators::batches::source::stream_of;
use crate::output::kernels::detach_all;
use crate::shape::Shape;
use crate::side::Side;

/// Reads on after `load`, about `load_rows` at a time, and keeps the best matches of `probes`.
///
/// Returns a load that has them all, or also what is left to read if they are too many to make room.
pub async fn shortlist(
    context: &JoinContext,
    (mut load, mut unread): (Load, Option<SendableRecordBatchStream>),
    probes: &[RecordBatch],
    load_rows: usize,
) -> Result<(Load, Option<SendableRecordBatchStream>)> {
    let (context, is_final) = (Arc::new(semi_join(context)), context.best.as_ref().is_some_and(|best| best.is_final));
    while let Some(rest) = unread {
        let read = load.rows;
        let batches = matched_rows(&context, load, probes).await?;
        let rows = batches.iter().map(RecordBatch::num_rows).sum();
        load = Load { batches, rows, kept_bytes: 0, memory: context.build_memory(1) };
        if 2 * rows > read && !is_final {
            return Ok((load, Some(rest)));
        }
        (load, unread) = load.read_on(&context, Side::Left, rest, 2 * rows..load_rows).await?;
    }
    Ok((load, None))
}

/// It takes the threads and the memory of all the partitions that wait for it.
fn semi_join(context: &JoinContext) -> JoinContext {
    let columns = (0..context.inputs.left.fields().len()).map(|index| ColumnIndex { index, side: JoinSide::Left });
    JoinContext {
        join_type: JoinType::LeftSemi,
        output: Shape { schema: Arc::clone(&context.inputs.left), columns: columns.collect() },
        partitions: context.partitions / context.sharing,
        ..context.alone()
    }
}

async fn matched_rows(context: &Arc<JoinContext>, left: Load, probes: &[RecordBatch]) -> Result<Vec<RecordBatch>> {
    let join = InMemoryJoin::new(context, BuildSide::new(context, left, 1).await?);
    let (own, probes) = (Arc::clone(context), stream_of(&context.inputs.right, probes.to_vec()));
    let rows = Outlet::stream(Arc::clone(&context.inputs.left), context.input_batch_rows(), |mut outlet| async move {
        join.join(&own, probes, &mut outlet).await?;
        outlet.flush().await
    });
    rows.and_then(|batch| std::future::ready(detach_all(batch).map_err(Into::into))).try_collect().await
}
