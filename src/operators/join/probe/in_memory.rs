//! Joins the partitions of the probe side with a build side that fits in memory.

use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;
use futures::StreamExt;

use super::driver::{UnpairedProbeRows, probe_all};
use crate::operators::batches::sender::BatchSender;
use crate::operators::batches::source::stream_of;
use crate::operators::join::build::build_side::BuildSide;
use crate::operators::join::context::JoinContext;
use crate::operators::join::emit::marks::SharedMatchedRows;
use crate::operators::join::emit::per_row::send_all_unpaired;
use crate::operators::join::read::build_chunk::BuildChunk;
use crate::operators::join::read::chunk::Chunk;
use crate::operators::join::sorted::as_of_join::{AsOf, AsOfJoin};
use crate::operators::join::sorted::zone_map::{Morsel, MorselReader, ZoneMap};
use crate::operators::partitions::shared::SharedWork;
use crate::output::unpaired_rows::UnpairedRows;
use crate::side::Side;

/// A whole build side, and the state that the partitions which probe it share.
pub struct InMemoryJoin {
    batches: Vec<RecordBatch>,
    rows: usize,
    /// The keys and the indexes of all rows. With `sorted`, they are computed only if some probes need them.
    whole: SharedWork<BuildSide>,
    sorted: Option<Sorted>,
    /// The build rows that have matched, if the join type emits unpaired left rows.
    matched_left: Option<SharedMatchedRows>,
}

/// What takes the place of an index if the build rows are in order.
enum Sorted {
    /// With an estimate of the number of probes.
    AsOf(Box<AsOfJoin>, usize),
    Zones(ZoneMap),
}

impl InMemoryJoin {
    /// `expected_probes` is an estimate for all the partitions that share `build`, or 0.
    pub async fn new(context: &Arc<JoinContext>, build: Chunk, expected_probes: usize) -> Result<Self> {
        let as_of = match AsOf::of(&context.join, &build) {
            Some(form) => AsOfJoin::new(context, form, &build).await?,
            None => None,
        };
        let sorted = match as_of {
            Some(as_of) => Some(Sorted::AsOf(Box::new(as_of), expected_probes)),
            None => ZoneMap::new(context, &build).await?.map(Sorted::Zones),
        };
        let (batches, rows, sharing) = (build.batches.clone(), build.rows, context.budget.sharing);
        let matched_left = context.join.unpaired_rows(Side::Left).map(|_| SharedMatchedRows::new(rows, sharing));
        let context = Arc::clone(context);
        let whole = SharedWork::new(async move { BuildSide::new(&context, build, sharing).await });
        if sorted.is_none() {
            whole.result().await?;
        }
        Ok(Self { batches, rows, whole, sorted, matched_left })
    }

    /// The number of rows that the probes are going to be looked up in.
    pub fn indexed_rows(&self) -> usize {
        if self.sorted.is_some() { 0 } else { self.rows }
    }

    /// Joins one partition of the probe side. The last partition to finish also emits the unpaired build rows.
    pub async fn join(
        &self,
        context: &Arc<JoinContext>,
        right: SendableRecordBatchStream,
        sender: &mut BatchSender,
    ) -> Result<()> {
        let rest = match &self.sorted {
            None => Some(right),
            Some(Sorted::AsOf(as_of, expected_probes)) => {
                as_of.join(context, (right, *expected_probes), self.matched_left.as_ref(), sender).await?
            }
            Some(Sorted::Zones(zones)) => self.join_by_morsels(context, zones, right, sender).await?,
        };
        if let Some(rest) = rest {
            let marks = probe(context, &self.whole.result().await?, rest, sender).await?;
            self.matched_left.iter().for_each(|matched_left| matched_left.add(0, &marks));
        }

        if let Some(matched) = self.matched_left.as_ref().and_then(SharedMatchedRows::finish_partition) {
            let batches = stream_of(&context.join.inputs.left, self.batches.clone());
            send_all_unpaired(context, Side::Left, batches, &matched, sender).await?;
        }
        Ok(())
    }

    /// Joins the `right` rows for as long as they suit the zone map, and returns the rest.
    async fn join_by_morsels(
        &self,
        context: &JoinContext,
        zones: &ZoneMap,
        right: SendableRecordBatchStream,
        sender: &mut BatchSender,
    ) -> Result<Option<SendableRecordBatchStream>> {
        let (mut reader, alone) =
            (MorselReader::new(zones, context, right), Arc::new(context.with_budget(context.budget.alone())));
        while let Some(Morsel { probes, build, origins }) = reader.next().await? {
            let build = Arc::new(BuildSide::new(&alone, build, 1).await?);
            let marks = probe(&alone, &build, stream_of(&context.join.inputs.right, probes), sender).await?;
            if let Some(matched_left) = &self.matched_left {
                let rows = origins.into_iter().flatten().zip(marks);
                matched_left.add_rows(rows.filter_map(|(row, is_matched)| is_matched.then_some(row)));
            }
            sender.yield_if_due().await;
        }
        Ok(reader.into_rest())
    }
}

/// Joins `right` with all the build rows that it can match. Returns their match flags, or none if no flag is set.
async fn probe(
    context: &Arc<JoinContext>,
    build: &Arc<BuildSide>,
    mut right: SendableRecordBatchStream,
    sender: &mut BatchSender,
) -> Result<Vec<bool>> {
    if build.by_disjunct.iter().all(BuildChunk::matches_nothing)
        && !UnpairedRows::keep_unmatched(context.join.join_type, Side::Right)
    {
        // No probe row is needed. The input is still polled once, since its other partitions may wait for it to start.
        drop(futures::poll!(right.next()));
        return Ok(Vec::new());
    }
    probe_all(context, build, right, UnpairedProbeRows::Emit, sender).await
}
