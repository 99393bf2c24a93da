//! Concatenates tiny batches, such as a cross join emits, since each batch has a fixed cost in every step of a join.

use std::task::Poll;

use arrow::array::RecordBatch;
use arrow::compute::concat_batches;
use datafusion::execution::{SendableRecordBatchStream, async_try_stream};
use futures::{TryStreamExt, poll};

use super::source::boxed;
use crate::output::kernels::can_always_concat;

/// A batch is tiny if it has less than this fraction of the batch size.
const TINY_FRACTION: usize = 32;

/// The rows of `input` in the same order. It joins only batches that are ready, and so never holds a row back.
pub fn without_tiny_batches(mut input: SendableRecordBatchStream, batch_size: usize) -> SendableRecordBatchStream {
    let schema = input.schema();
    if !can_always_concat(&schema) {
        return input;
    }
    let is_tiny = move |batch: &RecordBatch| batch.num_rows() < batch_size / TINY_FRACTION;
    let batches = async_try_stream(move |mut emitter| async move {
        let mut next = input.try_next().await;
        while let Some(batch) = next? {
            let (mut rows, mut batches, mut ahead) = (batch.num_rows(), vec![batch], None);
            while is_tiny(&batches[0]) && rows < batch_size / 2 {
                ahead = match poll!(input.try_next()) {
                    Poll::Ready(next) => Some(next),
                    Poll::Pending => None,
                };
                let Some(Ok(Some(batch))) = ahead.take_if(|ahead| matches!(ahead, Ok(Some(batch)) if is_tiny(batch)))
                else {
                    break;
                };
                rows += batch.num_rows();
                batches.push(batch);
            }
            let batch = if batches.len() == 1 { batches.remove(0) } else { concat_batches(&input.schema(), &batches)? };
            emitter.emit(batch).await;
            next = match ahead {
                Some(ahead) => ahead,
                None => input.try_next().await,
            };
        }
        Ok(())
    });
    boxed(schema, batches)
}
