//! Joins a partition of the right side with a left side that fits in memory.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;
use futures::StreamExt;

use super::driver::{UnpairedProbeRows, probe_all};
use crate::operators::batches::sender::BatchSender;
use crate::operators::join::build::build_side::BuildSide;
use crate::operators::join::context::JoinContext;
use crate::operators::join::emit::marks::SharedMatches;
use crate::operators::join::emit::per_row::send_unpaired;
use crate::operators::join::read::build_chunk::BuildChunk;
use crate::output::unpaired_rows::UnpairedRows;
use crate::side::Side;

pub struct InMemoryJoin {
    build: Arc<BuildSide>,
    matches: Option<SharedMatches>,
}

impl InMemoryJoin {
    pub fn new(context: &JoinContext, build: BuildSide) -> Self {
        let matches = context.join.unpaired_rows(Side::Left).map(|_| SharedMatches::new(build.rows(), build.sharing));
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
        let marks = if self.build.keyed.iter().all(BuildChunk::matches_nothing)
            && !UnpairedRows::keep_unmatched(context.join.join_type, Side::Right)
        {
            // None of its rows is needed, but other partitions may wait for it to start.
            drop(futures::poll!(right.next()));
            drop(right);
            Vec::new()
        } else {
            probe_all(context, &self.build, right, UnpairedProbeRows::Emit, sender).await?
        };

        let Some(matches) = &self.matches else { return Ok(()) };
        matches.add(0, &marks);
        if let Some(matched) = matches.finish_partition() {
            for keyed in self.build.batches() {
                let matched = matched.slice(keyed.first_row, keyed.keys.rows);
                send_unpaired(context, Side::Left, &keyed.batch, &matched, sender).await?;
            }
        }
        Ok(())
    }
}
