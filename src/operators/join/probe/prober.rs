//! Lets the rows of one side probe the other.

use std::sync::Arc;

use datafusion::common::Result;

use super::pruning::Pruning;
use super::sweeping::Sweeps;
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
use crate::condition::arithmetic::interval_array::IntervalArray;
use crate::condition::disjunct::Disjunct;
use crate::operators::batches::sender::BatchSender;
use crate::operators::join::build::arranged::ArrangedRows;
use crate::operators::join::build::indexed::IndexedRows;
use crate::operators::join::context::JoinContext;
use crate::operators::join::cost_model::probes_to_order;
use crate::operators::join::emit::marks::marks_of;
use crate::operators::join::emit::residuals::ResidualFilter;
use crate::operators::join::emit::sink::{MarkedColumns, MatchSink};
use crate::operators::join::read::keyed_batch::{KeyedBatch, keys_of_all};
use crate::operators::resources::metrics::Phase;
use crate::operators::resources::offload::offload;
use crate::output::assemble::Sources;
use crate::output::batcher::MatchBatch;
use crate::output::columns::Columns;
use crate::side::{Side, Sides};

/// So many probes get their ranges at once, which then stay in the cache.
const NARROWED_PROBES: usize = 1 << 15;
/// So many probes go through their rounds together. Finding their next candidates cannot pause.
const ROUND_PROBES: usize = 1 << 12;

/// The rows of one side that are still in the running, and the marks of all its rows.
pub struct SelectedRows<'a> {
    pub batches: &'a [KeyedBatch],
    pub selections: &'a [Selection],
    pub marks: &'a mut [bool],
}

/// An index and some rows that probe it.
struct Meeting<'a> {
    indexed: &'a IndexedRows,
    indexed_marks: &'a mut [bool],
    probing: MarkedColumns<'a>,
    /// The probes' spans, if the index has some for the judge.
    intervals: Option<Vec<IntervalArray>>,
}

/// The join of one load, once it is settled which side probes which.
pub struct Prober<'a> {
    pub context: &'a Arc<JoinContext>,
    pub disjunct: &'a Arc<Disjunct>,
    pub matches: &'a mut Matches,
    pub sender: &'a mut BatchSender,
    /// The number of matches so far, where they are counted.
    pub found: usize,
}

