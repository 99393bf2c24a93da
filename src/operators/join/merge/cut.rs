//! What a cutter works with, and what it hands over to the partitions.

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::execution::SendableRecordBatchStream;
use tokio::sync::mpsc::Sender;

use crate::operators::join::budget::Budget;
use crate::operators::join::plan::merge_plan::Merge;
use crate::operators::join::plan::spec::JoinSpec;
use crate::plan::Plan;
use crate::side::Sides;

/// A morsel has about this many batches' worth of rows, which repays setting up a join for it.
const MORSEL_BATCHES: usize = 32;
/// Under a memory limit, a morsel has a row for this many bytes of a partition's share of the pool. That covers the
/// row, its index, and the morsels that wait.
const BYTES_PER_ROW: usize = 1024;

pub struct Cutting {
    pub spec: Arc<JoinSpec>,
    pub merge: Arc<Merge>,
    pub budget: Budget,
    /// Gets the left and the right rows of each morsel.
    pub morsels: Sender<Sides<Vec<RecordBatch>>>,
}

/// The rows that a cutter leaves to the usual join.
pub struct Rest {
    pub outer: SendableRecordBatchStream,
    /// At least all rows that those match.
    pub inner: Plan,
    /// Whether the keys of a group join are known to be unique.
    pub has_unique_keys: bool,
}

impl Cutting {
    /// The number of rows to aim for on the larger side of a morsel.
    pub fn usual_rows(&self) -> usize {
        let share =
            self.budget.outer_memory().ceiling().map_or(usize::MAX, |quarter| 4 * quarter / self.budget.partitions);
        (MORSEL_BATCHES * self.budget.batch_size()).min(share / BYTES_PER_ROW).max(1)
    }

    /// Waits until a partition has room for the morsel.
    pub async fn send(&self, outer: Vec<RecordBatch>, inner: Vec<RecordBatch>) {
        self.budget.metrics.morsels.add(1);
        // Once the receiver is gone, this task is about to be cancelled.
        drop(self.morsels.send(Sides::with(self.merge.outer(), outer, inner)).await);
    }
}
