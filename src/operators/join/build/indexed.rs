//! Builds a range index over the rows of one side, and puts their columns in the same order.
//!
//! The rows are pre-filtered, and then ordered, within each equality group, in the first way that applies:
//!
//! | Order | When |
//! |---|---|
//! | from worst to best of a top-k | The join is a top-k join, and the cost model finds that ranking pays. |
//! | in tiles over a residual's terms, with a zone map | The keys leave many candidates that intervals can rule out. |
//! | by one key, or in tiles over several | Otherwise; `Layout::choose` decides by a sample of pairs. |
//!
//! A *residual* is a part of the condition that the keys do not decide, and a *term* is a largest subexpression of it
//! that reads one side only. *Tiles* cluster rows along several columns at once, so that each bucket has a narrow min
//! and max in all of them.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryReservation;

use super::arranged::ArrangedRows;
use super::ranked::rank;
use super::zone_map::TermZoneMap;
use crate::algorithm::index::range_index::RangeIndex;
use crate::algorithm::keys::batch::BatchKeys;
use crate::algorithm::keys::inequality::{Axis, Inequality};
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::prefilter::{BoundingBox, Selection};
use crate::algorithm::sort::layout::{Layout, PairSample};
use crate::algorithm::sort::permutation::Permutation;
use crate::condition::disjunct::Disjunct;
use crate::operators::join::context::JoinContext;
use crate::operators::join::cost_model::{keys_are_worth_tiling, ranking_pays, terms_to_tile};
use crate::operators::join::read::keyed_batch::{KeyedBatch, keys_of_all};
use crate::operators::join::read::terms::with_term_keys;
use crate::operators::resources::metrics::Phase;
use crate::output::aggregates::totals::IndexedMeasures;
use crate::side::Side;

/// An index, and all that is stored in its row order.
pub struct IndexedRows {
    pub side: Side,
    pub index: RangeIndex,
    /// Built only where the keys leave many candidates that the residual would reject.
    pub zone_map: Option<TermZoneMap>,
    pub rows: ArrangedRows,
    /// The indexed side's inputs to a fused aggregate.
    pub measures: IndexedMeasures,
}

impl IndexedRows {
    pub fn memory_size(&self) -> usize {
        self.index.memory_size()
            + self.zone_map.as_ref().map_or(0, TermZoneMap::memory_size)
            + self.measures.memory_size()
            + self.rows.columns.memory_size()
            + size_of_val(&self.rows.origins[..])
    }
}

/// All it takes to index one side, owned, so that it can move to another thread.
pub struct IndexRequest {
    pub context: Arc<JoinContext>,
    pub disjunct: Arc<Disjunct>,
    pub side: Side,
    pub batches: Arc<[KeyedBatch]>,
    /// Rows of the other side, which help to choose the layout.
    pub probing: Arc<[KeyedBatch]>,
    /// The number of equality groups, if the condition has equalities.
    pub groups: Option<usize>,
    /// The box that a row's keys must lie in to match. Rows outside it are not indexed.
    pub bounding_box: BoundingBox,
    /// The reservation for the columns' cache of slices.
    pub cache: MemoryReservation,
}

/// An index, the order that it has put the rows in, and whether that order was chosen for a zone map.
type Indexing = (RangeIndex, Permutation, bool);

impl IndexRequest {
    /// Builds the index. This is a long CPU-bound step, so callers offload it from the async threads.
    pub fn run(self, threads: &Threads) -> Result<IndexedRows> {
        let Self { context, disjunct, side, batches, bounding_box, .. } = &self;
        let (side, keys) = (*side, keys_of_all(batches));
        let rows = context
            .metrics()
            .time(Phase::Prefilter, || threads.map(&keys, |keys| Selection::within(keys, bounding_box).rows()))?;
        if side == Side::Left {
            let all: usize = keys.iter().map(|keys| keys.rows).sum();
            context.metrics().prefiltered_rows.add(all - rows.iter().map(Vec::len).sum::<usize>());
        }

        context.metrics().time(Phase::Partition, || {
            let (index, order, needs_zone_map) = self.index(&keys, rows, threads)?;
            context.metrics().buckets.add(index.buckets());
            let mut rows = ArrangedRows::new(&context.join, disjunct, side, batches, &order, threads)?;
            drop(order);
            rows.columns = rows.columns.with_slice_cache(context.budget.batch_size(), self.cache.new_empty());
            let evaluator = disjunct.evaluator.as_deref().filter(|_| needs_zone_map);
            let zone_map =
                evaluator.and_then(|evaluator| TermZoneMap::new(evaluator, side, &rows.columns, threads).ok());
            Ok(IndexedRows {
                side,
                index,
                zone_map,
                measures: context.join.measures(side, &rows.columns, threads)?,
                rows,
            })
        })
    }

