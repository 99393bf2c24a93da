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
use crate::algorithm::search::{Search, Wanted};
use crate::operators::condition::Condition;
use crate::operators::support::metrics::Phase;
use crate::operators::support::offload::offload;
use crate::operators::support::outlet::Outlet;
use crate::output::side::Side;
use crate::output::table::Table;

/// The least rows in a window that is indexed or put in order.
pub const WINDOW_ROWS: usize = 1 << 16;
/// An index of this many rows has outgrown the cache, so its probes are put in order first.
const UNCACHED_ROWS: usize = 1 << 18;

/// How many probes are put in order at once for an index of `indexed_rows` rows.
pub fn probe_batch_rows(indexed_rows: usize) -> usize {
    (indexed_rows / 8).clamp(WINDOW_ROWS, 16 * WINDOW_ROWS)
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
    fn wanted(&self, probing: Side) -> Wanted {
        let asks = self.task.asking_side(self.condition) == Some(probing);
        if asks && !self.task.emits_pairs() { Wanted::Any } else { Wanted::Every }
    }

    /// Compares each of a few probes with every row of `scanned`, which is on `side`.
    pub async fn scan(&mut self, side: Side, scanned: Selected<'_>, probing: Selected<'_>) -> Result<()> {
        let (inequalities, wanted) = (self.condition.indexing(side), self.wanted(side.other()));
        for (probes, probe_selection) in probing.chunks.iter().zip(probing.selections) {
            let (probe_table, probe_rows) = (Table::of(&probes.batch), probe_selection.rows());
            for (chunk, selection) in scanned.chunks.iter().zip(scanned.selections) {
                let (table, scan) = (Table::of(&chunk.batch), Scan::new(&inequalities, &chunk.keys, selection, 0));
                let indexed = Party { table: &table, marks: marks_of(scanned.marks, chunk.rows()) };
                let probing = Party { table: &probe_table, marks: marks_of(probing.marks, probes.rows()) };
                let mut rows = probe_rows.iter();
                let pairing = Pairing::new(self.task, self.condition, side, indexed, probing);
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

    pub async fn probe(&mut self, indexed: &Indexed, indexed_marks: &mut [bool], probing: Selected<'_>) -> Result<()> {
        let Selected { mut chunks, mut selections, marks } = probing;
        let in_order = indexed.index.rows() >= UNCACHED_ROWS;
        let batch_rows = if in_order { probe_batch_rows(indexed.index.rows()) } else { 0 };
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
                arranged.restore_marks(&arranged_marks, marks);
            }
        }
        Ok(())
    }

    async fn put_in_order(
        &self,
        indexed: &Indexed,
        chunks: &[Chunk],
        rows: Vec<Vec<u32>>,
    ) -> Result<(KeyBlock, Arranged)> {
        let (task, condition, chunks) = (Arc::clone(self.task), Arc::clone(self.condition), chunks.to_vec());
        let (side, lead) = (indexed.side.other(), indexed.index.lead());
        let total = rows.iter().map(Vec::len).sum();
        let work = offload(total, task.threads_for(1), move |workers| {
            task.metrics.time(Phase::Partition, || {
                let blocks = key_blocks(&chunks);
                let entries = Probes::visiting_order(lead, &blocks, &rows, workers)?;
                let keys = KeyBlock::arranged(&blocks, &entries, workers)?;
                Ok((keys, Arranged::new(&task, &condition, side, &chunks, &entries, workers)?))
            })
        });
        work.await
    }

    async fn search(
        &mut self,
        indexed: &Indexed,
        indexed_marks: &mut [bool],
        probing: Party<'_>,
        keys: &KeyBlock,
        rows: Vec<u32>,
    ) -> Result<()> {
        if rows.is_empty() {
            return Ok(());
        }
        let probes = self.task.metrics.search(|effort| Probes::new(&indexed.index, keys, rows, effort));
        let mut search = Search::new(&indexed.index, probes, self.wanted(indexed.side.other()));
        let party = Party { table: &indexed.rows.table, marks: indexed_marks };
        let pairing = Pairing::new(self.task, self.condition, indexed.side, party, probing);
        self.found += pairing.run(self.matches, self.outlet, |matches, effort| search.step(matches, effort)).await?;
        Ok(())
    }
}
