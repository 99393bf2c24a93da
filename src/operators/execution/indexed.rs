//! Chunks put in partition order, keys and columns alike.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::execution::memory_pool::MemoryReservation;

use super::chunk::Chunk;
use super::task::Task;
use crate::algorithm::index::Index;
use crate::algorithm::keys::KeyBlock;
use crate::algorithm::layout::{Layout, PairSample};
use crate::algorithm::order::Order;
use crate::algorithm::prefilter::{Extent, Selection};
use crate::algorithm::workers::{JOB_ROWS, Workers};
use crate::operators::condition::Condition;
use crate::operators::support::metrics::Phase;
use crate::operators::support::outlet::Pacer;
use crate::output::side::Side;
use crate::output::summary::Prepared;
use crate::output::table::Table;

/// Rows of one side in a new order.
#[derive(Debug)]
pub struct Arranged {
    pub table: Table,
    /// The number that each row had among the chunks, if the join has to know.
    pub origins: Vec<u32>,
    is_marked: bool,
}

impl Arranged {
    pub fn new(
        task: &Task,
        condition: &Condition,
        side: Side,
        chunks: &[Chunk],
        order: &Order,
        workers: &Workers,
    ) -> Result<Self> {
        let batches: Vec<_> = chunks.iter().map(|chunk| &chunk.batch).collect();
        let table = Table::arranged(&batches, &task.carried_columns(condition, side), order, workers)
            .map_err(|error| error.context("cannot hold a column of the join's input as one array"))?;
        let origins = match task.needs_origins(side) {
            true => order.arrange(&|block: usize| move |row: usize| (chunks[block].first_row + row) as u32, workers)?,
            false => Vec::new(),
        };
        Ok(Self { table, origins, is_marked: task.leftovers(side).is_some() })
    }

    /// One unset mark for each row, or none if marks are not needed.
    pub fn new_marks(&self) -> Vec<bool> {
        vec![false; if self.is_marked { self.origins.len() } else { 0 }]
    }

    /// Carries marks over from this order to that of the chunks.
    pub async fn restore_marks(&self, marks: &[bool], by_origin: &mut [bool]) {
        let mut pacer = Pacer::default();
        for (origins, marks) in self.origins.chunks(JOB_ROWS).zip(marks.chunks(JOB_ROWS)) {
            origins.iter().zip(marks).for_each(|(&origin, &mark)| by_origin[origin as usize] |= mark);
            pacer.yield_if_due().await;
        }
    }
}

pub struct Indexed {
    pub side: Side,
    pub index: Index,
    pub rows: Arranged,
    pub measures: Prepared,
}

impl Indexed {
    pub fn memory_size(&self) -> usize {
        self.index.memory_size()
            + self.measures.memory_size()
            + self.rows.table.memory_size()
            + size_of_val(&self.rows.origins[..])
    }
}

/// All it takes to index one side, owned, so that it can move to another thread.
pub struct Indexing {
    pub task: Arc<Task>,
    pub condition: Arc<Condition>,
    pub side: Side,
    pub chunks: Arc<[Chunk]>,
    /// Rows of the other side, which help to choose the layout.
    pub probing: Arc<[Chunk]>,
    pub groups: Option<usize>,
    /// Rows outside it are left out.
    pub extent: Extent,
    pub tiles: MemoryReservation,
}

impl Indexing {
    pub fn run(self, workers: &Workers) -> Result<Indexed> {
        let Self { task, condition, side, chunks, probing, groups, extent, tiles } = self;
        let blocks = key_blocks(&chunks);
        let rows = task
            .metrics
            .time(Phase::Prefilter, || workers.map(&blocks, |block| Selection::within(block, &extent).rows()))?;
        let survivors: usize = rows.iter().map(Vec::len).sum();
        if side == Side::Left {
            task.metrics.prefiltered_rows.add(blocks.iter().map(|block| block.rows).sum::<usize>() - survivors);
        }

        task.metrics.time(Phase::Partition, || {
            let inequalities = condition.indexing(side);
            let sample = || PairSample::new(&inequalities, &blocks, &key_blocks(&probing));
            let layout = Layout::choose(&inequalities, survivors / groups.unwrap_or(1).max(1), sample);
            let (index, order) = Index::new(&blocks, rows, &inequalities, &layout, groups, workers)?;
            task.metrics.partitions.add(index.partitions());

            let mut rows = Arranged::new(&task, &condition, side, &chunks, &order, workers)?;
            drop(order);
            rows.table = rows.table.with_tiles(task.batch_size(), tiles);
            Ok(Indexed { side, index, measures: task.measures(side, &rows.table, workers)?, rows })
        })
    }
}

pub fn key_blocks(chunks: &[Chunk]) -> Vec<&KeyBlock> {
    chunks.iter().map(|chunk| &chunk.keys).collect()
}