impl Prober<'_> {
    /// Compares each of a few probes with every row of `scanned`, which is on `side`.
    pub async fn scan(&mut self, side: Side, scanned: SelectedRows<'_>, probing: SelectedRows<'_>) -> Result<()> {
        let (inequalities, wanted) =
            (self.disjunct.indexing(side), self.context.join.wanted(self.disjunct, side.other()));
        // A fold is fastest with each probe's matches side by side.
        let suits_bins = wanted == Wanted::Every && self.context.join.aggregate_of_all_matches().is_none();
        for (probes, probe_selection) in probing.batches.iter().zip(probing.selections) {
            let (probe_columns, probe_rows) = (Columns::of(&probes.batch), probe_selection.rows());
            for (keyed, selection) in scanned.batches.iter().zip(scanned.selections) {
                let (columns, scan) = (Columns::of(&keyed.batch), Scan::new(&inequalities, &keyed.keys, selection, 0));
                let indexed = MarkedColumns { columns: &columns, marks: marks_of(scanned.marks, keyed.rows()) };
                let probing = MarkedColumns { columns: &probe_columns, marks: marks_of(probing.marks, probes.rows()) };
                let (mut rows, mut tries_bins) = (probe_rows.iter(), suits_bins);
                let measures = self
                    .context
                    .join
                    .aggregate_of_all_matches()
                    .map(|_| self.context.join.measures(side, &columns, &Threads::new(1)));
                let measures = measures.transpose()?.unwrap_or_default();
                let sink = MatchSink::new(self.context, self.disjunct, side, indexed, &measures, probing);
                let done = sink.run(self.matches, self.sender, |matches, stats| {
                    if std::mem::take(&mut tries_bins) && scan.probe_bins(&probes.keys, &probe_rows, matches, stats) {
                        return false;
                    }
                    while let Some(&row) = if matches.is_full() { None } else { rows.next() } {
                        scan.probe(&probes.keys, row, wanted, matches, stats);
                    }
                    rows.len() > 0
                });
                self.found += done.await?;
            }
        }
        Ok(())
    }

    pub async fn probe(
        &mut self,
        indexed: &Arc<IndexedRows>,
        indexed_marks: &mut [bool],
        probing: SelectedRows<'_>,
    ) -> Result<()> {
        let SelectedRows { mut batches, mut selections, marks } = probing;
        while let Some(first) = batches.first() {
            let ordered_rows = probes_to_order(self.context, &indexed.index, &first.keys);
            let (mut rows, mut total) = (Vec::new(), 0);
            while rows.len() < batches.len() && (rows.is_empty() || total < ordered_rows) {
                rows.push(selections[rows.len()].rows());
                total += rows[rows.len() - 1].len();
            }
            let (now, count) = (&batches[..rows.len()], rows.len());
            (batches, selections) = (&batches[count..], &selections[count..]);

            if let ([keyed], Some(rows)) = (now, rows.first_mut()) {
                let probing =
                    MarkedColumns { columns: &Columns::of(&keyed.batch), marks: marks_of(marks, keyed.rows()) };
                self.search(indexed, indexed_marks, probing, &keyed.keys, std::mem::take(rows)).await?;
            } else if total > 0 {
                let (keys, arranged) = self.put_in_order(indexed, now, rows).await?;
                let mut arranged_marks = arranged.new_marks();
                let probing = MarkedColumns { columns: &arranged.columns, marks: &mut arranged_marks };
                self.search(indexed, indexed_marks, probing, &keys, (0..total as u32).collect()).await?;
                arranged.restore_marks(&arranged_marks, marks).await;
            }
        }
        Ok(())
    }

    async fn put_in_order(
        &self,
        indexed: &Arc<IndexedRows>,
        batches: &[KeyedBatch],
        rows: Vec<Vec<u32>>,
    ) -> Result<(BatchKeys, ArrangedRows)> {
        let (context, disjunct, batches) = (Arc::clone(self.context), Arc::clone(self.disjunct), batches.to_vec());
        let indexed = Arc::clone(indexed);
        let total = rows.iter().map(Vec::len).sum();
        let work = offload(total, context.budget.threads_for(1), move |threads| {
            context.metrics().time(Phase::Partition, || {
                let (order, keys) = Probes::in_visiting_order(&indexed.index, &keys_of_all(&batches), rows, threads)?;
                Ok((
                    keys,
                    ArrangedRows::new(&context.join, &disjunct, indexed.side.other(), &batches, &order, threads)?,
                ))
            })
        });
        work.await
    }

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
        let evaluator = disjunct.evaluator.as_deref().filter(|_| indexed.intervals.is_some());
        let intervals = evaluator.and_then(|evaluator| {
            evaluator.intervals(side, columns.rows(), |column| columns.get(column).cloned()).ok()
        });
        let mut meeting = Meeting { indexed, indexed_marks, probing, intervals };
        let locate = |rows: &[u32]| context.metrics().search(|stats| Probes::new(index, keys, rows.to_vec(), stats));

        if let Some((top_k, ties)) = context.join.mode.top_k().zip(index.ties.as_ref()) {
            for rows in rows.chunks(NARROWED_PROBES) {
                let probes = self.narrow(indexed, columns, locate(rows), ties, top_k.count).await?;
                self.drain(&mut meeting, Search::within(index, keys, probes)).await?;
            }
        } else if context.join.needs_one_match(disjunct, side) && !disjunct.residuals.is_empty() {
            for rows in rows.chunks(ROUND_PROBES) {
                let mut rounds = FirstMatchSearch::new(index, locate(rows));
                while let Some(probes) = context.metrics().search(|stats| rounds.next(meeting.probing.marks, stats)) {
                    self.drain(&mut meeting, Search::within(index, keys, probes)).await?;
                }
            }
        } else {
            self.drain(&mut meeting, Search::new(index, keys, &rows, context.join.wanted(disjunct, side))).await?;
        }
        Ok(())
    }

    /// Takes all matches of `search` to a sink.
    async fn drain(&mut self, meeting: &mut Meeting<'_>, mut search: Search<'_>) -> Result<()> {
        let Meeting { indexed, indexed_marks, probing, intervals } = meeting;
        let judged = self.disjunct.evaluator.as_deref().zip(indexed.intervals.as_ref()).zip(intervals.as_deref());
        let mut pruning =
            judged.map(|((evaluator, tree), intervals)| Pruning::new(evaluator, tree, indexed.side, intervals));
        let marked = MarkedColumns { columns: &indexed.rows.columns, marks: indexed_marks };
        let probing = MarkedColumns { columns: probing.columns, marks: probing.marks };
        let sink = MatchSink::new(self.context, self.disjunct, indexed.side, marked, &indexed.measures, probing);
        let sink =
            if self.context.join.emits_pairs_in_order() { sink.in_probe_order(&indexed.rows.origins) } else { sink };
        self.found += sink
            .run(self.matches, self.sender, |matches, stats| match &mut pruning {
                Some(pruning) => pruning.step(&mut search, matches, stats),
                None => search.step(matches, stats),
            })
            .await?;
        Ok(())
    }

    /// Leaves each probe the range that has its last `count` matches and their ties.
    async fn narrow(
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
        let mut residuals = ResidualFilter::new(&self.disjunct.residuals, &sources);
        let mut countdown = TopKSearch::new(&indexed.index, ties, probes, count);
        while !countdown.is_done() {
            let (probing, indexed) = metrics.search(|stats| countdown.list(batch_size, stats));
            let candidates = MatchBatch::Pairs { probing: probing.into(), indexed: indexed.into() };
            countdown.settle(metrics.time(Phase::Output, || residuals.apply(candidates))?.parts().0);
            self.sender.yield_if_due().await;
        }
        Ok(countdown.finish())
    }
}
