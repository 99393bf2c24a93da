//! Indexes the rows of one side, and puts their columns in the same order.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryReservation;

use super::arranged::ArrangedRows;
use super::span_tree::SpanTree;
use crate::algorithm::cut::layout::{Layout, PairSample};
use crate::algorithm::filter::index::Index;
use crate::algorithm::keys::batch::BatchKeys;
use crate::algorithm::keys::inequality::{Axis, Inequality};
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::prefilter::{Extent, Selection};
use crate::condition::alternative::Alternative;
use crate::operators::join::context::JoinContext;
use crate::operators::join::method::{keys_are_worth_tiling, terms_to_tile};
use crate::operators::join::read::keyed_batch::{KeyedBatch, keys_of_all};
use crate::operators::join::read::terms::with_term_keys;
use crate::operators::resources::metrics::Phase;
use crate::output::aggregates::fused::IndexedMeasures;
use crate::side::Side;

pub struct IndexedRows {
    pub side: Side,
    pub index: Index,
    /// Only where the keys leave many candidates that the residual would reject.
    pub spans: Option<SpanTree>,
    pub rows: ArrangedRows,
    pub measures: IndexedMeasures,
}

impl IndexedRows {
    pub fn memory_size(&self) -> usize {
        self.index.memory_size()
            + self.spans.as_ref().map_or(0, SpanTree::memory_size)
            + self.measures.memory_size()
            + self.rows.columns.memory_size()
            + size_of_val(&self.rows.origins[..])
    }
}

/// All it takes to index one side, owned, so that it can move to another thread.
pub struct IndexRequest {
    pub context: Arc<JoinContext>,
    pub alternative: Arc<Alternative>,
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
        let Self { context, alternative, side, batches, probing, groups, extent, cache } = self;
        let keys = keys_of_all(&batches);
        let rows = context
            .metrics
            .time(Phase::Prefilter, || threads.map(&keys, |keys| Selection::within(keys, &extent).rows()))?;
        let survivors: usize = rows.iter().map(Vec::len).sum();
        if side == Side::Left {
            context.metrics.prefiltered_rows.add(keys.iter().map(|keys| keys.rows).sum::<usize>() - survivors);
        }

        context.metrics.time(Phase::Cut, || {
            // Keys that differ only in rows that these batches lack still make a band.
            let merge =
                |own: Inequality| Inequality { indexed: BatchKeys::first_equal_column(&keys, own.indexed), ..own };
            let inequalities: Vec<_> = alternative.indexing(side).into_iter().map(merge).collect();
            let sample = || PairSample::new(&inequalities, &keys, &keys_of_all(&probing));
            let rows_per_group = survivors / groups.unwrap_or(1).max(1);
            let layout = Layout::choose(&inequalities, rows_per_group, sample);

            // A term may raise an error on rows that never meet the residual, which then goes without its judge.
            let judged = alternative.judge.as_deref().and_then(|judge| {
                let sample = PairSample::of_distinct_rows(&inequalities, &keys, &keys_of_all(&probing));
                let terms = terms_to_tile(judge, side, [&batches, &probing], &sample, rows_per_group).ok()??;
                let keys = threads.map(batches.iter(), |keyed| with_term_keys(judge, &terms, side, keyed).ok()).ok()?;
                let mut axes =
                    if keys_are_worth_tiling(&sample) { layout.clone().axes(&inequalities) } else { Vec::new() };
                let first = alternative.keys[side].len();
                axes.extend((first..first + terms.len()).map(|column| Axis { column, descending: false }));
                Some((judge, keys.into_iter().collect::<Option<Vec<_>>>()?, Layout::Tiled { axes }))
            });
            let (index, order) = match &judged {
                Some((_, keys, layout)) => {
                    Index::new(&Vec::from_iter(keys), rows, &inequalities, layout, groups, threads)?
                }
                None => Index::new(&keys, rows, &inequalities, &layout, groups, threads)?,
            };
            context.metrics.buckets.add(index.buckets());

            let mut rows = ArrangedRows::new(&context, &alternative, side, &batches, &order, threads)?;
            drop(order);
            rows.columns = rows.columns.with_slice_cache(context.batch_size(), cache);
            let spans = judged.and_then(|(judge, ..)| SpanTree::new(judge, side, &rows.columns, threads).ok());
            Ok(IndexedRows { side, index, spans, measures: context.measures(side, &rows.columns, threads)?, rows })
        })
    }
}
