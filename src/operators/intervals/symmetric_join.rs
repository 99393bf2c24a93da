//! The main loop of the interval join, a symmetric join that evicts its state by watermarks.
//!
//! Each step reads what has arrived on both sides, joins it with the other side's state, adds it to its own side's
//! state, and evicts the expired rows. The left rows are added before the right rows are joined, so two rows of the
//! same step meet exactly once. Each of those joins is an ordinary bounded one, run by `join/`.
//!
//! For `s.ts BETWEEN r.ts - 5 AND r.ts`, on ordered streams:
//!
//! ```text
//! arrives    emits      evicts              state of r   state of s
//! r: 10                                     10
//! s: 4, 7    (10, 7)    s: 4  (< 10 - 5)    10           7
//! r: 13                 s: 7  (< 13 - 5)    10, 13
//! s: 12      (13, 12)   r: 10 (< 12)        13           12
//! ```
//!
//! An outer join emits an unmatched row, such as `s: 4`, when it is evicted.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll};

use arrow::array::RecordBatch;
use arrow::buffer::BooleanBuffer;
use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryConsumer;

use super::join_state::JoinState;
use super::stream_reader::{ReadLimit, StreamReader};
use crate::operators::batches::sender::BatchSender;
use crate::operators::batches::source::stream_of;
use crate::operators::join::context::JoinContext;
use crate::operators::join::emit::per_row::send_unpaired;
use crate::operators::join::probe::driver::{MatchFlags, join_in_chunks};
use crate::operators::join::read::chunk::Chunk;
use crate::operators::resources::metrics::Phase;
use crate::operators::streams::progress::Progress;
use crate::output::unpaired_rows::is_existence_join;
use crate::side::{Side, Sides};

/// A step reads up to this many new rows of a side, or half as many as the state holds if that is more. Each step
/// passes over the whole state, so a large state needs large steps.
const STEP_ROWS: usize = 1 << 15;

/// One execution of an interval join.
pub struct SymmetricJoin {
    pub context: Arc<JoinContext>,
    pub readers: Sides<StreamReader>,
    pub state: Sides<JoinState>,
    /// The watermarks of the two event-time columns in the output.
    pub output_watermarks: Sides<Progress>,
}

impl SymmetricJoin {
    /// Runs until both inputs have ended, or one fails.
    pub async fn run(mut self, mut sender: BatchSender) -> Result<()> {
        let context = Arc::clone(&self.context);
        let reservation = MemoryConsumer::new("PrefapJoinInterval").register(context.budget.task.memory_pool());
        // A step reads both sides, and each may take half of the memory for probe rows.
        let max_bytes = context.budget.probe_memory().ceiling().unwrap_or(usize::MAX) / 2;
        while Side::BOTH.into_iter().any(|side| !self.readers[side].has_ended()) {
            let mut arrived = poll_fn(|cx| self.poll_rows(cx, max_bytes)).await;
            for side in Side::BOTH {
                let mut new = JoinState::of(std::mem::take(&mut arrived[side]))?;
                join(&context, Sides::with(side, &mut new, &mut self.state[side.other()]), &mut sender).await?;
                self.state[side].append(new)?;
            }
            for side in Side::BOTH {
                for (rows, match_flags) in context.metrics().time(Phase::Prefilter, || self.evict(side))? {
                    send_unpaired(&context, side, &rows, &match_flags, &mut sender).await?;
                }
            }
            sender.flush().await?;
            Side::BOTH.into_iter().find_map(|side| self.readers[side].error.take()).map_or(Ok(()), Err)?;

            for side in Side::BOTH {
                let StreamReader { event_time, watermark, .. } = &self.readers[side];
                self.output_watermarks[side].set(
                    watermark.as_ref().and_then(|watermark| self.state[side].earliest(event_time, watermark).ok()),
                );
            }
            let fits = reservation.try_resize(self.state.left.memory_size() + self.state.right.memory_size());
            fits.map_err(|error| error.context("the rows within the band of an interval join do not fit in memory"))?;
            context.metrics().probe_memory.set_max(reservation.size());
            sender.yield_if_due().await;
        }
        Ok(())
    }

    /// Reads both sides, with backpressure: a side that has state while the other has none is ahead, and is not read
    /// until the other catches up.
    fn poll_rows(&mut self, cx: &mut Context, bytes: usize) -> Poll<Sides<Vec<RecordBatch>>> {
        let limit = ReadLimit {
            rows: STEP_ROWS.max((self.state.left.rows() + self.state.right.rows()) / 2),
            bytes: bytes.max(1),
        };
        let arrived = Sides::from_fn(|side| {
            let is_ahead = self.state[side].rows() > 0 && self.state[side.other()].rows() == 0;
            if is_ahead || self.readers[side].has_ended() {
                Poll::Pending
            } else {
                self.readers[side].poll_rows(cx, limit)
            }
        });
        let rows = |arrived| if let Poll::Ready(rows) = arrived { rows } else { Vec::new() };
        match arrived {
            Sides { left: Poll::Pending, right: Poll::Pending } => Poll::Pending,
            Sides { left, right } => Poll::Ready(Sides { left: rows(left), right: rows(right) }),
        }
    }

    /// Removes the rows of `side` that have expired, and returns them with their match flags. A semi, anti or mark join
    /// is also done with a row as soon as it has matched.
    fn evict(&mut self, side: Side) -> Result<Vec<(RecordBatch, BooleanBuffer)>> {
        let (other, needs_one_match) = (&self.readers[side.other()], is_existence_join(self.context.join.join_type));
        self.state[side].remove(|batch, match_flags| {
            if other.has_ended() {
                return Ok(BooleanBuffer::new_set(batch.num_rows()));
            }
            let expired = other.event_time.expired(&other.key_watermarks, batch)?;
            Ok(if needs_one_match { &expired | match_flags } else { expired })
        })
    }
}

/// Joins two sets of rows: emits the pairs, and sets the match flags that the join type needs.
async fn join(
    context: &Arc<JoinContext>,
    Sides { left, right }: Sides<&mut JoinState>,
    sender: &mut BatchSender,
) -> Result<()> {
    if right.rows() == 0 {
        return Ok(());
    }
    let (build_rows, right_batches) = (stream_of(&context.join.inputs.left, left.batches.clone()), &right.batches);
    let read_chunk = |rows| Chunk::read(context, Side::Left, rows, context.budget.build_memory(1));
    let probe_rows = || stream_of(&context.join.inputs.right, right_batches.clone());
    let mut flags = Sides { left: &mut left.match_flags, right: &mut right.match_flags };
    let report = |MatchFlags { side, first_row, marks: found, .. }: MatchFlags| {
        flags[side][first_row..].iter_mut().zip(found).for_each(|(flag, found)| *flag |= found);
    };
    join_in_chunks(context, build_rows, read_chunk, probe_rows, report, sender).await
}
