//! Builds the record batch for a batch of matches.
//!
//! This is the counterpart of DataFusion's `build_batch_from_indices`. It serves both the join's output and the input
//! of its residuals. The kernel depends on the form of the matches:
//!
//! | [`MatchBatch`] | Column of the indexed rows | Column of the probes |
//! |---|---|---|
//! | `Pairs` | `take` | `take` |
//! | `Runs` | copy each run | repeat each probe's value |
//! | `Slice` | slice, without a copy if possible | repeat the value once, and slice that for later batches |

use std::cell::OnceCell;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use datafusion::common::Result;

use super::batcher::MatchBatch;
use super::columns::Columns;
use super::kernels;
use crate::algorithm::probe::matches::Run;
use crate::column_mapping::ColumnMapping;
use crate::side::{Side, Sides};

/// The columns of both sides that the positions in matches refer to.
#[derive(Debug, Clone)]
pub struct Sources<'a> {
    pub columns: Sides<&'a Columns>,
    /// The side that the indexed rows are from. The probes are from the other one.
    pub indexed: Side,
    pub batch_size: usize,
}

/// Builds batches with the columns of one mapping, and caches arrays that several batches can share.
#[derive(Debug)]
pub struct Assembler<'a> {
    mapping: &'a ColumnMapping,
    sources: Sources<'a>,
    /// For each column, the last probe and its repeated value, since a long run spans several batches.
    repeated: Vec<Option<(u32, ArrayRef)>>,
    /// For each column that has been tested: a full batch of its value if it is constant, as a window's key is.
    constants: Vec<OnceCell<Option<ArrayRef>>>,
}

impl<'a> Assembler<'a> {
    pub fn new(mapping: &'a ColumnMapping, sources: Sources<'a>) -> Self {
        Self {
            mapping,
            sources,
            repeated: vec![None; mapping.columns.len()],
            constants: vec![OnceCell::new(); mapping.columns.len()],
        }
    }

    pub fn assemble(&mut self, batch: &MatchBatch) -> Result<RecordBatch> {
        let columns = (0..self.mapping.columns.len()).map(|position| self.column(position, batch));
        let columns = columns.collect::<Result<_>>()?;
        self.mapping.batch(columns, batch.len())
    }

    fn column(&mut self, position: usize, batch: &MatchBatch) -> Result<ArrayRef> {
        let (side, index) = self.mapping.source_of(position)?;
        let columns = self.sources.columns[side];
        let column = columns.get(index)?;
        let len = batch.len();
        // Testing for a constant column pays only if much output follows, which a full batch of runs suggests.
        let batch_size = self.sources.batch_size;
        if matches!(batch, MatchBatch::Runs { .. }) && len == batch_size && columns.rows() <= batch_size {
            let first_row = [Run { probe: 0, start: 0, len: len as u32 }];
            let repeat =
                || kernels::is_constant(column).then(|| kernels::repeat_probes(column, &first_row, len).ok())?;
            if let Some(constant) = self.constants[position].get_or_init(repeat) {
                return Ok(Arc::clone(constant));
            }
        }
        Ok(match (batch, side == self.sources.indexed) {
            (MatchBatch::Pairs { indexed, .. }, true) => kernels::take_detached(column, indexed)?,
            (MatchBatch::Pairs { probing, .. }, false) => kernels::take_detached(column, probing)?,
            (MatchBatch::Runs { runs, .. }, true) => kernels::copy_runs(column, runs, len)?,
            (MatchBatch::Runs { runs, .. }, false) => kernels::repeat_probes(column, runs, len)?,
            (MatchBatch::Slice(run), true) => columns.slice(index, *run, self.sources.batch_size)?,
            (MatchBatch::Slice(run), false) => match self.repeated[position].take() {
                Some((probe, repeated)) if probe == run.probe && repeated.len() >= len => {
                    self.repeated[position].insert((probe, repeated)).1.slice(0, len)
                }
                // Dropping the old one first lets the allocator reuse memory that is still in the cache.
                stale => {
                    drop(stale);
                    let repeated = kernels::repeat_probes(column, &[*run], len)?;
                    Arc::clone(&self.repeated[position].insert((run.probe, repeated)).1)
                }
            },
        })
    }
}
