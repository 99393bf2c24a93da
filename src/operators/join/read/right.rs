//! Reads the right side a load at a time, and pre-filters it on the way.

use std::collections::VecDeque;
use std::sync::Arc;

use arrow::array::{RecordBatch, UInt32Array};
use arrow::compute::take_record_batch;
use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;
use futures::TryStreamExt;

use super::encoders::KeyValues;
use super::footprint::Footprint;
use super::keyed_batch::KeyedBatch;
use super::left::KeyedLeft;
use crate::algorithm::keys::batch::BatchKeys;
use crate::algorithm::prefilter::{Extent, Selection};
use crate::condition::parts::Condition;
use crate::operators::batches::outlet::Outlet;
use crate::operators::batches::source::slices;
use crate::operators::join::context::JoinContext;
use crate::operators::resources::memory::Memory;
use crate::operators::resources::metrics::Phase;
use crate::side::Side;

pub struct KeyedLoad {
    pub batches: Arc<[KeyedBatch]>,
    /// For each keyed, the rows that passed the pre-filter.
    pub selections: Vec<Selection>,
    pub rows: usize,
    pub survivors: usize,
    /// Whether no rows came before these, and none follow.
    pub is_whole_input: bool,
}

impl KeyedLoad {
    /// Where the keys of a left row must lie for it to match anything here.
    pub fn reach(&self, condition: &Condition) -> Extent {
        let empty = Extent::empty(condition.keys.right.len());
        let extent = self.batches.iter().fold(empty, |extent, keyed| extent.union(&Extent::of(&keyed.keys)));
        extent.reach(&condition.indexing(Side::Right), condition.keys.left.len())
    }
}

pub enum Next {
    Load(KeyedLoad),
    /// A key of the next batch raised an error; it needs the cautious condition.
    KeyError(datafusion::common::DataFusionError),
    End,
}

pub struct RightReader {
    input: Option<SendableRecordBatchStream>,
    unread: VecDeque<RecordBatch>,
    started: bool,
    pub memory: Memory,
}

impl RightReader {
    pub fn new(context: &JoinContext, input: SendableRecordBatchStream) -> Self {
        Self { input: Some(input), unread: VecDeque::new(), started: false, memory: context.right_memory() }
    }

    /// Reads until the load holds `target_rows` rows, or memory is refused.
    pub async fn next(
        &mut self,
        context: &JoinContext,
        left: &KeyedLeft,
        target_rows: usize,
        outlet: &mut Outlet,
    ) -> Result<Next> {
        self.memory.shrink_to(0);
        let mut footprint = None;
        let (mut batches, mut selections) = (Vec::new(), Vec::new());
        let (mut rows, mut survivors) = (0, 0);
        while rows < target_rows {
            outlet.yield_if_due().await;
            let Some(batch) = self.next_batch(context).await? else { break };
            let prefiltered = context.metrics.time(Phase::Prefilter, || prefilter(context, left, &batch));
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
                let footprint = footprint.get_or_insert_with(|| Footprint::new(context, Side::Right));
                self.memory.try_grow(footprint.add(&batch)) && !footprint.is_at_limit()
            };
            batches.push(KeyedBatch { first_row: rows, batch, keys });
            rows += batches[batches.len() - 1].keys.rows;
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
        Ok(Next::Load(KeyedLoad { batches: batches.into(), selections, rows, survivors, is_whole_input }))
    }

    async fn next_batch(&mut self, context: &JoinContext) -> Result<Option<RecordBatch>> {
        while let (true, Some(input)) = (self.unread.is_empty(), &mut self.input) {
            match input.try_next().await? {
                Some(batch) if (1..=context.input_batch_rows()).contains(&batch.num_rows()) => return Ok(Some(batch)),
                Some(batch) => self.unread.extend(slices(batch, context.input_batch_rows())),
                None => self.input = None,
            }
        }
        Ok(self.unread.pop_front())
    }
}

/// The batch with its keys and its surviving rows; `None` if nothing of it is needed.
fn prefilter(
    context: &JoinContext,
    left: &KeyedLeft,
    batch: &RecordBatch,
) -> Result<Option<(RecordBatch, BatchKeys, Selection)>> {
    let rows = batch.num_rows();
    let (keys, selection) = if left.matches_nothing() {
        (BatchKeys { rows, columns: Vec::new(), groups: None, nulls: None }, Selection::none(rows))
    } else {
        let keys = left.encoders.encode(&KeyValues::new(&left.condition, Side::Right, batch)?)?;
        let selection = Selection::within(&keys, &left.reach);
        (keys, selection)
    };
    let survivors = selection.count();
    context.metrics.prefiltered_rows.add(rows - survivors);

    // Dropping the other rows for good lets one load span a huge input of which little survives.
    if context.leftovers(Side::Right).is_some() || survivors * 8 > rows {
        return Ok(Some((batch.clone(), keys, selection)));
    }
    if survivors == 0 {
        return Ok(None);
    }
    let kept = UInt32Array::from(selection.rows());
    Ok(Some((take_record_batch(batch, &kept)?, keys.take(kept.values()), Selection::all(survivors))))
}
