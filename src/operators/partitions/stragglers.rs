//! Keeps a partition that leaves early from holding up the others.
//!
//! A hash join with a dynamic filter emits nothing until all its partitions have been polled
//! through its build. If one is dropped before that, the rest wait forever.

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

/// The streams that were dropped before their first batch. Each is polled up to that batch,
/// or until this is dropped with the last partition that could be waiting for it.
#[derive(Default)]
pub struct Stragglers(Mutex<Vec<SpawnedTask<()>>>);

impl Stragglers {
    /// `batches`, which become a straggler if they are dropped too soon.
    pub fn watch(stragglers: Weak<Self>, batches: SendableRecordBatchStream) -> SendableRecordBatchStream {
        boxed(batches.schema(), Watched { batches: Some(batches), has_started: false, stragglers })
    }

    /// As `watch`, for an output partition. The stragglers go on for as long as it does.
    pub fn attend(self: Arc<Self>, batches: SendableRecordBatchStream) -> SendableRecordBatchStream {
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
    /// `None` only while it is dropped.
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
