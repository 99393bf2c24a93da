//! Looks up the rows of one side in the other, and passes the matches to a `MatchSink`.
//!
//! The `ChunkJoiner` has chosen which side probes, and whether there is an index. Without one, [`Prober::scan`] runs a
//! vectorized nested loop. With one, [`Prober::probe`] first sorts several batches of probes together, if they would
//! otherwise miss the cache or may be swept. It then takes the first of these that applies:
//!
//! | The join needs | How the index is searched |
//! |---|---|
//! | what the index has a k-d tree for | A [`TreeSearch`] |
//! | a fused aggregate over many scattered matches | [`Sweeps`] |
//! | the top k of each probe | Each probe's range is narrowed to its top k, by a [`TopKSearch`] if need be. |
//! | one match for each probe, under a residual | A [`FirstMatchSearch`] tries growing ranges until one has a match. |
//! | anything else | A plain [`Search`], within the ranges that a trie gives if the index has one |

use std::sync::Arc;

use datafusion::common::Result;

use super::sweeping::Sweeps;
use crate::algorithm::index::probe_stats::ProbeStats;
use crate::algorithm::keys::batch::BatchKeys;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::prefilter::Selection;
use crate::algorithm::probe::first_match_search::FirstMatchSearch;
use crate::algorithm::probe::matches::Matches;
use crate::algorithm::probe::probes::Probes;
use crate::algorithm::probe::scan::Scan;
use crate::algorithm::probe::search::{Search, Wanted};
use crate::algorithm::probe::top_k_search::TopKSearch;
use crate::algorithm::sort::ranking::Ties;
use crate::condition::disjunct::Disjunct;
use crate::operators::batches::sender::BatchSender;
use crate::operators::batches::yield_timer::YieldTimer;
use crate::operators::join::build::arranged::ArrangedRows;
use crate::operators::join::build::indexed::IndexedRows;
use crate::operators::join::build::like_index::narrowed_by_trie;
use crate::operators::join::context::JoinContext;
use crate::operators::join::cost_model::probes_to_sort;
use crate::operators::join::emit::marks::marks_of;
use crate::operators::join::emit::residuals::ResidualFilter;
use crate::operators::join::emit::sink::{MarkedColumns, MatchSink};
use crate::operators::join::nearest::shared_bound::WaitingProbes;
use crate::operators::join::nearest::tree_index::{ProbeTerms, TreeIndex};
use crate::operators::join::nearest::tree_search::{TreeProbes, TreeSearch};
use crate::operators::join::read::keyed_batch::{KeyedBatch, keys_of_all};
use crate::operators::resources::metrics::Phase;
use crate::operators::resources::offload::offload;
use crate::output::assemble::Sources;
use crate::output::columns::Columns;
use crate::side::{Side, Sides};

/// A top-k join narrows the ranges of this many probes at once, so that the ranges stay in the cache.
const TOP_K_PROBES: usize = 1 << 15;
/// A first-match search takes this many probes at once, since it cannot yield while it finds their next candidates.
const FIRST_MATCH_PROBES: usize = 1 << 12;

/// The batches of one side, and which of their rows take part in the join.
pub struct SelectedRows<'a> {
    pub batches: &'a [KeyedBatch],
    /// For each batch, the rows that passed the pre-filter.
    pub selections: &'a [Selection],
    /// A match flag for every row, selected or not. Empty if none are needed.
    pub marks: &'a mut [bool],
}

/// An index and the rows that probe it, each with their match flags.
struct SearchInputs<'a> {
    indexed: &'a IndexedRows,
    indexed_marks: &'a mut [bool],
    probing: MarkedColumns<'a>,
}

/// Joins one chunk on one disjunct, once it is settled which side probes.
pub struct Prober<'a> {
    pub context: &'a Arc<JoinContext>,
    pub disjunct: &'a Arc<Disjunct>,
    pub matches: &'a mut Matches,
    pub sender: &'a mut BatchSender,
    /// The number of matches so far. Those that an aggregate takes in without listing them are not counted.
    pub found: usize,
}

