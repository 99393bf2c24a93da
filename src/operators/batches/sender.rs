//! Turns an `async` function into a partition's output stream, with batches of the configured size.
//!
//! The function is a generator: it runs only while the stream is polled, and pauses at each batch that it emits. With a
//! batch size of 8,192:
//!
//! ```text
//! send(20,000 rows)   emits slices of 8,192, 8,192 and 3,616 rows
//! send(5,000 rows)    emits the batch as it is
//! send(100 rows)      buffers the rows, until there are 8,192 or `flush` is called
//! ```

use std::task::{Poll, ready};

use arrow::array::RecordBatch;
use arrow::compute::BatchCoalescer;
use arrow::datatypes::SchemaRef;
use datafusion::common::{DataFusionError, Result, internal_datafusion_err};
use datafusion::execution::{SendableRecordBatchStream, TryEmitter, async_try_stream};
use datafusion::physical_plan::metrics::BaselineMetrics;
use futures::{StreamExt, stream};
use tokio::sync::mpsc;

use super::source::{boxed, slices};
use super::yield_timer::YieldTimer;

/// The handle through which a partition emits its output.
pub struct BatchSender {
    emitter: TryEmitter<RecordBatch, DataFusionError>,
    batch_size: usize,
    /// Created when the first small batch is sent.
    coalescer: Option<BatchCoalescer>,
    keeps_order: bool,
    timer: YieldTimer,
    /// In a stream from `stream_through`, the channel that skips the nodes on top.
    bypass: Option<mpsc::Sender<RecordBatch>>,
}

impl BatchSender {
    /// The stream of what `produce` sends. `produce` must end with `flush`.
    pub fn stream<F: Future<Output = Result<()>> + Send + 'static>(
        schema: SchemaRef,
        batch_size: usize,
        produce: impl FnOnce(Self) -> F + Send + 'static,
    ) -> SendableRecordBatchStream {
        let batches = async_try_stream(move |emitter| {
            produce(Self {
                emitter,
                batch_size,
                coalescer: None,
                keeps_order: false,
                timer: YieldTimer::default(),
                bypass: None,
            })
        });
        boxed(schema, batches)
    }

    /// Like `stream`, but the batches pass through the operators that `nodes` adds, unless sent with `send_bypassing`.
    ///
    /// A fused aggregate uses this to emit pairs, which still need aggregating, beside finished aggregate state.
    pub fn stream_through<F: Future<Output = Result<()>> + Send + 'static>(
        schema: SchemaRef,
        batch_size: usize,
        nodes: impl FnOnce(SendableRecordBatchStream) -> Result<SendableRecordBatchStream>,
        produce: impl FnOnce(Self) -> F + Send + 'static,
    ) -> Result<SendableRecordBatchStream> {
        let (bypass, mut bypassed) = mpsc::channel(1);
        let results =
            nodes(Self::stream(schema, batch_size, |sender| produce(Self { bypass: Some(bypass), ..sender })))?;
        let (schema, mut results) = (results.schema(), results.fuse());
        let both = stream::poll_fn(move |context| match bypassed.poll_recv(context) {
            Poll::Ready(Some(batch)) => Poll::Ready(Some(Ok(batch))),
            _ => results.poll_next_unpin(context).map(|next| next.or_else(|| bypassed.try_recv().ok().map(Ok))),
        });
        Ok(boxed(schema, both))
    }

    /// Sends a batch around the nodes of `stream_through`. If there are none, it is the same as `send`.
    pub async fn send_bypassing(&mut self, batch: RecordBatch) -> Result<()> {
        let Some(bypass) = &self.bypass else { return self.send(batch).await };
        for slice in slices(batch, self.batch_size) {
            bypass.send(slice).await.map_err(|_| internal_datafusion_err!("a join has outlived its output"))?;
        }
        Ok(())
    }

    /// Keeps later batches in order. Otherwise a large batch overtakes small ones that wait to be coalesced.
    pub fn keep_order(&mut self) {
        self.keeps_order = true;
    }

    /// Batches of at least half the batch size leave without a copy; smaller ones are coalesced.
    pub async fn send(&mut self, batch: RecordBatch) -> Result<()> {
        let rows = batch.num_rows();
        if self.keeps_order && rows * 2 >= self.batch_size {
            self.flush().await?;
        }
        if rows > self.batch_size {
            for slice in slices(batch, self.batch_size) {
                self.emitter.emit(slice).await;
            }
        } else if rows * 2 >= self.batch_size {
            self.emitter.emit(batch).await;
        } else if rows > 0 {
            let coalescer = self.coalescer.get_or_insert_with(|| BatchCoalescer::new(batch.schema(), self.batch_size));
            coalescer.push_batch(batch)?;
            if let Some(batch) = coalescer.next_completed_batch() {
                self.emitter.emit(batch).await;
            }
        }
        Ok(())
    }

    /// Emits the rows without coalescing. On an unbounded stream, the next batch may be a long time coming.
    pub async fn send_now(&mut self, batch: Option<RecordBatch>) -> Result<()> {
        for slice in batch.into_iter().flat_map(|batch| slices(batch, self.batch_size)).collect::<Vec<_>>() {
            self.emitter.emit(slice).await;
        }
        Ok(())
    }

    /// Emits the batches of a stream unchanged. They must already have the right size.
    pub async fn forward(&mut self, mut batches: SendableRecordBatchStream) -> Result<()> {
        while let Some(batch) = batches.next().await {
            self.emitter.emit(batch?).await;
        }
        Ok(())
    }

    /// Emits the rows that wait to be coalesced.
    pub async fn flush(&mut self) -> Result<()> {
        if let Some(coalescer) = &mut self.coalescer {
            coalescer.finish_buffered_batch()?;
            if let Some(batch) = coalescer.next_completed_batch() {
                self.emitter.emit(batch).await;
            }
        }
        Ok(())
    }

    /// Yields to the runtime if the time slice is used up. Call it in every loop that may run long.
    pub async fn yield_if_due(&mut self) {
        self.timer.yield_if_due().await;
    }
}

/// Wraps a node's output: records its metrics, and ends it after `fetch` rows. At the end or on an error, `batches` is
/// dropped at once, which frees all that it holds.
pub fn finish(
    batches: SendableRecordBatchStream,
    fetch: Option<usize>,
    baseline: BaselineMetrics,
) -> SendableRecordBatchStream {
    let schema = batches.schema();
    let mut remaining = fetch.unwrap_or(usize::MAX);
    let mut open = Some(batches).filter(|_| remaining > 0);
    let limited = stream::poll_fn(move |context| {
        let Some(batches) = &mut open else { return baseline.record_poll(Poll::Ready(None)) };
        let mut next = ready!(batches.poll_next_unpin(context));
        if let Some(Ok(batch)) = &mut next {
            if batch.num_rows() > remaining {
                *batch = batch.slice(0, remaining);
            }
            remaining -= batch.num_rows();
        }
        if remaining == 0 || !matches!(next, Some(Ok(_))) {
            open = None;
        }
        baseline.record_poll(Poll::Ready(next))
    });
    boxed(schema, limited)
}
