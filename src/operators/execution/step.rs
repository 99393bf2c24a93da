//! Lets the rows of one side probe the other.

use std::sync::Arc;

use datafusion::common::Result;

use super::chunk::Chunk;
use super::indexed::{Arranged, Indexed, key_blocks};
use super::marks::marks_of;
use super::pairing::{Pairing, Party};
use super::task::Task;
use crate::algorithm::keys::KeyBlock;
use crate::algorithm::matches::Matches;
use crate::algorithm::prefilter::Selection;
use crate::algorithm::probes::Probes;
use crate::algorithm::scan::Scan;
use crate::algorithm::search::Search;
use crate::algorithm::sweep::Sweep;
use crate::algorithm::workers::Workers;
use crate::operators::condition::Condition;
use crate::operators::support::metrics::Phase;
use crate::operators::support::offload::offload;
use crate::operators::support::outlet::Outlet;
use crate::output::side::Side;
use crate::output::table::Table;

/// The least rows in a window that is indexed or put in order.
pub const WINDOW_ROWS: usize = 1 << 16;
/// An index of this many rows has outgrown the cache, so its probes are put in order first.
const UNCACHED_ROWS: usize = 1 << 16;

/// How many probes are put in order at once for an index of `indexed_rows` rows.
pub fn probe_batch_rows(task: &Task, indexed_rows: usize) -> usize {
    if task.may_sweep() {
        rows_per_pass(task, indexed_rows)
    } else {
        (rows_per_pass(task, indexed_rows) / 2).clamp(2 * WINDOW_ROWS, 128 * WINDOW_ROWS)
    }
}

/// The rows that repay one pass over `other_rows` rows of the other side. With fewer the join
/// would be quadratic; with more, the partitions together would hold far more than that side.
pub fn rows_per_pass(task: &Task, other_rows: usize) -> usize {
    (other_rows / task.sharing.div_ceil(2)).max(WINDOW_ROWS)
}

/// The rows of one side that are still in the running, and the marks of all its rows.
pub struct Selected<'a> {
    pub chunks: &'a [Chunk],
    pub selections: &'a [Selection],
    pub marks: &'a mut [bool],
}

/// The join of one window, once it is settled which side probes which.
pub struct Step<'a> {
    pub task: &'a Arc<Task>,
    pub condition: &'a Arc<Condition>,
    pub matches: &'a mut Matches,
    pub outlet: &'a mut Outlet,
    /// The number of matches so far, where they are counted.
    pub found: usize,
}

