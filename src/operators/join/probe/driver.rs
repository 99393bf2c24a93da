//! The loop that joins a stream of probe rows with a build side, chunk by chunk.
//!
//! Every join runs this loop: in memory, after spilling, and over intervals or windows of two streams. They differ
//! only in where the rows come from, and in when a row is known to have no match.
//!
//! ```text
//! for each chunk of build rows          join_in_chunks; in memory there is only one
//!     for each chunk of probe rows      probe_all
//!         ChunkJoiner ──► Prober ──► MatchSink ──► BatchSender
//! ```

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;

use super::chunk_joiner::{ChunkJoiner, Joined};
use crate::operators::batches::sender::BatchSender;
use crate::operators::join::build::build_side::BuildSide;
use crate::operators::join::context::JoinContext;
use crate::operators::join::emit::marks::to_bits;
use crate::operators::join::emit::per_row::send_unpaired;
use crate::operators::join::read::chunk::Chunk;
use crate::operators::join::read::keyed_batch::KeyedBatch;
use crate::operators::join::read::probe_reader::ProbeReader;
use crate::side::Side;

/// Which rows of one chunk have matched in one pass. It is reported only for a side whose unpaired rows are emitted.
pub struct MatchFlags<'a> {
    pub side: Side,
    /// The position of the chunk's first row in the stream that it was read from.
    pub first_row: usize,
    pub batches: &'a [KeyedBatch],
    /// One for each row of `batches`.
    pub marks: &'a [bool],
}

/// What becomes of the probe rows that an outer, semi, anti or mark join emits without a partner.
pub enum UnpairedProbeRows<'a> {
    /// The build side is whole, so they are emitted right after their chunk.
    Emit,
    /// They may still match other build rows, so the caller keeps their flags and emits them later.
    Report(&'a mut (dyn FnMut(MatchFlags) + Send)),
}

/// Joins all of `probe_rows` with `build`. Returns a match flag for each build row, or none if the join type has no
/// use for them.
pub async fn probe_all(
    context: &Arc<JoinContext>,
    build: &Arc<BuildSide>,
    probe_rows: SendableRecordBatchStream,
    mut unpaired: UnpairedProbeRows<'_>,
    sender: &mut BatchSender,
) -> Result<Vec<bool>> {
    let mut joiner = ChunkJoiner::new(Arc::clone(context), Arc::clone(build));
    let (mut reader, mut first_row) = (ProbeReader::new(&context.budget, probe_rows), 0);
    while let Some(Joined { batches, marks }) = joiner.join_next(&mut reader, sender).await? {
        match &mut unpaired {
            _ if marks.is_empty() => {}
            UnpairedProbeRows::Emit => {
                for keyed in batches.iter() {
                    send_unpaired(context, Side::Right, &keyed.batch, &to_bits(&marks[keyed.row_range()]), sender)
                        .await?;
                }
            }
            UnpairedProbeRows::Report(report) => {
                report(MatchFlags { side: Side::Right, first_row, batches: &batches, marks: &marks });
            }
        }
        first_row += marks.len();
        if context.join.probe_is_unbounded && matches!(unpaired, UnpairedProbeRows::Emit) {
            sender.flush().await?;
        }
    }
    Ok(joiner.finish().await)
}

/// A block nested-loop join: joins each chunk of `build_rows` with all the rows that `probe_rows` opens.
///
/// `read_chunk` takes as many build rows as fit in memory, and returns the rest. No unpaired row is emitted; `report`
/// gets the match flags of both sides.
pub async fn join_in_chunks<Reading>(
    context: &Arc<JoinContext>,
    build_rows: SendableRecordBatchStream,
    read_chunk: impl Fn(SendableRecordBatchStream) -> Reading,
    probe_rows: impl Fn() -> SendableRecordBatchStream,
    mut report: impl FnMut(MatchFlags) + Send,
    sender: &mut BatchSender,
) -> Result<()>
where
    Reading: Future<Output = Result<(Chunk, Option<SendableRecordBatchStream>)>>,
{
    let (mut unread, mut first_row) = (Some(build_rows), 0);
    while let Some(rows) = unread {
        let chunk;
        (chunk, unread) = read_chunk(rows).await?;
        if chunk.rows == 0 {
            continue;
        }
        let build = Arc::new(BuildSide::new(context, chunk, 1).await?);
        let marks = probe_all(context, &build, probe_rows(), UnpairedProbeRows::Report(&mut report), sender).await?;
        if !marks.is_empty() {
            report(MatchFlags { side: Side::Left, first_row, batches: build.batches(), marks: &marks });
        }
        first_row += build.rows();
    }
    Ok(())
}
