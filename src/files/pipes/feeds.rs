//! Reads each pipe once, on a thread of its own, and queues its rows for every scan of it.
//!
//! The queues are bounded, for backpressure on the writer. That alone would deadlock if one writer feeds two pipes:
//!
//! ```text
//! the query waits for a row of B, and takes nothing from A
//! A's queue fills, and the writer blocks on A
//! the writer never gets to that row of B
//! ```
//!
//! So when a full queue is not read for a while and a scan waits elsewhere, the queue grows beyond its bound. It does
//! so until its scan reads again, or the memory pool refuses and the query fails.

use std::collections::{HashMap, HashSet, VecDeque};
use std::fs::File;
use std::io::{ErrorKind, Read};
use std::path::PathBuf;
use std::sync::Arc;
use std::task::{Context, Poll, Waker};
use std::time::{Duration, Instant};

use datafusion::common::{exec_datafusion_err, exec_err, resources_err};
use datafusion::error::{DataFusionError, Result};
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation};
use parking_lot::{Condvar, Mutex};

use super::decode::Format;
use crate::files::text::framing::{Framing, Syntax};

const READ_BYTES: usize = 1 << 16;
/// A queue counts as full from this size on, or from one of this many parts of the memory pool if that is less.
const QUEUE_BYTES: usize = 2 << 20;
const POOL_PARTS: usize = 16;
/// A scan takes about this much at once.
const TAKEN_BYTES: usize = 1 << 18;
/// The memory that is reserved for a block besides its text.
const BLOCK_OVERHEAD_BYTES: usize = 128;
/// A query that takes nothing from a full queue for twice this long counts as stalled, rather than busy.
const STALL_TIMEOUT: Duration = Duration::from_millis(50);

/// The file behind an unbounded table.
#[derive(Debug)]
pub struct Source {
    /// The table and its location, for errors.
    pub name: String,
    pub path: PathBuf,
    pub format: Format,
}

/// The queues and reader threads of all pipes of a session. One lock covers them, as a stall involves several.
#[derive(Debug, Default)]
pub struct Feeds {
    state: Mutex<State>,
    /// Signals that a scan has taken something, or is gone.
    room: Condvar,
}

#[derive(Debug, Default)]
struct State {
    /// The queue of each scan, by its id.
    queues: HashMap<usize, Queue>,
    /// The feeds that have a thread.
    running: HashSet<Feed>,
    /// The last id that a scan was given.
    scans: usize,
}

/// What one reader thread reads.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
enum Feed {
    Pipe(PathBuf),
    /// A regular file, which each scan reads for itself from the start.
    File {
        scan: usize,
    },
}

/// The blocks that one scan has yet to take.
#[derive(Debug)]
struct Queue {
    feed: Feed,
    source: Arc<Source>,
    blocks: VecDeque<Arc<Block>>,
    bytes: usize,
    /// How often the scan has taken blocks. The reader thread sees progress by it.
    reads: usize,
    end: Option<Result<(), Arc<DataFusionError>>>,
    /// Set while the scan waits.
    waker: Option<Waker>,
}

/// Complete rows, shared by the queues of a feed.
#[derive(Debug)]
pub struct Block {
    pub text: Vec<u8>,
    /// Whether it starts the stream, and so may have a header.
    pub is_first: bool,
    reservation: MemoryReservation,
}

/// A subscription to a feed. It gets all that is read from its creation until it is dropped.
#[derive(Debug)]
pub struct Scan {
    feeds: Arc<Feeds>,
    id: usize,
}

impl Scan {
    pub fn new(feeds: &Arc<Feeds>, source: &Arc<Source>) -> Self {
        let mut state = feeds.state.lock();
        state.scans += 1;
        let (id, path) = (state.scans, &source.path);
        let feed = match path.is_file() {
            true => Feed::File { scan: id },
            false => Feed::Pipe(path.canonicalize().unwrap_or_else(|_| path.clone())),
        };
        let queue = Queue {
            feed,
            source: Arc::clone(source),
            blocks: VecDeque::new(),
            bytes: 0,
            reads: 0,
            end: None,
            waker: None,
        };
        state.queues.insert(id, queue);
        Self { feeds: Arc::clone(feeds), id }
    }

    /// Starts the reader thread, unless another scan of the pipe has.
    pub fn start(&self, pool: &Arc<dyn MemoryPool>) -> Result<()> {
        let State { queues, running, .. } = &mut *self.feeds.state.lock();
        let Queue { feed, source, end, .. } = &queues[&self.id];
        if end.is_none() && !running.contains(feed) {
            let reservation = MemoryConsumer::new(format!("Pipe[{}]", source.name)).register(pool);
            let reader = Reader {
                feeds: Arc::clone(&self.feeds),
                feed: feed.clone(),
                source: Arc::clone(source),
                reservation,
                queue_bytes: match pool.memory_limit() {
                    MemoryLimit::Finite(limit) => QUEUE_BYTES.min(limit / POOL_PARTS),
                    _ => QUEUE_BYTES,
                },
                stalled_at: None,
            };
            std::thread::Builder::new().name("prefap-pipe".into()).spawn(move || reader.run())?;
            running.insert(feed.clone());
        }
        Ok(())
    }

    /// Takes the next blocks from the queue. An empty result means the end of the stream.
    pub fn poll_blocks(&self, context: &mut Context) -> Poll<Result<Vec<Arc<Block>>>> {
        let mut state = self.feeds.state.lock();
        let Some(queue) = state.queues.get_mut(&self.id) else { return Poll::Ready(Ok(Vec::new())) };
        let (mut blocks, keep) = (Vec::new(), queue.bytes.saturating_sub(TAKEN_BYTES));
        while let Some(block) = queue.blocks.pop_front_if(|_| queue.bytes > keep) {
            queue.bytes -= block.reservation.size();
            blocks.push(block);
        }
        if !blocks.is_empty() {
            queue.reads += 1;
            self.feeds.room.notify_all();
            return Poll::Ready(Ok(blocks));
        }
        let Some(end) = queue.end.clone() else {
            queue.waker = Some(context.waker().clone());
            return Poll::Pending;
        };
        Poll::Ready(end.map(|()| blocks).map_err(DataFusionError::Shared))
    }
}

