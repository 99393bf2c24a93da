//! Gathers the right rows of many partitions into few, where there are more partitions than cores.
//!
//! Probes are only fast if many visit the index together. No partition waits for another:
//! each adds its batches, and takes all that are there once they are enough, or if it is the last one.

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::utils::memory::RecordBatchMemoryCounter;
use datafusion::execution::{SendableRecordBatchStream, async_try_stream};
use futures::TryStreamExt;
use parking_lot::Mutex;

use crate::operators::batches::source::boxed;
use crate::operators::join::budget::Budget;
use crate::operators::resources::memory::Memory;

#[derive(Default)]
pub struct ProbeCoalescer(Mutex<State>);

#[derive(Default)]
struct State {
    /// The partitions that have started, and will come back for more.
    participants: usize,
    seen_rows: usize,
    heap: Option<Heap>,
}

/// Batches that no partition has taken yet.
struct Heap {
    batches: Vec<RecordBatch>,
    rows: usize,
    counter: RecordBatchMemoryCounter,
    memory: Memory,
}

impl ProbeCoalescer {
    /// For a partition that is being polled.
    pub fn enter(self: &Arc<Self>) -> CoalescerHandle {
        self.0.lock().participants += 1;
        CoalescerHandle(Some(Arc::clone(self)))
    }
}

/// One partition's part in a `ProbeCoalescer`, until it leaves.
pub struct CoalescerHandle(Option<Arc<ProbeCoalescer>>);

impl CoalescerHandle {
    /// The batches that this partition takes, up to about `most_rows` rows at a time.
    pub fn gather(
        mut self,
        budget: Budget,
        mut own: SendableRecordBatchStream,
        most_rows: usize,
        expected_rows: Option<usize>,
    ) -> SendableRecordBatchStream {
        let schema = own.schema();
        let batches = async_try_stream(move |mut emitter| async move {
            while self.0.is_some() {
                let taken = match own.try_next().await? {
                    Some(batch) => self.add(&budget, batch, most_rows, expected_rows.unwrap_or(0)),
                    None => self.leave(),
                };
                for batch in taken.map(|heap| heap.batches).unwrap_or_default() {
                    emitter.emit(batch).await;
                }
            }
            Ok(())
        });
        boxed(schema, batches)
    }

    fn add(&self, budget: &Budget, batch: RecordBatch, most_rows: usize, expected_rows: usize) -> Option<Heap> {
        let state = &mut *self.0.as_ref()?.0.lock();
        state.seen_rows += batch.num_rows();
        // Every core gets a share, however few rows there are.
        let enough = most_rows.min(expected_rows.max(state.seen_rows) / (2 * budget.busy));
        let heap = state.heap.get_or_insert_with(|| Heap {
            batches: Vec::new(),
            rows: 0,
            counter: RecordBatchMemoryCounter::new(),
            memory: budget.probe_memory(),
        });
        let fits = heap.memory.try_grow(heap.counter.count_batch(&batch));
        heap.rows += batch.num_rows();
        heap.batches.push(batch);
        state.heap.take_if(|heap| !fits || heap.rows >= enough)
    }

    fn leave(&mut self) -> Option<Heap> {
        let coalescer = self.0.take()?;
        let state = &mut *coalescer.0.lock();
        state.participants -= 1;
        state.heap.take_if(|_| state.participants == 0)
    }
}

impl Drop for CoalescerHandle {
    fn drop(&mut self) {
        self.leave();
    }
}