    /// Chooses an order for the given `rows` of each batch, and indexes them in it.
    fn index(&self, keys: &[&BatchKeys], rows: Vec<Vec<u32>>, threads: &Threads) -> Result<Indexing> {
        let Self { disjunct, batches, probing, groups, .. } = self;
        // Two key columns that are equal on these batches count as one, so that their inequalities still make a band.
        let merge = |inequality: Inequality| Inequality {
            indexed: BatchKeys::first_equal_column(keys, inequality.indexed),
            ..inequality
        };
        let inequalities: Vec<_> = disjunct.indexing(self.side).into_iter().map(merge).collect();
        let rows_per_group = rows.iter().map(Vec::len).sum::<usize>() / groups.unwrap_or(1).max(1);

        let top_k = self.context.join.mode.top_k();
        if let Some(top_k) = top_k.filter(|top_k| ranking_pays(top_k, disjunct, [batches, probing], rows_per_group)) {
            match rank(top_k, disjunct, batches, rows.clone(), *groups, threads) {
                Ok((ranking, axis)) => {
                    let (index, order) = RangeIndex::ranked(keys, ranking, axis, &inequalities, threads)?;
                    return Ok((index, order, false));
                }
                Err(error) if top_k.is_final => return Err(error),
                // A sort expression may raise an error on a row that has no match. So all matches are emitted, and the
                // ranking node above evaluates it on just those.
                Err(_) => {}
            }
        }

        let sample = || PairSample::new(&inequalities, keys, &keys_of_all(probing));
        let layout = Layout::choose(&inequalities, rows_per_group, sample);
        let tiles = self.tiles_for_zone_map(keys, &inequalities, &layout, rows_per_group, threads);
        let (index, order) = match &tiles {
            Some((keys, layout)) => {
                RangeIndex::new(&Vec::from_iter(keys), rows, &inequalities, layout, *groups, threads)?
            }
            None => RangeIndex::new(keys, rows, &inequalities, &layout, *groups, threads)?,
        };
        Ok((index, order, tiles.is_some()))
    }

    /// The keys with extra columns for the residual's terms, and a tiled layout over those. `None` if that does not
    /// pay.
    ///
    /// Also `None` if a term raises an error, which it may on rows that never reach the residual. The residual then
    /// runs without a zone map.
    fn tiles_for_zone_map(
        &self,
        keys: &[&BatchKeys],
        inequalities: &[Inequality],
        layout: &Layout,
        rows_per_group: usize,
        threads: &Threads,
    ) -> Option<(Vec<BatchKeys>, Layout)> {
        let (evaluator, side) = (self.disjunct.evaluator.as_deref()?, self.side);
        let sample = PairSample::of_distinct_rows(inequalities, keys, &keys_of_all(&self.probing));
        let terms = terms_to_tile(evaluator, side, [&self.batches, &self.probing], &sample, rows_per_group).ok()??;
        let keys =
            threads.map(self.batches.iter(), |keyed| with_term_keys(evaluator, &terms, side, keyed).ok()).ok()?;
        let mut axes = if keys_are_worth_tiling(&sample) { layout.clone().axes(inequalities) } else { Vec::new() };
        let first = self.disjunct.keys[side].len();
        axes.extend((first..first + terms.len()).map(|column| Axis { column, descending: false }));
        Some((keys.into_iter().collect::<Option<_>>()?, Layout::Tiled { axes }))
    }
}
