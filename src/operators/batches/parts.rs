//! Cuts a stream into consecutive streams, for a step that has to see the end of its input before it emits.

use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Poll, ready};

use arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;
use futures::{StreamExt, TryStreamExt, stream};
use parking_lot::Mutex;

use super::source::{boxed, stream_of};

pub struct StreamParts {
    schema: SchemaRef,
    /// `None` at the end.
    unread: Arc<Mutex<Option<SendableRecordBatchStream>>>,
    /// The rows that the current part has yet to give.
    owed_rows: Arc<AtomicUsize>,
    is_unbounded: bool,
}

impl StreamParts {
    pub fn new(batches: SendableRecordBatchStream, is_unbounded: bool) -> Self {
        Self {
            schema: batches.schema(),
            unread: Arc::new(Mutex::new(Some(batches))),
            owed_rows: Arc::default(),
            is_unbounded,
        }
    }

    /// The next part, of up to `rows` rows. `None` at the end, or if the reader has dropped the previous part early and
    /// so needs no more. A part of an unbounded stream is one batch, since the next may be a long time coming.
    pub async fn next(&self, rows: usize) -> Result<Option<SendableRecordBatchStream>> {
        let Some(mut batches) = self.unread.lock().take().filter(|_| self.owed_rows.load(Relaxed) == 0) else {
            return Ok(None);
        };
        if !self.is_unbounded {
            *self.unread.lock() = Some(batches);
            return Ok(Some(self.first_rows(rows)));
        }
        let Some(batch) = batches.try_next().await? else { return Ok(None) };
        *self.unread.lock() = Some(batches);
        Ok(Some(stream_of(&self.schema, vec![batch])))
    }

    fn first_rows(&self, rows: usize) -> SendableRecordBatchStream {
        let (unread, owed_rows) = (Arc::clone(&self.unread), Arc::clone(&self.owed_rows));
        owed_rows.store(rows, Relaxed);
        let batches = stream::poll_fn(move |context| {
            let (unread, rows) = (&mut *unread.lock(), owed_rows.load(Relaxed));
            let Some(batches) = unread.as_mut().filter(|_| rows > 0) else { return Poll::Ready(None) };
            let Some(batch) = ready!(batches.poll_next_unpin(context)).transpose()? else {
                *unread = None;
                return Poll::Ready(None);
            };
            let taken = rows.min(batch.num_rows());
            owed_rows.store(rows - taken, Relaxed);
            if let Some(later) = unread.take_if(|_| taken < batch.num_rows()) {
                let rest = batch.slice(taken, batch.num_rows() - taken);
                *unread = Some(boxed(later.schema(), stream::iter([Ok(rest)]).chain(later)));
            }
            Poll::Ready(Some(Ok(batch.slice(0, taken))))
        });
        boxed(Arc::clone(&self.schema), batches)
    }
}
