//! Reduces outer rows against an inner side that is in memory: by one index, or morsel by morsel if both are in order.

use arrow::array::RecordBatch;
use arrow::compute::concat_batches;
use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;

use super::block::{Block, Job, as_blocks, read_blocks};
use super::block_results::reduce_block;
use super::inner_side::InnerSide;
use crate::operators::batches::sender::BatchSender;
use crate::operators::join::cost_model::rows_per_block;
use crate::operators::join::read::chunk::Chunk;
use crate::operators::join::sorted::zone_map::{Morsel, MorselReader, ZoneMap};
use crate::operators::partitions::shared::SharedWork;

/// A whole inner side, shared by the partitions.
pub struct HeldInner {
    /// With `zones`, it is prepared only if some outer rows need it.
    whole: SharedWork<InnerSide>,
    pub zones: Option<ZoneMap>,
}

impl HeldInner {
    pub async fn new(job: &Job, rows: Chunk) -> Result<Self> {
        let (zones, job) = (ZoneMap::new(&job.context, &rows).await?, job.clone());
        let whole = SharedWork::new(async move { InnerSide::new(&job, rows, job.context.budget.sharing, true).await });
        Ok(Self { whole, zones })
    }

    /// Reduces `outer` rows that have whole groups, whose keys repeat.
    pub async fn reduce_groups(&self, job: &Job, outer: &[RecordBatch], sender: &mut BatchSender) -> Result<()> {
        let block = Block::grouped(&concat_batches(&job.context.join.inputs.right, outer)?, &job.plan.keys)?;
        reduce_block(job, &*self.whole.result().await?, block, sender).await
    }

    /// Reduces `outer` rows that are each a group, block by block.
    pub async fn reduce_rows(
        &self,
        job: &Job,
        outer: SendableRecordBatchStream,
        sender: &mut BatchSender,
    ) -> Result<()> {
        let mut unread = match &self.zones {
            Some(zones) => reduce_by_morsels(job, zones, outer, sender).await?,
            None => Some(outer),
        };
        if unread.is_none() {
            return Ok(());
        }
        let inner = self.whole.result().await?;
        let most_rows = rows_per_block(&job.context, inner.rows(), !job.plan.shortcuts.guards.is_empty());
        while let Some((batches, _memory)) = read_blocks(job, &mut unread, most_rows).await? {
            for batch in batches {
                reduce_block(job, &inner, Block::of_rows(inner.in_visiting_order(job, batch).await?), sender).await?;
            }
            if job.context.join.probe_is_unbounded {
                sender.flush().await?;
            }
        }
        Ok(())
    }
}

/// Reduces the `outer` rows for as long as they suit the zone map, and returns the rest.
async fn reduce_by_morsels(
    job: &Job,
    zones: &ZoneMap,
    outer: SendableRecordBatchStream,
    sender: &mut BatchSender,
) -> Result<Option<SendableRecordBatchStream>> {
    let mut reader = MorselReader::new(zones, &job.context, outer);
    while let Some(Morsel { probes, build, .. }) = reader.next().await? {
        let inner = InnerSide::new(job, build, 1, true).await?;
        for batch in as_blocks(job, probes)? {
            reduce_block(job, &inner, Block::of_rows(inner.in_visiting_order(job, batch).await?), sender).await?;
        }
    }
    Ok(reader.into_rest())
}
