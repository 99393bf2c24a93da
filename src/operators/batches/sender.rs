//! Where a partition sends its output: batches get their size, and long loops yield.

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

pub struct BatchSender {
    emitter: TryEmitter<RecordBatch, DataFusionError>,
    batch_size: usize,
    /// Made for the first small batch.
    coalescer: Option<BatchCoalescer>,
    keeps_order: bool,
    timer: YieldTimer,
    /// Leads past the nodes that the other batches go through, if there are any.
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

    /// As `stream`, with `nodes` on top of it, which the batches of `send_past` skip.
    pub fn stream_through<F: Future<Output = Result<()>> + Send + 'static>(
        schema: SchemaRef,
        batch_size: usize,
        nodes: impl FnOnce(SendableRecordBatchStream) -> Result<SendableRecordBatchStream>,
        produce: impl FnOnce(Self) -> F + Send + 'static,
    ) -> Result<SendableRecordBatchStream> {
        let (bypass, mut bypassed) = mpsc::channel(1);
        let results = nodes(Self::stream(schema, batch_size, |own| produce(Self { bypass: Some(bypass), ..own })))?;
        let (schema, mut results) = (results.schema(), results.fuse());
        let both = stream::poll_fn(move |context| match bypassed.poll_recv(context) {
            Poll::Ready(Some(batch)) => Poll::Ready(Some(Ok(batch))),
            _ => results.poll_next_unpin(context).map(|next| next.or_else(|| bypassed.try_recv().ok().map(Ok))),
        });
        Ok(boxed(schema, both))
    }

    pub async fn send_past(&mut self, batch: RecordBatch) -> Result<()> {
        let Some(bypass) = &self.bypass else { return self.send(batch).await };
        for slice in slices(batch, self.batch_size) {
            bypass.send(slice).await.map_err(|_| internal_datafusion_err!("a join has outlived its output"))?;
        }
        Ok(())
    }

    /// From now on, no large batch overtakes small ones that wait to be coalesced.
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

    /// For a stream, on which no batch waits for the next.
    pub async fn send_now(&mut self, batch: Option<RecordBatch>) -> Result<()> {
        for slice in batch.into_iter().flat_map(|batch| slices(batch, self.batch_size)).collect::<Vec<_>>() {
            self.emitter.emit(slice).await;
        }
        Ok(())
    }

    /// Sends on the batches of a stream that already have their size.
    pub async fn forward(&mut self, mut batches: SendableRecordBatchStream) -> Result<()> {
        while let Some(batch) = batches.next().await {
            self.emitter.emit(batch?).await;
        }
        Ok(())
    }

    pub async fn flush(&mut self) -> Result<()> {
        if let Some(coalescer) = &mut self.coalescer {
            coalescer.finish_buffered_batch()?;
            if let Some(batch) = coalescer.next_completed_batch() {
                self.emitter.emit(batch).await;
            }
        }
        Ok(())
    }

    /// To be called in every loop that may run long.
    pub async fn yield_if_due(&mut self) {
        self.timer.yield_if_due().await;
    }
}

/// Counts the output and ends it after `fetch` rows. At the end or an error, `batches` and all it holds are dropped.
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