impl Prober<'_> {
    /// Compares each of a few probes with every row of `scanned`, which is on `side`.
    pub async fn scan(&mut self, side: Side, scanned: SelectedRows<'_>, probing: SelectedRows<'_>) -> Result<()> {
        let (inequalities, wanted) =
            (self.disjunct.indexing(side), self.context.join.wanted(self.disjunct, side.other()));
        // A single pass for all probes gives the matches in row order, but an aggregate is fastest with each probe's
        // matches side by side.
        let suits_single_pass = wanted == Wanted::Every && self.context.join.aggregate_of_all_matches().is_none();
        for (probes, probe_selection) in probing.batches.iter().zip(probing.selections) {
            let (probe_columns, probe_rows) = (Columns::of(&probes.batch), probe_selection.rows());
            for (keyed, selection) in scanned.batches.iter().zip(scanned.selections) {
                let (columns, scan) = (Columns::of(&keyed.batch), Scan::new(&inequalities, &keyed.keys, selection, 0));
                let indexed = MarkedColumns { columns: &columns, marks: marks_of(scanned.marks, keyed.row_range()) };
                let probing =
                    MarkedColumns { columns: &probe_columns, marks: marks_of(probing.marks, probes.row_range()) };
                let (mut rows, mut tries_single_pass) = (probe_rows.iter(), suits_single_pass);
                let measures = self
                    .context
                    .join
                    .aggregate_of_all_matches()
                    .map(|_| self.context.join.measures(side, &columns, &Threads::new(1)));
                let measures = measures.transpose()?.unwrap_or_default();
                let sink = MatchSink::new(self.context, self.disjunct, side, indexed, &measures, probing);
                // Each call fills `matches`, and returns whether any probes remain.
                let mut step = |matches: &mut Matches, stats: &mut ProbeStats| {
                    if std::mem::take(&mut tries_single_pass)
                        && scan.probe_disjoint_ranges(&probes.keys, &probe_rows, matches, stats)
                    {
                        return false;
                    }
                    while let Some(&row) = if matches.is_full() { None } else { rows.next() } {
                        scan.probe(&probes.keys, row, wanted, matches, stats);
                    }
                    rows.len() > 0
                };
                let metrics = self.context.metrics();
                let done =
                    sink.run(self.matches, self.sender, |matches| Ok(metrics.search(|stats| step(matches, stats))));
                self.found += done.await?;
            }
        }
        Ok(())
    }

    /// Looks up the selected rows of `probing` in `indexed`: batch by batch, or several batches sorted together.
    pub async fn probe(
        &mut self,
        indexed: &Arc<IndexedRows>,
        indexed_marks: &mut [bool],
        probing: SelectedRows<'_>,
    ) -> Result<()> {
        let has_use_for_tree = self.context.join.mode.top_k().is_some() || !self.disjunct.residuals.is_empty();
        if let Some(tree) = indexed.kd_tree.as_ref().filter(|_| has_use_for_tree) {
            return self.probe_tree((indexed, tree), indexed_marks, probing).await;
        }
        let SelectedRows { mut batches, mut selections, marks } = probing;
        while let Some(first) = batches.first() {
            let rows_to_sort = probes_to_sort(self.context, &indexed.index, &first.keys);
            let (mut rows_by_batch, mut total) = (Vec::new(), 0);
            while rows_by_batch.len() < batches.len() && (rows_by_batch.is_empty() || total < rows_to_sort) {
                rows_by_batch.push(selections[rows_by_batch.len()].rows());
                total += rows_by_batch[rows_by_batch.len() - 1].len();
            }
            let (taken, count) = (&batches[..rows_by_batch.len()], rows_by_batch.len());
            (batches, selections) = (&batches[count..], &selections[count..]);

            if let ([keyed], Some(rows)) = (taken, rows_by_batch.first_mut()) {
                let probing =
                    MarkedColumns { columns: &Columns::of(&keyed.batch), marks: marks_of(marks, keyed.row_range()) };
                self.search(indexed, indexed_marks, probing, &keyed.keys, std::mem::take(rows)).await?;
            } else if total > 0 {
                let (keys, arranged, _) = self.sort_probes(indexed, taken, rows_by_batch).await?;
                let mut arranged_marks = arranged.new_marks();
                let probing = MarkedColumns { columns: &arranged.columns, marks: &mut arranged_marks };
                self.search(indexed, indexed_marks, probing, &keys, (0..total as u32).collect()).await?;
                arranged.restore_marks(&arranged_marks, marks).await;
            }
        }
        Ok(())
    }

    /// Like [`Self::probe`], in a k-d tree. Under a shared bound, the most promising probes go first.
    async fn probe_tree(
        &mut self,
        (indexed, tree): (&Arc<IndexedRows>, &TreeIndex),
        indexed_marks: &mut [bool],
        SelectedRows { batches, selections, marks }: SelectedRows<'_>,
    ) -> Result<()> {
        let mut waiting =
            WaitingProbes { rows: selections.iter().map(Selection::rows).collect(), least_scores: Vec::new() };
        let mut timer = YieldTimer::default();
        for keyed in batches.iter().filter(|_| tree.shared_bound.is_some()) {
            waiting
                .least_scores
                .push(self.context.metrics().time(Phase::Prefilter, || tree.least_scores(&keyed.batch)));
            timer.yield_if_due().await;
        }
        for is_first_round in [true, false] {
            let rows = match &tree.shared_bound {
                None => std::mem::take(&mut waiting.rows),
                Some(_) if is_first_round => waiting.take_most_promising(),
                Some(bound) => waiting.take_up_to(bound.ceiling()),
            };
            if rows.iter().all(Vec::is_empty) {
                continue;
            }
            let (keys, arranged, terms) = self.sort_probes(indexed, batches, rows).await?;
            let mut arranged_marks = arranged.new_marks();
            let probing = MarkedColumns { columns: &arranged.columns, marks: &mut arranged_marks };
            let probes = TreeProbes { keys: &keys, terms: terms.as_ref(), rows: (0..keys.rows as u32).collect() };
            self.search_tree(SearchInputs { indexed, indexed_marks, probing }, tree, probes).await?;
            arranged.restore_marks(&arranged_marks, marks).await;
        }
        Ok(())
    }

    /// Sorts the given `rows` of `batches` by the part of the index that they will visit. Returns their keys, their
    /// columns, and their terms for a k-d tree.
    async fn sort_probes(
        &self,
        indexed: &Arc<IndexedRows>,
        batches: &[KeyedBatch],
        rows: Vec<Vec<u32>>,
    ) -> Result<(BatchKeys, ArrangedRows, Option<ProbeTerms>)> {
        let (context, disjunct, batches) = (Arc::clone(self.context), Arc::clone(self.disjunct), batches.to_vec());
        let indexed = Arc::clone(indexed);
        let total = rows.iter().map(Vec::len).sum();
        let work = offload(total, context.budget.threads_for(1), move |threads| {
            context.metrics().time(Phase::Partition, || {
                let keys = keys_of_all(&batches);
                let (order, terms) = match &indexed.kd_tree {
                    Some(tree) => tree.order_probes(&batches, rows, threads)?,
                    None => (Probes::visiting_order(&indexed.index, &keys, rows, false, threads)?, None),
                };
                Ok((
                    order.arrange_keys(&keys, threads)?,
                    ArrangedRows::new(&context.join, &disjunct, indexed.side.other(), &batches, &order, threads)?,
                    terms,
                ))
            })
        });
        work.await
    }

    /// Looks up the probes `rows`, by the kind of search that the join needs.
    async fn search(
        &mut self,
        indexed: &Arc<IndexedRows>,
        indexed_marks: &mut [bool],
        probing: MarkedColumns<'_>,
        keys: &BatchKeys,
        rows: Vec<u32>,
    ) -> Result<()> {
        if rows.is_empty() {
            return Ok(());
        }
        let (context, disjunct, index) = (self.context, self.disjunct, &indexed.index);
        if let Some(sweeps) = Sweeps::new(context, disjunct, indexed, probing.columns, (keys, &rows)).await? {
            return sweeps.run(probing, self.sender).await;
        }
        let (side, columns) = (indexed.side.other(), probing.columns);
        let mut inputs = SearchInputs { indexed, indexed_marks, probing };
        let operands = indexed.like.as_ref().and_then(|like| like.operands_of(columns));
        let by_trie = indexed.like.as_ref().zip(operands.as_ref());
        let locate = |rows: &[u32]| {
            let mut probes = context.metrics().search(|stats| Probes::new(index, keys, rows.to_vec(), stats));
            indexed.equal_runs.as_ref().and_then(|runs| runs.skip(&mut probes, columns));
            probes
        };

        if let Some((top_k, ties)) = context.join.mode.top_k().zip(index.ties.as_ref()) {
            // One sink has to see all probes of a batch, to put the unmatched ones in their places.
            for rows in rows.chunks(if context.join.emits_pairs_in_order() { rows.len() } else { TOP_K_PROBES }) {
                let probes = self.narrow_to_top_k(indexed, columns, locate(rows), ties, top_k.count).await?;
                self.drain(&mut inputs, Search::within(index, keys, probes)).await?;
            }
        } else if context.join.needs_one_match(disjunct, side) && !disjunct.residuals.is_empty() {
            for probes in rows.chunks(FIRST_MATCH_PROBES).flat_map(|rows| narrowed_by_trie(by_trie, keys, locate(rows)))
            {
                let mut first_match = FirstMatchSearch::new(index, probes);
                while let Some(probes) = context.metrics().search(|stats| first_match.next(inputs.probing.marks, stats))
                {
                    self.drain(&mut inputs, Search::within(index, keys, probes)).await?;
                }
            }
        } else if by_trie.is_some() {
            for probes in narrowed_by_trie(by_trie, keys, locate(&rows)) {
                self.drain(&mut inputs, Search::within(index, keys, probes)).await?;
            }
        } else {
            self.drain(&mut inputs, Search::new(index, keys, &rows, context.join.wanted(disjunct, side))).await?;
        }
        Ok(())
    }

    async fn search_tree(&mut self, inputs: SearchInputs<'_>, tree: &TreeIndex, probes: TreeProbes<'_>) -> Result<()> {
        let SearchInputs { indexed, indexed_marks, probing } = inputs;
        let columns = Sides::with(indexed.side, &indexed.rows.columns, probing.columns);
        let sources = Sources { columns, indexed: indexed.side, batch_size: self.context.budget.batch_size() };
        let mut search = TreeSearch::new(self.context, self.disjunct, (&indexed.index, tree), probes, &sources);
        let checked = Disjunct { residuals: Vec::new(), ..Disjunct::clone(self.disjunct) };
        let marked = MarkedColumns { columns: &indexed.rows.columns, marks: indexed_marks };
        let sink = MatchSink::new(self.context, &checked, indexed.side, marked, &indexed.measures, probing);
        self.found += sink.run(self.matches, self.sender, |matches| search.step(matches)).await?;
        Ok(())
    }

    /// Runs `search` to its end, into a [`MatchSink`].
    async fn drain(&mut self, inputs: &mut SearchInputs<'_>, mut search: Search<'_>) -> Result<()> {
        let SearchInputs { indexed, indexed_marks, probing } = inputs;
        let marked = MarkedColumns { columns: &indexed.rows.columns, marks: indexed_marks };
        let probing = MarkedColumns { columns: probing.columns, marks: probing.marks };
        let sink = MatchSink::new(self.context, self.disjunct, indexed.side, marked, &indexed.measures, probing);
        let sink =
            if self.context.join.emits_pairs_in_order() { sink.in_probe_order(&indexed.rows.origins) } else { sink };
        let metrics = self.context.metrics();
        self.found += sink
            .run(self.matches, self.sender, |matches| Ok(metrics.search(|stats| search.step(matches, stats))))
            .await?;
        Ok(())
    }

    /// Narrows each probe's range to the rows that hold its top `count` matches and their ties. The index is ranked
    /// from worst to best, so those are its last matches.
    async fn narrow_to_top_k(
        &mut self,
        indexed: &IndexedRows,
        probing: &Columns,
        mut probes: Probes,
        ties: &Ties,
        count: u32,
    ) -> Result<Probes> {
        if indexed.index.tree.is_none() && self.disjunct.residuals.is_empty() {
            probes.ranges.iter_mut().for_each(|rows| *rows = ties.last_of(rows.clone(), count));
            return Ok(probes);
        }
        let (metrics, batch_size) = (self.context.metrics(), self.context.budget.batch_size());
        let columns = Sides::with(indexed.side, &indexed.rows.columns, probing);
        let sources = Sources { columns, indexed: indexed.side, batch_size };
        let mut residuals = ResidualFilter::new(&self.disjunct.residuals, &sources, metrics);
        let mut top_k_search = TopKSearch::new(&indexed.index, ties, probes, count);
        while !top_k_search.is_done() {
            residuals.take_top_k_step(&mut top_k_search)?;
            self.sender.yield_if_due().await;
        }
        Ok(top_k_search.finish())
    }
}
