//! Runs DataFusion's sort, which can spill, in a memory pool of its own.
//!
//! In the session's pool, the sort would take the memory that other operators need, and would fail whenever they had
//! taken it first.

use datafusion::common::Result;
use datafusion::common::utils::memory::get_record_batch_memory_size;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::LexOrdering;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::sorts::sort::SortExec;
use futures::TryStreamExt;

use super::memory::{Memory, with_own_pool};
use crate::operators::batches::source::{plan_of, replay, stream_of};

/// The sort fails if it cannot hold a few batches, so it gets this much however small the session's pool is.
const MIN_SORT_BYTES: usize = 16 << 20;
const MIN_SORT_BATCHES: usize = 8;

/// Sorts `input`. The sort's pool is half of what `memory` may grow to, and is reserved in `memory`, which the caller
/// must keep until the result has been read.
pub async fn sorted(
    mut input: SendableRecordBatchStream,
    ordering: LexOrdering,
    task: &TaskContext,
    memory: &Memory,
) -> Result<SendableRecordBatchStream> {
    let schema = input.schema();
    let Some(first) = input.try_next().await? else { return Ok(stream_of(&schema, Vec::new())) };
    let share = memory.ceiling().map_or(0, |bytes| bytes / 2);
    let bytes = share.max(MIN_SORT_BYTES).max(MIN_SORT_BATCHES * get_record_batch_memory_size(&first));
    memory.try_grow(bytes);
    // A quarter of the pool is set aside for merging the sorted runs.
    let config = task.session_config().clone().with_sort_spill_reservation_bytes(bytes / 4);
    let task = with_own_pool(task, bytes)?.with_session_config(config);
    SortExec::new(ordering, plan_of(replay(&schema, vec![first], Some(input)))?).execute(0, task.into())
}
