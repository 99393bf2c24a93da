//! The columns of one side, in the order that the positions in matches refer to.

use std::sync::{Arc, OnceLock};

use arrow::array::{Array, ArrayRef, RecordBatch};
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::execution::memory_pool::MemoryReservation;

use super::columns;
use crate::algorithm::matches::Run;
use crate::algorithm::order::Order;
use crate::algorithm::workers::Workers;

#[derive(Debug)]
pub struct Table {
    /// By position in the input's schema. Columns that nothing reads are left out.
    columns: Vec<Option<ArrayRef>>,
    rows: usize,
    tiles: Option<Tiles>,
}

/// Copies of one batch's worth of rows, each made when a long run first needs it.
///
/// A slice pins the whole buffer behind it and reports that as its size, so a sort above
/// the join would count the entire table for every batch. A slice of a tile counts one batch.
#[derive(Debug)]
struct Tiles {
    /// Tile by tile, and within a tile, column by column.
    copies: Vec<OnceLock<ArrayRef>>,
    reservation: MemoryReservation,
}

impl Table {
    pub fn of(batch: &RecordBatch) -> Self {
        Self { columns: batch.columns().iter().cloned().map(Some).collect(), rows: batch.num_rows(), tiles: None }
    }

    /// The `wanted` columns of `batches`, of which there is at least one, in `order`.
    pub fn arranged(batches: &[&RecordBatch], wanted: &[usize], order: &Order, workers: &Workers) -> Result<Self> {
        let arrange = |&column: &usize, workers: &Workers| {
            let blocks: Vec<_> = batches.iter().map(|batch| batch.column(column).as_ref()).collect();
            columns::arrange(&blocks, order, workers).map(|array| (column, array))
        };
        // The rows of a fixed-width column are shared out; any other column is one job.
        let (fixed, other): (Vec<&usize>, Vec<_>) =
            wanted.iter().partition(|&&column| batches[0].column(column).data_type().is_primitive());
        let mut arranged = workers.try_map(other, |column| arrange(column, &workers.serial()))?;
        for column in fixed {
            arranged.push(arrange(column, workers)?);
        }
        let mut columns = vec![None; batches[0].num_columns()];
        arranged.into_iter().for_each(|(column, array)| columns[column] = Some(array));
        Ok(Self { columns, rows: order.len(), tiles: None })
    }

    /// Keeps the copies that `slice` makes, as far as `reservation` can grow.
    pub fn with_tiles(mut self, tile_rows: usize, reservation: MemoryReservation) -> Self {
        let copies = vec![OnceLock::new(); self.rows.div_ceil(tile_rows) * self.columns.len()];
        self.tiles = Some(Tiles { copies, reservation });
        self
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    pub fn column(&self, column: usize) -> Result<&ArrayRef> {
        self.columns[column].as_ref().ok_or_else(|| internal_datafusion_err!("the join dropped column {column}"))
    }

    /// The indexed rows of a run that lies within one tile, without a copy if possible.
    pub fn slice(&self, column: usize, run: Run, tile_rows: usize) -> Result<ArrayRef> {
        let (array, len) = (self.column(column)?, run.len as usize);
        if self.rows <= tile_rows {
            return Ok(columns::detach(array.slice(run.start as usize, len)));
        }
        let Some(tiles) = &self.tiles else { return Ok(columns::copy_runs(array, &[run], len)?) };

        let tile = run.start as usize / tile_rows;
        let start = tile * tile_rows;
        let cell = &tiles.copies[tile * self.columns.len() + column];
        let copy = match cell.get() {
            Some(copy) => copy,
            None => {
                let rows = tile_rows.min(self.rows - start);
                let copy = columns::copy_runs(array, &[Run { start: start as u32, len: rows as u32, ..run }], rows)?;
                if tiles.reservation.try_grow(copy.get_array_memory_size()).is_ok() {
                    let _ = cell.set(Arc::clone(&copy));
                }
                &{ copy }
            }
        };
        Ok(copy.slice(run.start as usize - start, len))
    }

    /// Without the strings that views share with the input.
    pub fn memory_size(&self) -> usize {
        let own_size = |array: &ArrayRef| match array.data_type() {
            arrow::datatypes::DataType::Utf8View | arrow::datatypes::DataType::BinaryView => 16 * array.len(),
            _ => array.get_array_memory_size(),
        };
        self.columns.iter().flatten().map(own_size).sum()
    }
}
