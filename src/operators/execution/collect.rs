//! Reads an input into memory, as far as the pool allows.

use arrow::array::{Array, RecordBatch};
use arrow::compute::interleave_record_batch;
use datafusion::common::Result;
use datafusion::common::hash_utils::{RandomState, create_hashes};
use datafusion::execution::SendableRecordBatchStream;
use futures::{StreamExt, TryStreamExt, stream};

use super::footprint::Footprint;
use super::task::Task;
use crate::algorithm::sample::sample_positions;
use crate::operators::support::memory::Memory;
use crate::operators::support::source::{boxed, slices};
use crate::output::expressions::evaluate_all;
use crate::output::side::Side;

/// A hash join pays about 8 ns for each row in a probe's group, and Prefap about 100 ns
/// for each row of input. Prefap takes over with a margin above where they break even.
const MIN_ROWS_PER_GROUP: f64 = 24.0;

/// Batches, and the memory to index them.
#[derive(Debug)]
pub struct Collected {
    pub batches: Vec<RecordBatch>,
    pub rows: usize,
    /// What stays reserved beside the index.
    pub kept_bytes: usize,
    pub memory: Memory,
}

impl Collected {
    /// Reads until `input` ends or the memory is refused; then the last batch is kept
    /// all the same, and the rest of `input` is returned.
    pub async fn read(
        task: &Task,
        side: Side,
        mut input: SendableRecordBatchStream,
        memory: Memory,
    ) -> Result<(Self, Option<SendableRecordBatchStream>)> {
        let mut collected = Self { batches: Vec::new(), rows: 0, kept_bytes: 0, memory };
        let mut footprint = Footprint::new(task, side);
        while let Some(batch) = input.try_next().await? {
            if batch.num_rows() == 0 {
                continue;
            }
            let fits = collected.memory.try_grow(footprint.add(&batch));
            collected.rows += batch.num_rows();
            collected.kept_bytes = footprint.kept();
            collected.batches.extend(slices(batch, task.chunk_rows()));
            if !fits || footprint.is_at_limit() {
                return Ok((collected, Some(input)));
            }
        }
        Ok((collected, None))
    }

    /// The batches and then `rest`. The reservation is given up, to whoever reads them.
    pub fn replay(self, task: &Task, rest: Option<SendableRecordBatchStream>) -> SendableRecordBatchStream {
        let batches = stream::iter(self.batches).map(Ok).chain(stream::iter(rest).flatten());
        boxed(task.inputs.left.clone(), batches)
    }

    /// Whether so few rows share their equality keys that a hash join is the faster one.
    pub fn has_tiny_groups(&self, task: &Task) -> Result<bool> {
        if !task.condition.has_equalities() || self.rows == 0 {
            return Ok(false);
        }
        // Among 4√n rows, 8 pairs collide for each other row in a typical row's group.
        let mut hashes = self.sample_hashes(task, 4 * self.rows.isqrt() + 64)?;
        let sampled_pairs = (hashes.len() * hashes.len().saturating_sub(1)).max(1) as f64;
        hashes.sort_unstable();
        let groups = hashes.chunk_by(|a, b| a.is_some() && a == b);
        let collisions: usize = groups.map(|group| group.len() * (group.len() - 1)).sum();
        Ok(collisions as f64 / sampled_pairs * (self.rows as f64) < MIN_ROWS_PER_GROUP)
    }

    /// The hashes of the equality keys of some rows; `None` where a NULL keeps a row from matching.
    fn sample_hashes(&self, task: &Task, count: usize) -> Result<Vec<Option<u64>>> {
        let Some(sample) = self.sample(count)? else { return Ok(Vec::new()) };
        let keys = evaluate_all(&task.condition.equalities.left, &sample)?;
        let mut hashes = vec![0; sample.num_rows()];
        create_hashes(&keys, &RandomState::default(), &mut hashes)?;
        let can_match = |row| task.condition.nulls_match || keys.iter().all(|key| key.is_valid(row));
        Ok(hashes.into_iter().enumerate().map(|(row, hash)| can_match(row).then_some(hash)).collect())
    }

    /// Up to `count` rows from all over the batches.
    pub fn sample(&self, count: usize) -> Result<Option<RecordBatch>> {
        if self.batches.is_empty() {
            return Ok(None);
        }
        let sizes: Vec<usize> = self.batches.iter().map(RecordBatch::num_rows).collect();
        Ok(Some(interleave_record_batch(&Vec::from_iter(&self.batches), &sample_positions(&sizes, count))?))
    }
}