impl Drop for Scan {
    fn drop(&mut self) {
        self.feeds.state.lock().queues.remove(&self.id);
        self.feeds.room.notify_all();
    }
}

impl Queue {
    fn wake(&mut self) {
        self.waker.take().into_iter().for_each(Waker::wake);
    }
}

/// The state of one reader thread.
struct Reader {
    feeds: Arc<Feeds>,
    feed: Feed,
    source: Arc<Source>,
    reservation: MemoryReservation,
    queue_bytes: usize,
    /// The count of `reads` when the query was found waiting for another feed. While it is current, the bound is
    /// lifted.
    stalled_at: Option<usize>,
}

impl Reader {
    fn run(mut self) {
        let Some(end) = self.read().transpose() else { return };
        let (end, mut state) = (end.map_err(Arc::new), self.feeds.state.lock());
        state.running.remove(&self.feed);
        // A query that has run out of memory here is waiting elsewhere, and has to learn of it there.
        let is_full = matches!(end.as_ref().map_err(AsRef::as_ref), Err(DataFusionError::ResourcesExhausted(_)));
        for queue in
            state.queues.values_mut().filter(|queue| queue.feed == self.feed || (is_full && queue.waker.is_some()))
        {
            queue.end.get_or_insert(end.clone());
            queue.wake();
        }
    }

    /// Reads to the end of the stream. Returns `None` if it stopped early because no scan is left.
    fn read(&mut self) -> Result<Option<()>> {
        let source = Arc::clone(&self.source);
        let failed = |error| exec_datafusion_err!("cannot read the stream {}: {error}", source.name);
        let syntax = if let Format::Csv { dialect, .. } = source.format { Syntax::Csv(dialect) } else { Syntax::Json };
        let (mut file, mut framing) = (File::open(&source.path).map_err(failed)?, Framing::new(syntax));
        let (mut buffer, mut is_first) = (vec![0; READ_BYTES], true);
        loop {
            let read = match file.read(&mut buffer) {
                Err(error) if error.kind() == ErrorKind::Interrupted => continue,
                read => read.map_err(failed)?,
            };
            let rows = if read == 0 { framing.finish() } else { Some(framing.push(&buffer[..read])) };
            let Some(rows) = rows else {
                return exec_err!("the stream {} ends within quotes or brackets", source.name);
            };
            if !rows.is_empty() && !self.deliver(rows, std::mem::take(&mut is_first))? {
                return Ok(None);
            } else if read == 0 {
                return Ok(Some(()));
            } else if framing.is_overlong() {
                return exec_err!(
                    "the stream {} has a row of more than 256 MB; a quote may have been left open",
                    source.name
                );
            }
        }
    }

    /// Waits for room, and adds a block to each queue of this feed. Returns false if no scan is left.
    fn deliver(&mut self, text: Vec<u8>, is_first: bool) -> Result<bool> {
        let (mut state, reservation, bytes) =
            (self.feeds.state.lock(), self.reservation.new_empty(), text.len() + BLOCK_OVERHEAD_BYTES);
        let (mut quiet_since, mut has_asked) = ((Instant::now(), None), false);
        loop {
            let fed_queues = || state.queues.values().filter(|queue| queue.feed == self.feed);
            let Some(held) = fed_queues().map(|queue| queue.bytes).max() else {
                state.running.remove(&self.feed);
                return Ok(false);
            };
            let reads = Some(fed_queues().map(|queue| queue.reads).sum());
            let is_needed = self.stalled_at == reads || fed_queues().any(|queue| queue.waker.is_some());
            if held == 0 {
                reservation.grow(bytes);
                break;
            } else if (is_needed || held < self.queue_bytes) && reservation.try_grow(bytes).is_ok() {
                break;
            } else if is_needed {
                let awaited = state.queues.values().min_by_key(|queue| (queue.waker.is_none(), queue.bytes));
                let awaited = awaited.map(|queue| &queue.source);
                return resources_err!(
                    "the stream {} is {} MB ahead while the query waits for a row of {}. \
                     Write the streams more evenly, or raise --memory-limit",
                    self.source.name,
                    held.div_ceil(1 << 20),
                    awaited.unwrap_or(&self.source).name
                );
            }
            if quiet_since.1 != reads {
                (quiet_since, has_asked) = ((Instant::now(), reads), false);
            }
            if self.feeds.room.wait_until(&mut state, quiet_since.0 + STALL_TIMEOUT).timed_out()
                && matches!(self.feed, Feed::Pipe(_))
            {
                // A waker may be stale. So wake all scans first: only one that still waits registers again.
                match has_asked && state.queues.values().any(|queue| queue.waker.is_some()) {
                    true => self.stalled_at = reads,
                    false => state.queues.values_mut().for_each(Queue::wake),
                }
                has_asked = true;
            }
            if quiet_since.0.elapsed() >= STALL_TIMEOUT {
                quiet_since.0 = Instant::now();
            }
        }
        let block = Arc::new(Block { text, is_first, reservation });
        for queue in state.queues.values_mut().filter(|queue| queue.feed == self.feed) {
            queue.blocks.push_back(Arc::clone(&block));
            queue.bytes += bytes;
            queue.wake();
        }
        Ok(true)
    }
}
