//! Builds a range index over the rows of one side, and puts their columns in the same order.
//!
//! The rows are pre-filtered, and then ordered, within each equality group, in the first way that applies:
//!
//! | Order | When |
//! |---|---|
//! | as a trie | A `LIKE` has wildcards inside its patterns, and the keys leave many candidates. |
//! | as a k-d tree | The keys leave many candidates, for a top-k or for a residual that intervals can rule out. |
//! | from worst to best of a top-k | The join is a top-k join, and that order serves its condition too. |
//! | by one key, or in tiles over several | Otherwise; `Layout::choose` decides by a sample of pairs. |
//!
//! A *residual* is a part of the condition that the keys do not decide. *Tiles* cluster rows along several keys at once,
//! so that each bucket has a narrow min and max in all of them.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryReservation;

use super::arranged::ArrangedRows;
use super::equal_runs::EqualRuns;
use super::like_index::LikeIndex;
use super::ranked::{rank, ranks_of_rows};
use crate::algorithm::index::range_index::RangeIndex;
use crate::algorithm::keys::batch::BatchKeys;
use crate::algorithm::keys::inequality::Inequality;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::prefilter::{BoundingBox, Selection};
use crate::algorithm::sort::layout::{Layout, PairSample};
use crate::algorithm::sort::permutation::{Groups, Permutation, Sorted};
use crate::condition::disjunct::Disjunct;
use crate::operators::join::context::JoinContext;
use crate::operators::join::cost_model::{kd_tree_pays, trie_pays};
use crate::operators::join::nearest::tree_index::{TreeIndex, TreeInput};
use crate::operators::join::read::keyed_batch::{KeyedBatch, keys_of_all};
use crate::operators::resources::metrics::Phase;
use crate::output::aggregates::totals::IndexedMeasures;
use crate::side::Side;

/// An index, and all that is stored in its row order.
pub struct IndexedRows {
    pub side: Side,
    pub index: RangeIndex,
    /// If the rows are in the order of a k-d tree.
    pub kd_tree: Option<TreeIndex>,
    /// If they are in the order of a trie.
    pub like: Option<LikeIndex>,
    /// If only the first matches are wanted, and many adjacent rows may fail a `<>`.
    pub equal_runs: Option<EqualRuns>,
    pub rows: ArrangedRows,
    /// The indexed side's inputs to a fused aggregate.
    pub measures: IndexedMeasures,
}

impl IndexedRows {
    pub fn memory_size(&self) -> usize {
        self.index.memory_size()
            + self.kd_tree.as_ref().map_or(0, TreeIndex::memory_size)
            + self.like.as_ref().map_or(0, LikeIndex::memory_size)
            + self.equal_runs.as_ref().map_or(0, EqualRuns::memory_size)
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

/// An index, the order that it has put the rows in, and the k-d tree if that is its order.
type Indexing = (RangeIndex, Permutation, Option<TreeIndex>);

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
            let (like, (index, order, mut kd_tree)) = match self.index_like(&keys, &rows, threads)? {
                Some((like, indexing)) => (Some(like), indexing),
                None => (None, self.index(&keys, rows, threads)?),
            };
            context.metrics().buckets.add(index.buckets());
            let mut rows = ArrangedRows::new(&context.join, disjunct, side, batches, &order, threads)?;
            drop(order);
            rows.columns = rows.columns.with_slice_cache(context.budget.batch_size(), self.cache.new_empty());
            if let Some((tree, score)) = kd_tree.as_mut().zip(context.join.score()) {
                tree.find_duplicates(&score.key, &rows.columns)?;
            }
            let stops_early = index.ties.is_some() || context.join.needs_one_match(disjunct, side.other());
            let equal_runs = stops_early.then(|| EqualRuns::new(disjunct, side, &rows.columns)).flatten();
            Ok(IndexedRows {
                side,
                index,
                kd_tree,
                like,
                equal_runs,
                measures: context.join.measures(side, &rows.columns, threads)?,
                rows,
            })
        })
    }

    /// Indexes the given `rows` of each batch in a trie, if that pays, and their operands raise no error.
    fn index_like(
        &self,
        keys: &[&BatchKeys],
        rows: &[Vec<u32>],
        threads: &Threads,
    ) -> Result<Option<(LikeIndex, Indexing)>> {
        let Some(like) = &self.disjunct.like else { return Ok(None) };
        let inequalities = self.disjunct.indexing(self.side);
        if !trie_pays(&inequalities, [keys, &keys_of_all(&self.probing)], self.rows_per_group(rows)) {
            return Ok(None);
        }
        let numbers = BatchKeys::groups_of(keys);
        let groups = self.groups.map(|count| Groups { numbers: &numbers, count });
        let Sorted { mut order, group_starts, .. } = Permutation::sort(rows.to_vec(), groups, &|_| |_| 0, threads)?;
        let Ok(like) = LikeIndex::new(like, self.side, &self.batches, (&mut order, &group_starts), threads) else {
            return Ok(None);
        };
        Ok(Some((like, (RangeIndex::in_order(keys, &order, group_starts, &inequalities, threads)?, order, None))))
    }

    fn rows_per_group(&self, rows: &[Vec<u32>]) -> usize {
        rows.iter().map(Vec::len).sum::<usize>() / self.groups.unwrap_or(1).max(1)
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
        let rows_per_group = self.rows_per_group(&rows);

        let (join, side) = (&self.context.join, self.side);
        let top_k = join.mode.top_k().map(Arc::as_ref);
        if kd_tree_pays(top_k, disjunct, side, [batches, probing], rows_per_group) {
            let ranks = match top_k.filter(|top_k| !top_k.order.is_empty()) {
                Some(top_k) => match ranks_of_rows(top_k, disjunct, batches, rows.clone(), threads) {
                    Err(error) if top_k.is_final => return Err(error),
                    ranks => ranks.ok(),
                },
                None => None,
            };
            let input = TreeInput { side, batches, rows, ranks, groups: *groups, inequalities: &inequalities, probing };
            let (tree, index, order) = TreeIndex::new(join, disjunct, input, threads)?;
            return Ok((index, order, Some(tree)));
        }
        if let Some(top_k) = top_k.filter(|top_k| top_k.is_final || top_k.suits(disjunct)) {
            match rank(top_k, disjunct, batches, rows.clone(), *groups, threads) {
                Ok((ranking, axis)) => {
                    let (index, order) = RangeIndex::ranked(keys, ranking, axis, &inequalities, threads)?;
                    return Ok((index, order, None));
                }
                Err(error) if top_k.is_final => return Err(error),
                // A sort expression may raise an error on a row that has no match. So all matches are emitted, and the
                // ranking node above evaluates it on just those.
                Err(_) => {}
            }
        }

        let sample = || PairSample::new(&inequalities, keys, &keys_of_all(probing));
        let layout = Layout::choose(&inequalities, rows_per_group, sample).following(&inequalities, keys);
        let (index, order) = RangeIndex::new(keys, rows, &inequalities, &layout, *groups, threads)?;
        Ok((index, order, None))
    }
}
