//! Reads the probe side one chunk at a time, and pre-filters it by the build side's min and max.
//!
//! The pre-filter is the first step of Prefap: a row whose keys lie outside the box that the build side allows cannot
//! match, and is never looked up.
//!
//! ```text
//! ON l.a < r.b     build side: a in [5, 9], so b must be above 5
//!
//! r.b        2   8   5   11
//! selected       x       x
//! ```
//!
//! Usually the other rows stay in their batch, and are just not selected. They are removed if at most an eighth of the
//! batch survives, and the join type does not emit unpaired right rows.

use std::sync::Arc;

use arrow::array::{RecordBatch, UInt32Array};
use arrow::compute::take_record_batch;
use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;

use super::build_chunk::{BuildChunk, KeyFailure};
use super::keyed_batch::KeyedBatch;
use super::memory_estimate::MemoryEstimate;
use crate::algorithm::keys::batch::BatchKeys;
use crate::algorithm::prefilter::{BoundingBox, Selection};
use crate::condition::disjunct::Disjunct;
use crate::operators::batches::sender::BatchSender;
use crate::operators::batches::slice_reader::SliceReader;
use crate::operators::join::budget::Budget;
use crate::operators::join::context::JoinContext;
use crate::operators::resources::memory::Memory;
use crate::operators::resources::metrics::Phase;
use crate::side::Side;

/// A chunk of the probe side, with the keys of one disjunct.
pub struct ProbeChunk {
    pub batches: Arc<[KeyedBatch]>,
    /// For each batch, the rows that passed the pre-filter.
    pub selections: Vec<Selection>,
    pub rows: usize,
    /// The number of rows that passed the pre-filter.
    pub survivors: usize,
    /// Whether no rows came before these, and none follow.
    pub is_whole_input: bool,
}

impl ProbeChunk {
    /// The box that the keys of a left row must lie in for it to match anything in this chunk.
    pub fn matching_box(&self, disjunct: &Disjunct) -> BoundingBox {
        let empty = BoundingBox::empty(disjunct.keys.right.len());
        let bounding_box =
            self.batches.iter().fold(empty, |bounding_box, keyed| bounding_box.union(&BoundingBox::of(&keyed.keys)));
        bounding_box.matching_box(&disjunct.indexing(Side::Right), disjunct.keys.left.len())
    }
}

/// The outcome of [`ProbeReader::next`]. A batch whose keys fail stays unread, so the caller can try it again with a
/// weaker `KeyUse`.
pub enum Next {
    /// The next chunk, once for each disjunct.
    Chunk(Vec<ProbeChunk>),
    KeyFailure(KeyFailure),
    End,
}

/// Cuts one stream of right batches into chunks.
pub struct ProbeReader {
    input: SliceReader,
    started: bool,
    /// The reservation for the current chunk.
    pub memory: Memory,
}

impl ProbeReader {
    pub fn new(budget: &Budget, input: SendableRecordBatchStream) -> Self {
        let input = SliceReader::new(input, budget.input_batch_rows());
        Self { input, started: false, memory: budget.probe_memory() }
    }

    /// Reads until the chunk holds `target_rows` rows, or memory is refused. `left` is the build side for each
    /// disjunct.
    pub async fn next(
        &mut self,
        context: &JoinContext,
        left: &[BuildChunk],
        target_rows: usize,
        sender: &mut BatchSender,
    ) -> Result<Next> {
        self.memory.shrink_to(0);
        let mut estimate = None;
        let (mut chunks, mut rows) = (vec![(Vec::new(), Vec::new()); left.len()], 0);
        while rows < target_rows {
            sender.yield_if_due().await;
            let Some(batch) = self.input.next().await? else { break };
            let (batch, keys) = match context.metrics().time(Phase::Prefilter, || prefilter(context, left, &batch)) {
                Ok((batch, _)) if batch.num_rows() == 0 => continue,
                Ok(prefiltered) => prefiltered,
                Err(key_failure) => {
                    self.input.put_back([batch]);
                    if rows == 0 {
                        return Ok(Next::KeyFailure(key_failure));
                    }
                    break;
                }
            };
            // As everywhere in DataFusion, a single batch on its way through is not reserved.
            let fits = (rows == 0 && batch.num_rows() >= target_rows) || {
                let estimate = estimate.get_or_insert_with(|| MemoryEstimate::new(context, Side::Right));
                self.memory.try_grow(estimate.add(&batch)) && !estimate.is_at_limit()
            };
            for ((batches, selections), (keys, selection)) in chunks.iter_mut().zip(keys) {
                batches.push(KeyedBatch { first_row: rows, batch: batch.clone(), keys });
                selections.push(selection);
            }
            rows += batch.num_rows();
            if !fits {
                break;
            }
        }
        if rows == 0 {
            return Ok(Next::End);
        }
        let is_whole_input = !std::mem::replace(&mut self.started, true) && self.input.has_ended();
        let chunk = |(batches, selections): (Vec<KeyedBatch>, Vec<Selection>)| {
            let survivors = selections.iter().map(Selection::count).sum();
            ProbeChunk { batches: batches.into(), selections, rows, survivors, is_whole_input }
        };
        Ok(Next::Chunk(chunks.into_iter().map(chunk).collect()))
    }
}

/// The rows of a batch that are still needed, and for each disjunct, their keys and which of them passed.
type Prefiltered = (RecordBatch, Vec<(BatchKeys, Selection)>);

fn prefilter(context: &JoinContext, left: &[BuildChunk], batch: &RecordBatch) -> Result<Prefiltered, KeyFailure> {
    let rows = batch.num_rows();
    let select = |left: &BuildChunk| left.probe_keys(&context.join.condition, batch);
    let keys = left.iter().map(select).collect::<Result<Vec<_>, _>>()?;
    let mut survivors = Selection::none(rows);
    keys.iter().for_each(|(_, selection)| survivors.add(selection));
    context.metrics().prefiltered_rows.add(rows - survivors.count());

    // Removing the other rows lets one chunk cover a huge input of which little survives.
    if context.join.unpaired_rows(Side::Right).is_some() || survivors.count() * 8 > rows {
        return Ok((batch.clone(), keys));
    }
    if survivors.count() == 0 {
        return Ok((batch.slice(0, 0), Vec::new()));
    }
    let kept = UInt32Array::from(survivors.rows());
    let keys = keys.iter().map(|(keys, selection)| (keys.take(kept.values()), selection.take(kept.values()))).collect();
    Ok((take_record_batch(batch, &kept).map_err(|error| KeyFailure::Error(error.into()))?, keys))
}
