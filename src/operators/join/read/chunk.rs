//! Collects the batches of an input, for as long as the memory pool has room to index them.

use std::ops::Range;

use arrow::array::RecordBatch;
use arrow::compute::interleave_record_batch;
use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;
use futures::TryStreamExt;

use super::memory_estimate::MemoryEstimate;
use crate::algorithm::sort::sample::sample_positions;
use crate::operators::batches::source::{replay, slices};
use crate::operators::join::context::JoinContext;
use crate::operators::resources::memory::Memory;
use crate::side::Side;

/// Batches of one input that are in memory together, and a reservation that also covers indexing them.
#[derive(Debug)]
pub struct Chunk {
    pub batches: Vec<RecordBatch>,
    pub rows: usize,
    /// The part of the reservation that is for the batches, keys and match flags, and not for an index.
    pub kept_bytes: usize,
    pub memory: Memory,
}

impl Chunk {
    pub fn empty(memory: Memory) -> Self {
        Self { batches: Vec::new(), rows: 0, kept_bytes: 0, memory }
    }

    /// Reads until `input` ends or memory is refused. In the second case the last batch is kept all the same, and the
    /// rest of `input` is returned too.
    pub async fn read(
        context: &JoinContext,
        side: Side,
        input: SendableRecordBatchStream,
        memory: Memory,
    ) -> Result<(Self, Option<SendableRecordBatchStream>)> {
        Self::empty(memory).read_on(context, side, input, 0..usize::MAX).await
    }

    /// Like [`Self::read`], but appends to this chunk. It reads on to `rows.start` rows however little memory there is,
    /// and stops once it has `rows.end`.
    pub async fn read_on(
        mut self,
        context: &JoinContext,
        side: Side,
        mut input: SendableRecordBatchStream,
        rows: Range<usize>,
    ) -> Result<(Self, Option<SendableRecordBatchStream>)> {
        self.memory.shrink_to(0);
        let mut estimate = MemoryEstimate::new(context, side);
        let mut fits =
            self.batches.is_empty() || self.memory.try_grow(self.batches.iter().map(|batch| estimate.add(batch)).sum());
        self.kept_bytes = estimate.kept();
        while let Some(batch) = input.try_next().await? {
            if batch.num_rows() == 0 {
                continue;
            }
            fits &= self.memory.try_grow(estimate.add(&batch));
            self.rows += batch.num_rows();
            self.kept_bytes = estimate.kept();
            self.batches.extend(slices(batch, context.budget.input_batch_rows()));
            if ((!fits || self.rows >= rows.end) && self.rows >= rows.start) || estimate.is_at_limit() {
                return Ok((self, Some(input)));
            }
        }
        Ok((self, None))
    }

    /// A stream of the left batches in this chunk, followed by `rest`. The reservation is released, so that whoever
    /// reads the stream can reserve them.
    pub fn replay(self, context: &JoinContext, rest: Option<SendableRecordBatchStream>) -> SendableRecordBatchStream {
        replay(&context.join.inputs.left, self.batches, rest)
    }

    /// Up to `count` rows from all over the batches.
    pub fn sample(&self, count: usize) -> Result<Option<RecordBatch>> {
        if self.batches.is_empty() {
            return Ok(None);
        }
        let sizes: Vec<usize> = self.batches.iter().map(RecordBatch::num_rows).collect();
        Ok(Some(interleave_record_batch(&Vec::from_iter(&self.batches), &sample_positions(&sizes, count))?))
    }
}
