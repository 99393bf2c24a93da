//! Keeps a partition that is dropped early from blocking the others.
//!
//! DataFusion's hash join with a dynamic filter emits nothing until all its partitions have been polled through the
//! build phase. If one is dropped before that, the rest wait forever. So a stream that may lead to such a join, and is
//! dropped before its first batch, becomes a *straggler*: a background task polls it on.

use std::pin::Pin;
use std::sync::{Arc, Weak};
use std::task::{Context, Poll, ready};

use arrow::array::RecordBatch;
use datafusion::common::Result;
use datafusion::common::runtime::SpawnedTask;
use datafusion::execution::SendableRecordBatchStream;
use futures::{Stream, StreamExt, stream};
use parking_lot::Mutex;

use crate::operators::batches::source::boxed;

/// The tasks that poll the stragglers. Each runs until its first batch, or until this value is dropped with the last
/// partition that could be waiting for it.
#[derive(Default)]
pub struct Stragglers(Mutex<Vec<SpawnedTask<()>>>);

impl Stragglers {
    /// Wraps `batches`, so that they become a straggler if they are dropped before their first batch.
    pub fn watch(stragglers: Weak<Self>, batches: SendableRecordBatchStream) -> SendableRecordBatchStream {
        boxed(batches.schema(), Watched { batches: Some(batches), has_started: false, stragglers })
    }

    /// Like `watch`, for an output partition. The returned stream also keeps all stragglers running while it lives.
    pub fn watch_output(self: Arc<Self>, batches: SendableRecordBatchStream) -> SendableRecordBatchStream {
        let (schema, mut batches) = (batches.schema(), Self::watch(Arc::downgrade(&self), batches));
        boxed(
            schema,
            stream::poll_fn(move |context| {
                let _owned = &self;
                batches.poll_next_unpin(context)
            }),
        )
    }
}

struct Watched {
    /// `None` only during `drop`.
    batches: Option<SendableRecordBatchStream>,
    has_started: bool,
    stragglers: Weak<Stragglers>,
}

impl Stream for Watched {
    type Item = Result<RecordBatch>;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context) -> Poll<Option<Self::Item>> {
        let Some(batches) = &mut self.batches else { return Poll::Ready(None) };
        let next = ready!(batches.poll_next_unpin(context));
        self.has_started = true;
        Poll::Ready(next)
    }
}

impl Drop for Watched {
    fn drop(&mut self) {
        let can_go_on = !self.has_started && !std::thread::panicking() && tokio::runtime::Handle::try_current().is_ok();
        if let Some(stragglers) = self.stragglers.upgrade().filter(|_| can_go_on)
            && let Some(mut batches) = self.batches.take()
        {
            let task = SpawnedTask::spawn(async move { drop(batches.next().await) });
            stragglers.0.lock().push(task);
        }
    }
}
