//! Joins the partitions of the probe side with a build side that fits in memory.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;
use futures::StreamExt;

use super::driver::{UnpairedProbeRows, probe_all};
use crate::operators::batches::sender::BatchSender;
use crate::operators::join::build::build_side::BuildSide;
use crate::operators::join::context::JoinContext;
use crate::operators::join::emit::marks::SharedMatchedRows;
use crate::operators::join::emit::per_row::send_unpaired;
use crate::operators::join::read::build_chunk::BuildChunk;
use crate::output::unpaired_rows::UnpairedRows;
use crate::side::Side;

/// A whole build side, and the state that the partitions which probe it share.
pub struct InMemoryJoin {
    build: Arc<BuildSide>,
    /// The build rows that have matched, if the join type emits unpaired left rows.
    matched_left: Option<SharedMatchedRows>,
}

impl InMemoryJoin {
    pub fn new(context: &JoinContext, build: BuildSide) -> Self {
        let matched_left =
            context.join.unpaired_rows(Side::Left).map(|_| SharedMatchedRows::new(build.rows(), build.sharing));
        Self { build: Arc::new(build), matched_left }
    }

    pub fn rows(&self) -> usize {
        self.build.rows()
    }

    /// Joins one partition of the probe side. The last partition to finish also emits the unpaired build rows.
    pub async fn join(
        &self,
        context: &Arc<JoinContext>,
        mut right: SendableRecordBatchStream,
        sender: &mut BatchSender,
    ) -> Result<()> {
        let marks = if self.build.by_disjunct.iter().all(BuildChunk::matches_nothing)
            && !UnpairedRows::keep_unmatched(context.join.join_type, Side::Right)
        {
            // No probe row is needed. The input is still polled once, since its other partitions may wait for it to
            // start.
            drop(futures::poll!(right.next()));
            drop(right);
            Vec::new()
        } else {
            probe_all(context, &self.build, right, UnpairedProbeRows::Emit, sender).await?
        };

        let Some(matched_left) = &self.matched_left else { return Ok(()) };
        matched_left.add(0, &marks);
        if let Some(matched) = matched_left.finish_partition() {
            for keyed in self.build.batches() {
                let matched = matched.slice(keyed.first_row, keyed.keys.rows);
                send_unpaired(context, Side::Left, &keyed.batch, &matched, sender).await?;
            }
        }
        Ok(())
    }
}
