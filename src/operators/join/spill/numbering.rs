//! Restores the row order of a spilled join, by numbering the input rows and sorting the result by those numbers.
//!
//! Spilling reorders both sides, but the plan may rely on the order of the probe side (see [`KeptOrder`]). So the probe
//! side is taken in passes of 64, 1,024, 16,384, … rows, and each pass goes through these steps:
//!
//! ```text
//! right rows ──► append row number ──► SpilledJoin ──► external sort by ──► drop the numbers
//! left rows, spilled with their numbers ───┘           (right, left) number
//! ```

use std::sync::Arc;

use arrow::datatypes::Schema;
use datafusion::common::{JoinSide, JoinType, Result};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_expr::{LexOrdering, PhysicalSortExpr};
use datafusion::physical_plan::joins::utils::ColumnIndex;
use futures::TryStreamExt;

use super::row_numbers::{numbered, with_number};
use super::spilled::SpilledJoin;
use crate::column_mapping::ColumnMapping;
use crate::expressions::column_at;
use crate::operators::batches::parts::StreamParts;
use crate::operators::batches::sender::BatchSender;
use crate::operators::join::context::JoinContext;
use crate::operators::join::definition::JoinDefinition;
use crate::operators::join::plan::kept_order::KeptOrder;
use crate::operators::resources::external_sort::sorted;
use crate::side::Sides;

/// No row leaves before its pass is sorted, and each pass reads the left side again. So passes
/// start small, for a `LIMIT`, and grow fast.
const FIRST_PASS_ROWS: usize = 64;
const PASS_GROWTH: usize = 16;

/// The same join, in any order, over inputs whose last column is a row number. Its output ends in the right row number
/// and then, for an inner or right join, the left one.
pub fn numbered_context(context: &JoinContext) -> Arc<JoinContext> {
    let inputs = Sides::from_fn(|side| with_number(&context.join.inputs[side]));
    let number_of = |side, schema: &Schema| ColumnIndex { index: schema.fields().len(), side };
    let mut output = context.join.output.clone();
    let has_left_rows = matches!(context.join.join_type, JoinType::Inner | JoinType::Right);
    let left = has_left_rows.then(|| number_of(JoinSide::Left, &context.join.inputs.left));
    for number in [number_of(JoinSide::Right, &context.join.inputs.right)].into_iter().chain(left) {
        output =
            ColumnMapping { schema: with_number(&output.schema), columns: [output.columns, vec![number]].concat() };
    }
    let join = JoinDefinition {
        inputs,
        output,
        kept_order: KeptOrder::None,
        probe_is_unbounded: false,
        ..context.join.clone()
    };
    Arc::new(context.with_join(join))
}

/// Joins one partition of the right side with a left side that was spilled with its row numbers.
pub async fn join_in_order(
    left: &Arc<SpilledJoin>,
    context: &JoinContext,
    right: SendableRecordBatchStream,
    sender: &mut BatchSender,
) -> Result<()> {
    let (parts, mut rows) = (StreamParts::new(right, context.join.probe_is_unbounded), FIRST_PASS_ROWS);
    while let Some(part) = parts.next(rows).await? {
        join_and_sort(left, context, part, sender).await?;
        rows = rows.saturating_mul(PASS_GROWTH);
    }
    Ok(())
}

/// Runs one pass: joins `right`, sorts the result by its row numbers, and emits it without them.
async fn join_and_sort(
    left: &Arc<SpilledJoin>,
    context: &JoinContext,
    right: SendableRecordBatchStream,
    sender: &mut BatchSender,
) -> Result<()> {
    let (left, inner) = (Arc::clone(left), numbered_context(context));
    let (schema, width) = (Arc::clone(&inner.join.output.schema), context.join.output.columns.len());
    let unsorted =
        BatchSender::stream(Arc::clone(&schema), context.budget.batch_size(), move |mut sender| async move {
            left.join(&inner, numbered(right), &mut sender).await?;
            sender.flush().await
        });
    let by_number = |column| PhysicalSortExpr::new_default(column_at(&schema, column));
    let mut ordering = LexOrdering::from([by_number(width)]);
    ordering.extend((width + 1..schema.fields().len()).map(by_number));

    let memory = context.budget.probe_memory();
    let mut sorted = sorted(unsorted, ordering, &context.budget.task, &memory).await?;
    while let Some(batch) = sorted.try_next().await? {
        sender.send(context.join.output.batch(batch.columns()[..width].to_vec(), batch.num_rows())?).await?;
    }
    sender.flush().await
}
