//! Joins what has arrived of each stream with what is held of the other, and frees what has been passed.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Context, Poll};

use arrow::array::RecordBatch;
use arrow::buffer::BooleanBuffer;
use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryConsumer;

use super::held::Held;
use super::intake::{Intake, Portion};
use crate::operators::batches::sender::BatchSender;
use crate::operators::batches::source::stream_of;
use crate::operators::join::context::JoinContext;
use crate::operators::join::emit::per_row::send_unpaired;
use crate::operators::join::probe::driver::{MatchFlags, join_in_chunks};
use crate::operators::join::read::chunk::Chunk;
use crate::operators::resources::metrics::Phase;
use crate::operators::streams::progress::Progress;
use crate::output::unpaired_rows::asks_existence;
use crate::side::{Side, Sides};

/// A step takes up to this many new rows of a side, or half as many as are held, since it passes over those.
const STEP_ROWS: usize = 1 << 15;

pub struct Steps {
    pub context: Arc<JoinContext>,
    pub intakes: Sides<Intake>,
    pub held: Sides<Held>,
    /// Those of the clocks' columns in the output.
    pub floors: Sides<Progress>,
}

impl Steps {
    pub async fn run(mut self, mut sender: BatchSender) -> Result<()> {
        let context = Arc::clone(&self.context);
        let reservation = MemoryConsumer::new("PrefapJoinInterval").register(context.budget.task.memory_pool());
        let most_bytes = context.budget.probe_memory().ceiling().unwrap_or(usize::MAX) / 2;
        while Side::BOTH.into_iter().any(|side| !self.intakes[side].has_ended()) {
            let mut arrived = poll_fn(|waker| self.poll_rows(waker, most_bytes)).await;
            for side in Side::BOTH {
                let mut new = Held::of(std::mem::take(&mut arrived[side]))?;
                join(&context, Sides::with(side, &mut new, &mut self.held[side.other()]), &mut sender).await?;
                self.held[side].append(new)?;
            }
            for side in Side::BOTH {
                for (rows, marks) in context.metrics().time(Phase::Prefilter, || self.remove_done(side))? {
                    send_unpaired(&context, side, &rows, &marks, &mut sender).await?;
                }
            }
            sender.flush().await?;
            Side::BOTH.into_iter().find_map(|side| self.intakes[side].error.take()).map_or(Ok(()), Err)?;

            for side in Side::BOTH {
                let Intake { clock, floor, .. } = &self.intakes[side];
                self.floors[side].set(floor.as_ref().and_then(|floor| self.held[side].earliest(clock, floor).ok()));
            }
            let fits = reservation.try_resize(self.held.left.memory_size() + self.held.right.memory_size());
            fits.map_err(|error| error.context("the rows within the band of an interval join do not fit in memory"))?;
            context.metrics().probe_memory.set_max(reservation.size());
            sender.yield_if_due().await;
        }
        Ok(())
    }

    /// A side that has passed all rows of the other, and has some of its own, is not read until that catches up.
    fn poll_rows(&mut self, waker: &mut Context, bytes: usize) -> Poll<Sides<Vec<RecordBatch>>> {
        let portion =
            Portion { rows: STEP_ROWS.max((self.held.left.rows() + self.held.right.rows()) / 2), bytes: bytes.max(1) };
        let arrived = Sides::from_fn(|side| {
            let is_ahead = self.held[side].rows() > 0 && self.held[side.other()].rows() == 0;
            if is_ahead || self.intakes[side].has_ended() {
                Poll::Pending
            } else {
                self.intakes[side].poll_rows(waker, portion)
            }
        });
        let rows = |arrived| if let Poll::Ready(rows) = arrived { rows } else { Vec::new() };
        match arrived {
            Sides { left: Poll::Pending, right: Poll::Pending } => Poll::Pending,
            Sides { left, right } => Poll::Ready(Sides { left: rows(left), right: rows(right) }),
        }
    }

    fn remove_done(&mut self, side: Side) -> Result<Vec<(RecordBatch, BooleanBuffer)>> {
        let (other, needs_one_match) = (&self.intakes[side.other()], asks_existence(self.context.join.join_type));
        self.held[side].remove(|batch, marks| {
            if other.has_ended() {
                return Ok(BooleanBuffer::new_set(batch.num_rows()));
            }
            let passed = other.clock.passed(&other.fronts, batch)?;
            Ok(if needs_one_match { &passed | marks } else { passed })
        })
    }
}

/// Emits the pairs, and sets the marks that the join type asks for.
async fn join(
    context: &Arc<JoinContext>,
    Sides { left, right }: Sides<&mut Held>,
    sender: &mut BatchSender,
) -> Result<()> {
    if right.rows() == 0 {
        return Ok(());
    }
    let (build_rows, right_batches) = (stream_of(&context.join.inputs.left, left.batches.clone()), &right.batches);
    let read_chunk = |rows| Chunk::read(context, Side::Left, rows, context.budget.build_memory(1));
    let probe_rows = || stream_of(&context.join.inputs.right, right_batches.clone());
    let mut held_marks = Sides { left: &mut left.marks, right: &mut right.marks };
    let report = |MatchFlags { side, first_row, marks, .. }: MatchFlags| {
        held_marks[side][first_row..].iter_mut().zip(marks).for_each(|(held, found)| *held |= found);
    };
    join_in_chunks(context, build_rows, read_chunk, probe_rows, report, sender).await
}
