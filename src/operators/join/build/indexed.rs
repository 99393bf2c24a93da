//! Indexes the rows of one side, and puts their columns in the same order.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryReservation;

use super::arranged::ArrangedRows;
use crate::algorithm::cut::layout::{Layout, PairSample};
use crate::algorithm::filter::index::Index;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::prefilter::{Extent, Selection};
use crate::condition::parts::Condition;
use crate::operators::join::context::JoinContext;
use crate::operators::join::read::keyed_batch::{KeyedBatch, keys_of_all};
use crate::operators::resources::metrics::Phase;
use crate::output::aggregates::fused::IndexedMeasures;
use crate::side::Side;

pub struct IndexedRows {
    pub side: Side,
    pub index: Index,
    pub rows: ArrangedRows,
    pub measures: IndexedMeasures,
}

impl IndexedRows {
    pub fn memory_size(&self) -> usize {
        self.index.memory_size()
            + self.measures.memory_size()
            + self.rows.columns.memory_size()
            + size_of_val(&self.rows.origins[..])
    }
}

/// All it takes to index one side, owned, so that it can move to another thread.
pub struct IndexRequest {
    pub context: Arc<JoinContext>,
    pub condition: Arc<Condition>,
    pub side: Side,
    pub batches: Arc<[KeyedBatch]>,
    /// Rows of the other side, which help to choose the layout.
    pub probing: Arc<[KeyedBatch]>,
    pub groups: Option<usize>,
    /// Rows outside it are left out.
    pub extent: Extent,
    pub cache: MemoryReservation,
}

impl IndexRequest {
    pub fn run(self, threads: &Threads) -> Result<IndexedRows> {
        let Self { context, condition, side, batches, probing, groups, extent, cache } = self;
        let keys = keys_of_all(&batches);
        let rows = context
            .metrics
            .time(Phase::Prefilter, || threads.map(&keys, |keys| Selection::within(keys, &extent).rows()))?;
        let survivors: usize = rows.iter().map(Vec::len).sum();
        if side == Side::Left {
            context.metrics.prefiltered_rows.add(keys.iter().map(|keys| keys.rows).sum::<usize>() - survivors);
        }

        context.metrics.time(Phase::Cut, || {
            let inequalities = condition.indexing(side);
            let sample = || PairSample::new(&inequalities, &keys, &keys_of_all(&probing));
            let layout = Layout::choose(&inequalities, survivors / groups.unwrap_or(1).max(1), sample);
            let (index, order) = Index::new(&keys, rows, &inequalities, &layout, groups, threads)?;
            context.metrics.buckets.add(index.buckets());

            let mut rows = ArrangedRows::new(&context, &condition, side, &batches, &order, threads)?;
            drop(order);
            rows.columns = rows.columns.with_slice_cache(context.batch_size(), cache);
            Ok(IndexedRows { side, index, measures: context.measures(side, &rows.columns, threads)?, rows })
        })
    }
}
