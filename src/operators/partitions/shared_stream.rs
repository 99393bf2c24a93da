//! A stream that all partitions pull from, so that each item goes to whichever asks next.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, Wake, Waker, ready};

use arrow::array::RecordBatch;
use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;
use futures::{Stream, StreamExt, stream};
use parking_lot::Mutex;

use crate::operators::batches::source::boxed;

pub struct SharedStream<T> {
    /// `None` once it has ended or failed.
    input: Mutex<Option<Items<T>>>,
    waiting: Arc<WakerSet>,
}

type Items<T> = Pin<Box<dyn Stream<Item = Result<T>> + Send>>;

impl<T> SharedStream<T> {
    pub fn new(input: impl Stream<Item = Result<T>> + Send + 'static) -> Self {
        Self { input: Mutex::new(Some(Box::pin(input))), waiting: Arc::default() }
    }

    pub fn poll_next(&self, context: &Context) -> Poll<Option<Result<T>>> {
        let input = &mut *self.input.lock();
        let Some(items) = input else { return Poll::Ready(None) };
        // The input remembers only one waker, and that partition may be dropped. So it gets a waker that wakes all
        // waiting partitions.
        self.waiting.add(context.waker());
        let waker = Waker::from(Arc::clone(&self.waiting));
        let next = ready!(items.poll_next_unpin(&mut Context::from_waker(&waker)));
        if !matches!(next, Some(Ok(_))) {
            *input = None;
            waker.wake();
        }
        Poll::Ready(next)
    }
}

/// Hands the batches of `input` out among `count` streams. Each has its batches in their order.
pub fn shared_out(input: SendableRecordBatchStream, count: usize) -> Vec<SendableRecordBatchStream> {
    let (schema, shared) = (input.schema(), Arc::new(SharedStream::<RecordBatch>::new(input)));
    let share = |shared: Arc<SharedStream<_>>| stream::poll_fn(move |context| shared.poll_next(context));
    (0..count).map(|_| boxed(Arc::clone(&schema), share(Arc::clone(&shared)))).collect()
}

/// A waker that wakes every partition that waits for the input.
#[derive(Default)]
struct WakerSet(Mutex<Vec<Waker>>);

impl WakerSet {
    fn add(&self, waker: &Waker) {
        let mut wakers = self.0.lock();
        if !wakers.iter().any(|known| known.will_wake(waker)) {
            wakers.push(waker.clone());
        }
    }
}

impl Wake for WakerSet {
    fn wake(self: Arc<Self>) {
        let wakers = std::mem::take(&mut *self.0.lock());
        wakers.into_iter().for_each(Waker::wake);
    }
}
