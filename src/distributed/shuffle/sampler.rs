//! Draws a sample of each partition, and says for how many rows each drawn one stands.

use std::sync::Arc;

use arrow::array::{BooleanArray, Float64Array, RecordBatch};
use arrow::buffer::BooleanBuffer;
use arrow::compute::{concat_batches, filter_record_batch};
use arrow::datatypes::{DataType, Field};
use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;
use futures::{StreamExt, TryStreamExt, stream};

use super::step::{Batches, Site, Step};
use crate::algorithm::sort::sample::scatter_over;
use crate::output::kernels::detach_all;

/// The weight is the last column.
#[derive(Debug, Clone, Copy)]
pub struct Sampler {
    /// For each partition.
    pub most_rows: usize,
    /// The sides of a self-join must not draw the same rows, which all match.
    pub seed: u64,
}

impl Step for Sampler {
    const NAME: &'static str = "PrefapSampleExec";

    fn fields(&self, mut input: Vec<Field>) -> Vec<Field> {
        input.push(Field::new("__prefap_weight", DataType::Float64, false));
        input
    }

    fn run(&self, mut input: SendableRecordBatchStream, site: Site) -> Result<Batches> {
        let (most_rows, mut dice) = (self.most_rows, Dice(((site.number << 1 | self.seed) << 44) as usize));
        let sample = async move {
            let (mut drawn, mut rows, mut halvings) = (Vec::new(), 0, 0);
            while let Some(batch) = input.try_next().await? {
                let own = dice.draw(&batch, halvings)?;
                rows += own.num_rows();
                drawn.extend((own.num_rows() > 0).then_some(own));
                while rows > most_rows {
                    let half = dice.draw(&concat_batches(&input.schema(), &drawn)?, 1)?;
                    (rows, drawn, halvings) = (half.num_rows(), vec![half], halvings + 1);
                }
            }
            let mut columns = concat_batches(&input.schema(), &drawn)?.columns().to_vec();
            columns.push(Arc::new(Float64Array::from_value(2f64.powi(halvings as i32), rows)));
            Ok(RecordBatch::try_new(site.output, columns)?)
        };
        Ok(stream::once(sample).boxed())
    }
}

/// The number of rolls so far. Rows at even steps would be no fair sample of periodic data.
struct Dice(usize);

impl Dice {
    /// Each row has a chance of one in two to the power of `halvings`.
    fn draw(&mut self, batch: &RecordBatch, halvings: u32) -> Result<RecordBatch> {
        let lucky = BooleanBuffer::collect_bool(batch.num_rows(), |row| scatter_over(self.0 + row, 1 << halvings) == 0);
        self.0 += batch.num_rows();
        Ok(detach_all(filter_record_batch(batch, &BooleanArray::new(lucky, None))?)?)
    }
}
