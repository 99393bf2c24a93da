//! Builds the batch for a piece of matches.

use std::cell::OnceCell;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use arrow::datatypes::SchemaRef;
use datafusion::common::{Result, internal_err};
use datafusion::physical_plan::joins::utils::ColumnIndex;

use super::columns;
use super::pieces::Piece;
use super::side::{Side, Sides};
use super::table::Table;
use crate::algorithm::matches::Run;

/// A schema whose columns come from the inputs of a join.
#[derive(Debug, Clone)]
pub struct Shape {
    pub schema: SchemaRef,
    pub columns: Vec<ColumnIndex>,
}

impl Shape {
    /// The input columns that it takes from `side`.
    pub fn columns_of(&self, side: Side) -> impl Iterator<Item = usize> {
        self.columns.iter().filter(move |column| Side::of(column.side) == Some(side)).map(|column| column.index)
    }

    pub fn batch(&self, columns: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch> {
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        Ok(RecordBatch::try_new_with_options(Arc::clone(&self.schema), columns, &options)?)
    }
}

/// The two tables that a series of matches refers to.
#[derive(Debug, Clone)]
pub struct Sources<'a> {
    pub tables: Sides<&'a Table>,
    pub indexed: Side,
    pub batch_size: usize,
}

#[derive(Debug)]
pub struct Assembler<'a> {
    shape: &'a Shape,
    sources: Sources<'a>,
    /// For each column, the last repeated probe, since a long run spans several batches.
    repeated: Vec<Option<(u32, ArrayRef)>>,
    /// For each column, once it has been looked at: a full batch of its value if it has only one, as a window's key does.
    constants: Vec<OnceCell<Option<ArrayRef>>>,
}

impl<'a> Assembler<'a> {
    pub fn new(shape: &'a Shape, sources: Sources<'a>) -> Self {
        Self {
            shape,
            sources,
            repeated: vec![None; shape.columns.len()],
            constants: vec![OnceCell::new(); shape.columns.len()],
        }
    }

    pub fn assemble(&mut self, piece: &Piece) -> Result<RecordBatch> {
        let columns = (0..self.shape.columns.len()).map(|position| self.column(position, piece));
        let columns = columns.collect::<Result<_>>()?;
        self.shape.batch(columns, piece.len())
    }

    fn column(&mut self, position: usize, piece: &Piece) -> Result<ArrayRef> {
        let ColumnIndex { index, side } = self.shape.columns[position];
        let Some(side) = Side::of(side) else { return internal_err!("a pair of rows has no mark column") };
        let table = self.sources.tables[side];
        let column = table.column(index)?;
        let len = piece.len();
        // Only a full batch of runs says that enough output follows to repay the test.
        let batch_size = self.sources.batch_size;
        if matches!(piece, Piece::Runs { .. }) && len == batch_size && table.rows() <= batch_size {
            let first_row = [Run { probe: 0, start: 0, len: len as u32 }];
            let repeat =
                || columns::is_constant(column).then(|| columns::repeat_probes(column, &first_row, len).ok())?;
            if let Some(constant) = self.constants[position].get_or_init(repeat) {
                return Ok(Arc::clone(constant));
            }
        }
        Ok(match (piece, side == self.sources.indexed) {
            (Piece::Pairs { indexed, .. }, true) => columns::pick(column, indexed)?,
            (Piece::Pairs { probing, .. }, false) => columns::pick(column, probing)?,
            (Piece::Runs { runs, .. }, true) => columns::copy_runs(column, runs, len)?,
            (Piece::Runs { runs, .. }, false) => columns::repeat_probes(column, runs, len)?,
            (Piece::Slice(run), true) => table.slice(index, *run, self.sources.batch_size)?,
            (Piece::Slice(run), false) => match self.repeated[position].take() {
                Some((probe, repeated)) if probe == run.probe && repeated.len() >= len => {
                    self.repeated[position].insert((probe, repeated)).1.slice(0, len)
                }
                // Dropping the old one first lets the allocator reuse memory that is still in the cache.
                stale => {
                    drop(stale);
                    let repeated = columns::repeat_probes(column, &[*run], len)?;
                    Arc::clone(&self.repeated[position].insert((run.probe, repeated)).1)
                }
            },
        })
    }
}
