//! Emits the output that belongs to a row and not to a pair: unpaired rows, and the states of a fused aggregate.

use arrow::array::{ArrayRef, RecordBatch};
use arrow::buffer::BooleanBuffer;
use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;
use futures::TryStreamExt;

use crate::operators::batches::sender::BatchSender;
use crate::operators::join::context::JoinContext;
use crate::operators::resources::metrics::Phase;
use crate::output::aggregates::totals::ProbeResults;
use crate::output::columns::Columns;
use crate::side::Side;

/// Emits the aggregate state of the rows of `columns` that have a match.
///
/// `group_values` has one value for each `GROUP BY` expression that reads the other side.
pub async fn send_aggregates(
    context: &JoinContext,
    side: Side,
    columns: &Columns,
    folded: ProbeResults,
    group_values: &[ArrayRef],
    sender: &mut BatchSender,
) -> Result<()> {
    let Some(aggregate) = context.join.mode.aggregate() else { return Ok(()) };
    sender
        .send_bypassing(
            context.metrics().time(Phase::Output, || aggregate.matched(side, columns, folded, group_values))?,
        )
        .await
}

/// Emits the rows of `batch` that the join type wants without a partner, given which of them matched.
pub async fn send_unpaired(
    context: &JoinContext,
    side: Side,
    batch: &RecordBatch,
    matched: &BooleanBuffer,
    sender: &mut BatchSender,
) -> Result<()> {
    let Some(unpaired_rows) = context.join.unpaired_rows(side) else { return Ok(()) };
    let rows = context.metrics().time(Phase::Output, || match context.join.aggregate_of_all_matches() {
        Some(aggregate) => aggregate.unmatched(side, batch, matched),
        None => unpaired_rows.select(&context.join.output, side, batch, matched),
    })?;
    sender.send(rows).await?;
    sender.yield_if_due().await;
    Ok(())
}

/// [`send_unpaired`] for each of `batches`, where `matched` has a bit for each row of them all.
pub async fn send_all_unpaired(
    context: &JoinContext,
    side: Side,
    mut batches: SendableRecordBatchStream,
    matched: &BooleanBuffer,
    sender: &mut BatchSender,
) -> Result<()> {
    let mut first_row = 0;
    while let Some(batch) = batches.try_next().await? {
        send_unpaired(context, side, &batch, &matched.slice(first_row, batch.num_rows()), sender).await?;
        first_row += batch.num_rows();
    }
    Ok(())
}