impl Step<'_> {
    /// Compares each of a few probes with every row of `scanned`, which is on `side`.
    pub async fn scan(&mut self, side: Side, scanned: Selected<'_>, probing: Selected<'_>) -> Result<()> {
        let (inequalities, wanted) = (self.condition.indexing(side), self.task.wanted(self.condition, side.other()));
        for (probes, probe_selection) in probing.chunks.iter().zip(probing.selections) {
            let (probe_table, probe_rows) = (Table::of(&probes.batch), probe_selection.rows());
            for (chunk, selection) in scanned.chunks.iter().zip(scanned.selections) {
                let (table, scan) = (Table::of(&chunk.batch), Scan::new(&inequalities, &chunk.keys, selection, 0));
                let indexed = Party { table: &table, marks: marks_of(scanned.marks, chunk.rows()) };
                let probing = Party { table: &probe_table, marks: marks_of(probing.marks, probes.rows()) };
                let mut rows = probe_rows.iter();
                let measures = self.task.measures(side, &table, &Workers::new(1))?;
                let pairing = Pairing::new(self.task, self.condition, side, indexed, &measures, probing);
                let done = pairing.run(self.matches, self.outlet, |matches, effort| {
                    while let Some(&row) = if matches.is_full() { None } else { rows.next() } {
                        scan.probe(&probes.keys, row, wanted, matches, effort);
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
        indexed: &Arc<Indexed>,
        indexed_marks: &mut [bool],
        probing: Selected<'_>,
    ) -> Result<()> {
        let Selected { mut chunks, mut selections, marks } = probing;
        let in_order = indexed.index.rows() >= UNCACHED_ROWS || self.task.may_sweep();
        let batch_rows = if in_order { probe_batch_rows(self.task, indexed.index.rows()) } else { 0 };
        while !chunks.is_empty() {
            let (mut rows, mut total) = (Vec::new(), 0);
            while rows.len() < chunks.len() && (rows.is_empty() || total < batch_rows) {
                rows.push(selections[rows.len()].rows());
                total += rows[rows.len() - 1].len();
            }
            let (now, count) = (&chunks[..rows.len()], rows.len());
            (chunks, selections) = (&chunks[count..], &selections[count..]);

            if let ([chunk], Some(rows)) = (now, rows.first_mut()) {
                let probing = Party { table: &Table::of(&chunk.batch), marks: marks_of(marks, chunk.rows()) };
                self.search(indexed, indexed_marks, probing, &chunk.keys, std::mem::take(rows)).await?;
            } else if total > 0 {
                let (keys, arranged) = self.put_in_order(indexed, now, rows).await?;
                let mut arranged_marks = arranged.new_marks();
                let probing = Party { table: &arranged.table, marks: &mut arranged_marks };
                self.search(indexed, indexed_marks, probing, &keys, (0..total as u32).collect()).await?;
                arranged.restore_marks(&arranged_marks, marks).await;
            }
        }
        Ok(())
    }

    async fn put_in_order(
        &self,
        indexed: &Arc<Indexed>,
        chunks: &[Chunk],
        rows: Vec<Vec<u32>>,
    ) -> Result<(KeyBlock, Arranged)> {
        let (task, condition, chunks) = (Arc::clone(self.task), Arc::clone(self.condition), chunks.to_vec());
        let indexed = Arc::clone(indexed);
        let total = rows.iter().map(Vec::len).sum();
        let work = offload(total, task.threads_for(1), move |workers| {
            task.metrics.time(Phase::Partition, || {
                let (order, keys) = Probes::in_visiting_order(&indexed.index, &key_blocks(&chunks), rows, workers)?;
                Ok((keys, Arranged::new(&task, &condition, indexed.side.other(), &chunks, &order, workers)?))
            })
        });
        work.await
    }

    async fn search(
        &mut self,
        indexed: &Arc<Indexed>,
        indexed_marks: &mut [bool],
        probing: Party<'_>,
        keys: &KeyBlock,
        rows: Vec<u32>,
    ) -> Result<()> {
        if rows.is_empty() {
            return Ok(());
        }
        let may_sweep = self.task.may_sweep() && self.condition.residuals.is_empty();
        if may_sweep && self.task.metrics.time(Phase::Probe, || Sweep::pays(&indexed.index, keys, &rows)) {
            return self.sweep(indexed, probing, keys.clone(), rows).await;
        }
        let mut search =
            Search::new(&indexed.index, keys, &rows, self.task.wanted(self.condition, indexed.side.other()));
        let party = Party { table: &indexed.rows.table, marks: indexed_marks };
        let pairing = Pairing::new(self.task, self.condition, indexed.side, party, &indexed.measures, probing);
        let pairing =
            if self.task.emits_pairs_in_order() { pairing.in_probe_order(&indexed.rows.origins) } else { pairing };
        self.found += pairing.run(self.matches, self.outlet, |matches, effort| search.step(matches, effort)).await?;
        Ok(())
    }

    async fn sweep(
        &mut self,
        indexed: &Arc<Indexed>,
        probing: Party<'_>,
        keys: KeyBlock,
        probe_rows: Vec<u32>,
    ) -> Result<()> {
        let (task, swept, rows) = (Arc::clone(self.task), Arc::clone(indexed), probing.table.rows());
        let work = offload(8 * (indexed.index.rows() + rows), task.threads_for(1), move |workers| {
            let probes = task.metrics.search(|effort| Probes::new(&swept.index, &keys, probe_rows, effort));
            let fold = || swept.measures.sweep(&Sweep::new(&swept.index, probes, workers)?, rows, workers);
            task.metrics.time(Phase::Probe, fold)
        });
        let folded = work.await?;
        probing.marks.iter_mut().zip(&folded.counts).for_each(|(mark, &count)| *mark |= count > 0);
        self.task.send_summary(indexed.side.other(), probing.table, folded, self.outlet).await
    }
}
