//! The columns of one side, in the row order that the positions in matches refer to.
//!
//! For probes, these are usually the columns of an input batch. For indexed rows, [`Columns::arranged`] concatenates
//! the input and permutes it into the order of the index, once. A run of matches is then a contiguous range of each
//! column, which can be copied or sliced.

use std::sync::{Arc, OnceLock};

use arrow::array::{Array, ArrayRef, NullArray, RecordBatch, RecordBatchOptions};
use arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::execution::memory_pool::MemoryReservation;

use super::kernels;
use crate::algorithm::encode::types::is_fixed_width;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::probe::matches::Run;
use crate::algorithm::sort::permutation::Permutation;
use crate::column_mapping::ColumnMapping;
use crate::expressions::{RowExpr, evaluate};

/// Like a `RecordBatch` that may lack some of its columns.
#[derive(Debug)]
pub struct Columns {
    /// By position in the input's schema. Columns that nothing reads are left out.
    columns: Vec<Option<ArrayRef>>,
    rows: usize,
    cache: Option<SliceCache>,
}

/// Separately allocated copies of *pages*: one batch's worth of rows each, copied when a long run first needs them.
///
/// A slice pins the whole buffer behind it and reports that as its size, so a sort above the join would count all
/// indexed rows for every batch. A slice of a page counts as one batch.
#[derive(Debug)]
struct SliceCache {
    /// Page by page, and within a page, column by column.
    copies: Vec<OnceLock<ArrayRef>>,
    reservation: MemoryReservation,
}

impl Columns {
    pub fn of(batch: &RecordBatch) -> Self {
        Self { columns: batch.columns().iter().cloned().map(Some).collect(), rows: batch.num_rows(), cache: None }
    }

    /// Concatenates the `wanted` columns of `batches`, and permutes their rows into `order`. There must be a batch.
    pub fn arranged(
        batches: &[&RecordBatch],
        wanted: &[usize],
        order: &Permutation,
        threads: &Threads,
    ) -> Result<Self> {
        let arrange = |&column: &usize, threads: &Threads| {
            let batches: Vec<_> = batches.iter().map(|batch| batch.column(column).as_ref()).collect();
            kernels::arrange(&batches, order, threads).map(|array| (column, array))
        };
        // Threads split a fixed-width column by rows. Any other column goes to one thread as a whole.
        let (fixed, other): (Vec<&usize>, Vec<_>) =
            wanted.iter().partition(|&&column| is_fixed_width(batches[0].column(column).data_type()));
        let mut arranged = threads.try_map(other, |column| arrange(column, &threads.serial()))?;
        for column in fixed {
            arranged.push(arrange(column, threads)?);
        }
        let mut columns = vec![None; batches[0].num_columns()];
        arranged.into_iter().for_each(|(column, array)| columns[column] = Some(array));
        Ok(Self { columns, rows: order.len(), cache: None })
    }

    /// Caches the pages that [`Self::slice`] copies, as far as `reservation` can grow.
    pub fn with_slice_cache(mut self, page_rows: usize, reservation: MemoryReservation) -> Self {
        let copies = vec![OnceLock::new(); self.rows.div_ceil(page_rows) * self.columns.len()];
        self.cache = Some(SliceCache { copies, reservation });
        self
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    pub fn get(&self, column: usize) -> Result<&ArrayRef> {
        self.columns[column].as_ref().ok_or_else(|| internal_datafusion_err!("the join dropped column {column}"))
    }

    /// A batch with the columns of `mapping`, which must read only this side.
    pub fn batch_for(&self, mapping: &ColumnMapping) -> Result<RecordBatch> {
        let columns = mapping.columns.iter().map(|column| self.get(column.index).cloned());
        mapping.batch(columns.collect::<Result<_>>()?, self.rows)
    }

    /// The value of `row`, which must read only this side, for each row.
    pub fn evaluate(&self, row: &RowExpr) -> Result<ArrayRef> {
        evaluate(&row.expression, &self.batch_for(&row.mapping)?)
    }

    /// A batch with all columns at their positions in the input. Those that were left out have no type.
    pub fn to_batch(&self) -> Result<RecordBatch> {
        let or_nulls =
            |column: &Option<ArrayRef>| column.clone().unwrap_or_else(|| Arc::new(NullArray::new(self.rows)));
        let columns = Vec::from_iter(self.columns.iter().map(or_nulls));
        let fields = Vec::from_iter(columns.iter().map(|column| Field::new("", column.data_type().clone(), true)));
        let options = RecordBatchOptions::new().with_row_count(Some(self.rows));
        Ok(RecordBatch::try_new_with_options(Arc::new(Schema::new(fields)), columns, &options)?)
    }

    /// The indexed rows of a run that lies within one page, without a copy if possible.
    pub fn slice(&self, column: usize, run: Run, page_rows: usize) -> Result<ArrayRef> {
        let (array, len) = (self.get(column)?, run.len as usize);
        if self.rows <= page_rows {
            return Ok(kernels::detach(array.slice(run.start as usize, len)));
        }
        let Some(cache) = &self.cache else { return Ok(kernels::copy_runs(array, &[run], len)?) };

        let page = run.start as usize / page_rows;
        let start = page * page_rows;
        let cell = &cache.copies[page * self.columns.len() + column];
        let copy = match cell.get() {
            Some(copy) => copy,
            None => {
                let rows = page_rows.min(self.rows - start);
                let copy = kernels::copy_runs(array, &[Run { start: start as u32, len: rows as u32, ..run }], rows)?;
                if cache.reservation.try_grow(copy.get_array_memory_size()).is_ok() {
                    let _ = cell.set(Arc::clone(&copy));
                }
                &{ copy }
            }
        };
        Ok(copy.slice(run.start as usize - start, len))
    }

    /// The size in bytes, without the string buffers that view arrays share with the input.
    pub fn memory_size(&self) -> usize {
        let unshared_size = |array: &ArrayRef| match array.data_type() {
            DataType::Utf8View | DataType::BinaryView => size_of::<u128>() * array.len(),
            _ => array.get_array_memory_size(),
        };
        self.columns.iter().flatten().map(unshared_size).sum()
    }
}
