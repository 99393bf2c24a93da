//! `PrefapSampleExec`, which draws a weighted random sample of each partition, for `split_points.rs`.
//!
//! This is Bernoulli sampling with an adaptive rate, since the row count is not known in advance. It starts by keeping
//! every row. Whenever the sample outgrows its limit, the rate is halved and a random half of the sample is dropped.
//!
//! ```text
//! most_rows = 1000     rows read    900    1,500    3,000    10,000
//!                      rate           1      1/2      1/4      1/16
//!                      rows kept    900     ~750     ~750      ~625     each with the weight 16
//! ```

use std::sync::Arc;

use arrow::array::{BooleanArray, Float64Array, RecordBatch};
use arrow::buffer::BooleanBuffer;
use arrow::compute::{concat_batches, filter_record_batch};
use arrow::datatypes::{DataType, Field};
use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;
use futures::{StreamExt, TryStreamExt, stream};

use super::map_partitions::{Batches, PartitionContext, PartitionMapper};
use crate::algorithm::sort::sample::pseudo_random_below;
use crate::output::kernels::detach_all;

/// Emits the sampled rows with one more column, the weight: how many input rows each stands for.
#[derive(Debug, Clone, Copy)]
pub struct Sampler {
    /// The most rows in the sample of one partition.
    pub most_rows: usize,
    /// Differs between the sides. Those of a self-join must not draw the same rows, which would all match.
    pub seed: u64,
}

impl PartitionMapper for Sampler {
    const NAME: &'static str = "PrefapSampleExec";

    fn fields(&self, mut input: Vec<Field>) -> Vec<Field> {
        input.push(Field::new("__prefap_weight", DataType::Float64, false));
        input
    }

    fn run(&self, mut input: SendableRecordBatchStream, context: PartitionContext) -> Result<Batches> {
        // Each partition and side counts from a multiple of 2⁴⁴ of its own, so their draws do not overlap.
        let (most_rows, mut random) = (self.most_rows, Random(((context.number << 1 | self.seed) << 44) as usize));
        let sample = async move {
            let (mut drawn, mut rows, mut halvings) = (Vec::new(), 0, 0);
            while let Some(batch) = input.try_next().await? {
                let kept = random.draw(&batch, halvings)?;
                rows += kept.num_rows();
                drawn.extend((kept.num_rows() > 0).then_some(kept));
                while rows > most_rows {
                    let half = random.draw(&concat_batches(&input.schema(), &drawn)?, 1)?;
                    (rows, drawn, halvings) = (half.num_rows(), vec![half], halvings + 1);
                }
            }
            let mut columns = concat_batches(&input.schema(), &drawn)?.columns().to_vec();
            columns.push(Arc::new(Float64Array::from_value(2f64.powi(halvings as i32), rows)));
            Ok(RecordBatch::try_new(context.output, columns)?)
        };
        Ok(stream::once(sample).boxed())
    }
}

/// A counter-based random generator: it hashes the number of draws so far.
///
/// Taking every nth row would be no fair sample of periodic data.
struct Random(usize);

impl Random {
    /// Keeps each row of `batch` with probability `1 / 2^halvings`.
    fn draw(&mut self, batch: &RecordBatch, halvings: u32) -> Result<RecordBatch> {
        let is_kept =
            BooleanBuffer::collect_bool(batch.num_rows(), |row| pseudo_random_below(self.0 + row, 1 << halvings) == 0);
        self.0 += batch.num_rows();
        Ok(detach_all(filter_record_batch(batch, &BooleanArray::new(is_kept, None))?)?)
    }
}
