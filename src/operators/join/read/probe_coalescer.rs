//! Coalesces the probe rows of many partitions into few large chunks, where there are more partitions than cores.
//!
//! Probing a large index is fast only if many probes are sorted and visit it together, and a chunk of that size in
//! every partition would take too much memory. So each partition adds its batches to one shared buffer, and takes the
//! whole buffer if it has become large enough, or if no other partition is left. No partition waits for another.
//!
//! Rows change partitions here, so [`crate::operators::join::start`] uses this only if the plan above cannot tell.

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::utils::memory::RecordBatchMemoryCounter;
use datafusion::execution::{SendableRecordBatchStream, async_try_stream};
use futures::TryStreamExt;
use parking_lot::Mutex;

use crate::operators::batches::source::boxed;
use crate::operators::join::budget::Budget;
use crate::operators::resources::memory::Memory;

/// The buffer that the partitions of one execution share.
#[derive(Default)]
pub struct ProbeCoalescer(Mutex<State>);

#[derive(Default)]
struct State {
    /// The partitions that have started, and will come back for more.
    participants: usize,
    /// The rows that all partitions have added so far.
    seen_rows: usize,
    buffer: Option<Buffer>,
}

/// Batches that no partition has taken yet.
struct Buffer {
    batches: Vec<RecordBatch>,
    rows: usize,
    counter: RecordBatchMemoryCounter,
    memory: Memory,
}

impl ProbeCoalescer {
    /// Registers a partition. It must already be being polled, since the others may leave their rows to it.
    pub fn enter(self: &Arc<Self>) -> CoalescerHandle {
        self.0.lock().participants += 1;
        CoalescerHandle(Some(Arc::clone(self)))
    }
}

/// One partition's part in a `ProbeCoalescer`, until it leaves.
pub struct CoalescerHandle(Option<Arc<ProbeCoalescer>>);

impl CoalescerHandle {
    /// Feeds this partition's `input` into the shared buffer, and yields the batches that this partition takes out, up
    /// to about `most_rows` rows at a time. `expected_rows` is an estimate for the whole probe side.
    pub fn coalesce(
        mut self,
        budget: Budget,
        mut input: SendableRecordBatchStream,
        most_rows: usize,
        expected_rows: Option<usize>,
    ) -> SendableRecordBatchStream {
        let schema = input.schema();
        let batches = async_try_stream(move |mut emitter| async move {
            while self.0.is_some() {
                let taken = match input.try_next().await? {
                    Some(batch) => self.add(&budget, batch, most_rows, expected_rows.unwrap_or(0)),
                    None => self.leave(),
                };
                for batch in taken.map(|buffer| buffer.batches).unwrap_or_default() {
                    emitter.emit(batch).await;
                }
            }
            Ok(())
        });
        boxed(schema, batches)
    }

    /// Adds `batch`, and takes the buffer if that is full or out of memory.
    fn add(&self, budget: &Budget, batch: RecordBatch, most_rows: usize, expected_rows: usize) -> Option<Buffer> {
        let state = &mut *self.0.as_ref()?.0.lock();
        state.seen_rows += batch.num_rows();
        // A chunk is at most half of one core's share of the rows, so that every core gets some however few there are.
        let enough = most_rows.min(expected_rows.max(state.seen_rows) / (2 * budget.active));
        let buffer = state.buffer.get_or_insert_with(|| Buffer {
            batches: Vec::new(),
            rows: 0,
            counter: RecordBatchMemoryCounter::new(),
            memory: budget.probe_memory(),
        });
        let fits = buffer.memory.try_grow(buffer.counter.count_batch(&batch));
        buffer.rows += batch.num_rows();
        buffer.batches.push(batch);
        state.buffer.take_if(|buffer| !fits || buffer.rows >= enough)
    }

    /// Deregisters the partition. The last one to leave gets what remains in the buffer.
    fn leave(&mut self) -> Option<Buffer> {
        let coalescer = self.0.take()?;
        let state = &mut *coalescer.0.lock();
        state.participants -= 1;
        state.buffer.take_if(|_| state.participants == 0)
    }
}

impl Drop for CoalescerHandle {
    fn drop(&mut self) {
        self.leave();
    }
}
