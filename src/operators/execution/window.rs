//! Reads the right side a window at a time, and pre-filters it on the way.

use std::collections::VecDeque;
use std::sync::Arc;

use arrow::array::{RecordBatch, UInt32Array};
use arrow::compute::take_record_batch;
use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;
use futures::TryStreamExt;

use super::build::Build;
use super::chunk::{Chunk, KeyValues};
use super::footprint::Footprint;
use super::task::Task;
use crate::algorithm::keys::KeyBlock;
use crate::algorithm::prefilter::{Extent, Selection};
use crate::operators::condition::Condition;
use crate::operators::support::memory::Memory;
use crate::operators::support::metrics::Phase;
use crate::operators::support::outlet::Outlet;
use crate::operators::support::source::slices;
use crate::output::side::Side;

pub struct Window {
    pub chunks: Arc<[Chunk]>,
    /// For each chunk, the rows that passed the pre-filter.
    pub selections: Vec<Selection>,
    pub rows: usize,
    pub survivors: usize,
    /// Whether no rows came before these, and none follow.
    pub is_whole_input: bool,
}

impl Window {
    /// Where the keys of a left row must lie for it to match anything here.
    pub fn reach(&self, condition: &Condition) -> Extent {
        let empty = Extent::empty(condition.keys.right.len());
        let extent = self.chunks.iter().fold(empty, |extent, chunk| extent.union(&Extent::of(&chunk.keys)));
        extent.reach(&condition.indexing(Side::Right), condition.keys.left.len())
    }
}

pub enum Next {
    Window(Window),
    /// A key of the next batch raised an error; it needs the cautious condition.
    KeyError(datafusion::common::DataFusionError),
    End,
}

pub struct WindowReader {
    input: Option<SendableRecordBatchStream>,
    unread: VecDeque<RecordBatch>,
    started: bool,
    pub memory: Memory,
}

impl WindowReader {
    pub fn new(task: &Task, input: SendableRecordBatchStream) -> Self {
        Self { input: Some(input), unread: VecDeque::new(), started: false, memory: task.window_memory() }
    }

    /// Reads until the window holds `target_rows` rows, or memory is refused.
    pub async fn next(&mut self, task: &Task, build: &Build, target_rows: usize, outlet: &mut Outlet) -> Result<Next> {
        self.memory.shrink_to(0);
        let mut footprint = None;
        let (mut chunks, mut selections) = (Vec::new(), Vec::new());
        let (mut rows, mut survivors) = (0, 0);
        while rows < target_rows {
            outlet.yield_if_due().await;
            let Some(batch) = self.next_batch(task).await? else { break };
            let prefiltered = task.metrics.time(Phase::Prefilter, || prefilter(task, build, &batch));
            let (batch, keys, selection) = match prefiltered {
                Ok(Some(prefiltered)) => prefiltered,
                Ok(None) => continue,
                Err(error) => {
                    self.unread.push_front(batch);
                    if rows == 0 {
                        return Ok(Next::KeyError(error));
                    }
                    break;
                }
            };
            // As everywhere in DataFusion, a single batch on its way through is not reserved.
            let fits = (rows == 0 && keys.rows >= target_rows) || {
                let footprint = footprint.get_or_insert_with(|| Footprint::new(task, Side::Right));
                self.memory.try_grow(footprint.add(&batch)) && !footprint.is_at_limit()
            };
            chunks.push(Chunk { first_row: rows, batch, keys });
            rows += chunks[chunks.len() - 1].keys.rows;
            survivors += selection.count();
            selections.push(selection);
            if !fits {
                break;
            }
        }
        if rows == 0 {
            return Ok(Next::End);
        }
        let is_whole_input = !std::mem::replace(&mut self.started, true) && self.input.is_none();
        Ok(Next::Window(Window { chunks: chunks.into(), selections, rows, survivors, is_whole_input }))
    }

    async fn next_batch(&mut self, task: &Task) -> Result<Option<RecordBatch>> {
        while let (true, Some(input)) = (self.unread.is_empty(), &mut self.input) {
            match input.try_next().await? {
                Some(batch) if (1..=task.chunk_rows()).contains(&batch.num_rows()) => return Ok(Some(batch)),
                Some(batch) => self.unread.extend(slices(batch, task.chunk_rows())),
                None => self.input = None,
            }
        }
        Ok(self.unread.pop_front())
    }
}

/// The batch with its keys and its surviving rows; `None` if nothing of it is needed.
fn prefilter(task: &Task, build: &Build, batch: &RecordBatch) -> Result<Option<(RecordBatch, KeyBlock, Selection)>> {
    let (keyed, rows) = (&build.keyed, batch.num_rows());
    let (keys, selection) = if build.matches_nothing() {
        (KeyBlock { rows, columns: Vec::new(), groups: None, nulls: None }, Selection::none(rows))
    } else {
        let keys = keyed.encoders.encode(&KeyValues::new(&keyed.condition, Side::Right, batch)?)?;
        let selection = Selection::within(&keys, &keyed.reach);
        (keys, selection)
    };
    let survivors = selection.count();
    task.metrics.prefiltered_rows.add(rows - survivors);

    // Dropping the other rows for good lets one window span a huge input of which little survives.
    if task.leftovers(Side::Right).is_some() || survivors * 8 > rows {
        return Ok(Some((batch.clone(), keys, selection)));
    }
    if survivors == 0 {
        return Ok(None);
    }
    let kept = UInt32Array::from(selection.rows());
    Ok(Some((take_record_batch(batch, &kept)?, keys.take(kept.values()), Selection::all(survivors))))
}
