//! Joins a partition of the right side with a left side that fits in memory.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;
use futures::StreamExt;

use super::chunk_joiner::{ChunkJoiner, Joined};
use crate::operators::batches::sender::BatchSender;
use crate::operators::join::build::build_side::BuildSide;
use crate::operators::join::context::JoinContext;
use crate::operators::join::emit::marks::{SharedMatches, to_bits};
use crate::operators::join::read::build_chunk::BuildChunk;
use crate::operators::join::read::probe_reader::ProbeReader;
use crate::output::unpaired_rows::UnpairedRows;
use crate::side::Side;

pub struct InMemoryJoin {
    build: Arc<BuildSide>,
    matches: Option<SharedMatches>,
}

impl InMemoryJoin {
    pub fn new(context: &JoinContext, build: BuildSide) -> Self {
        let matches = context.unpaired_rows(Side::Left).map(|_| SharedMatches::new(build.rows(), build.sharing));
        Self { build: Arc::new(build), matches }
    }

    pub fn rows(&self) -> usize {
        self.build.rows()
    }

    /// Joins one partition of the right side.
    pub async fn join(
        &self,
        context: &Arc<JoinContext>,
        mut right: SendableRecordBatchStream,
        sender: &mut BatchSender,
    ) -> Result<()> {
        let mut joiner = ChunkJoiner::new(Arc::clone(context), Arc::clone(&self.build));
        if self.build.keyed.iter().all(BuildChunk::matches_nothing)
            && !UnpairedRows::keep_unmatched(context.join_type, Side::Right)
        {
            // None of its rows is needed, but other partitions may wait for it to start.
            drop(futures::poll!(right.next()));
            drop(right);
        } else {
            let mut reader = ProbeReader::new(context, right);
            while let Some(Joined { batches, marks }) = joiner.join_next(&mut reader, sender).await? {
                for keyed in batches.iter().filter(|_| !marks.is_empty()) {
                    context.send_unpaired(Side::Right, &keyed.batch, &to_bits(&marks[keyed.rows()]), sender).await?;
                }
                if context.probe_is_unbounded {
                    sender.flush().await?;
                }
            }
        }

        let Some(matches) = &self.matches else { return Ok(()) };
        matches.add(0, &joiner.finish().await);
        if let Some(matched) = matches.finish_partition() {
            for keyed in self.build.batches() {
                let matched = matched.slice(keyed.first_row, keyed.keys.rows);
                context.send_unpaired(Side::Left, &keyed.batch, &matched, sender).await?;
            }
        }
        Ok(())
    }
}
