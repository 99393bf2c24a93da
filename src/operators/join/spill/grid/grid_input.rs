//! One spilled side of a join, which the grid reads again in each of its passes.

use std::sync::Arc;

use arrow::array::{RecordBatch, UInt32Array};
use arrow::compute::{concat_batches, take_record_batch};
use arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;
use futures::TryStreamExt;

use crate::algorithm::sort::sample::sample_positions;
use crate::operators::resources::spill_files::SpillFiles;
use crate::output::kernels::detach_all;

/// A source of rows that can be read any number of times, always in the same order.
pub struct GridInput {
    pub rows: usize,
    pub schema: SchemaRef,
    open: Box<dyn Fn() -> SendableRecordBatchStream + Send + Sync>,
}

impl From<SpillFiles> for GridInput {
    fn from(files: SpillFiles) -> Self {
        Self { rows: files.rows, schema: Arc::clone(files.manager.schema()), open: Box::new(move || files.read()) }
    }
}

impl GridInput {
    pub fn read(&self) -> SendableRecordBatchStream {
        (self.open)()
    }

    /// The same rows, with `change` applied whenever they are read.
    pub fn map(self, change: fn(SendableRecordBatchStream) -> SendableRecordBatchStream) -> Self {
        Self { rows: self.rows, schema: change(self.read()).schema(), open: Box::new(move || change(self.read())) }
    }

    /// Up to `count` rows from all over the input.
    pub async fn sample(&self, count: usize) -> Result<RecordBatch> {
        let mut positions = sample_positions(&[self.rows], count).into_iter().map(|(_, row)| row).peekable();
        let (mut batches, mut first_row, mut parts) = (self.read(), 0, Vec::new());
        while let Some(batch) = batches.try_next().await? {
            let end = first_row + batch.num_rows();
            let rows = std::iter::from_fn(|| positions.next_if(|&row| row < end)).map(|row| (row - first_row) as u32);
            let rows = UInt32Array::from_iter_values(rows.collect::<Vec<_>>());
            if !rows.is_empty() {
                parts.push(detach_all(take_record_batch(&batch, &rows)?)?);
            }
            first_row = end;
        }
        Ok(concat_batches(&self.schema, &parts)?)
    }
}
