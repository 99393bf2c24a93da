//! Decides when DataFusion's hash join is the better one for the left side that has been read.

use arrow::array::{Array, AsArray, RecordBatch};
use arrow::compute::{cast, max, min};
use arrow::datatypes::{DataType, Int64Type};
use datafusion::common::Result;
use datafusion::common::hash_utils::{RandomState, create_hashes};
use datafusion::common::utils::memory::{RecordBatchMemoryCounter, estimate_memory_size};
use datafusion::execution::SendableRecordBatchStream;
use futures::{TryStreamExt, stream};

use super::collect::Collected;
use super::task::{KeptOrder, Task};
use crate::operators::support::source::boxed;
use crate::output::expressions::{evaluate, evaluate_all};

/// A hash join pays about 8 ns for each row in a probe's group, and Prefap about 100 ns
/// for each row of input. Prefap takes over with a margin above where they break even.
const MIN_GROUP_ROWS: f64 = 24.0;
/// The same where Prefap would spill and the hash join would not.
const MIN_SPILLED_GROUP_ROWS: f64 = 96.0;
/// The same where Prefap would also sort its spilled result.
const MIN_SORTED_GROUP_ROWS: f64 = 1024.0;
/// Fewer rows spill within milliseconds, and a pool that cannot index them is better left to the other operators.
const MIN_HELD_ROWS: usize = 4096;

/// Whether so few rows share their equality keys that a hash join is faster than an index in memory.
pub fn has_tiny_groups(task: &Task, left: &Collected) -> Result<bool> {
    has_groups_below(task, left, MIN_GROUP_ROWS)
}

/// Goes on reading a left side that is too large to index, for as long as a hash join would hold it
/// and be faster than spilling. Returns what is left to read, unless the hash join is to have the rows.
pub async fn read_for_hash_join(
    task: &Task,
    left: &mut Collected,
    mut rest: SendableRecordBatchStream,
) -> Result<Option<SendableRecordBatchStream>> {
    let threshold = if task.kept_order == KeptOrder::None { MIN_SPILLED_GROUP_ROWS } else { MIN_SORTED_GROUP_ROWS };
    if !has_groups_below(task, left, threshold)? {
        return Ok(Some(rest));
    }
    left.memory = task.hash_join_memory();
    let mut counter = RecordBatchMemoryCounter::new();
    let mut fits = left.memory.try_grow(left.batches.iter().map(|batch| counter.count_batch(batch)).sum());
    while fits {
        let Some(batch) = rest.try_next().await? else {
            let takes_over = left.rows >= MIN_HELD_ROWS
                && has_groups_below(task, left, threshold)?
                && left.memory.try_grow(table_bytes(task, left)?);
            return Ok((!takes_over).then(|| boxed(rest.schema(), stream::empty())));
        };
        fits = left.memory.try_grow(counter.count_batch(&batch));
        left.rows += batch.num_rows();
        left.batches.push(batch);
    }
    Ok(Some(rest))
}

fn has_groups_below(task: &Task, left: &Collected, rows: f64) -> Result<bool> {
    if !task.condition.has_equalities() || left.rows == 0 {
        return Ok(false);
    }
    // Among 4√n rows, 8 pairs collide for each other row in a typical row's group.
    let Some(sample) = left.sample(4 * left.rows.isqrt() + 64)? else { return Ok(false) };
    let mut hashes = key_hashes(task, &sample)?;
    let sampled_pairs = (hashes.len() * hashes.len().saturating_sub(1)).max(1) as f64;
    hashes.sort_unstable();
    let groups = hashes.chunk_by(|a, b| a.is_some() && a == b);
    let collisions: usize = groups.map(|group| group.len() * (group.len() - 1)).sum();
    Ok(collisions as f64 / sampled_pairs * (left.rows as f64) < rows)
}

/// `None` where a NULL keeps a row from matching.
fn key_hashes(task: &Task, batch: &RecordBatch) -> Result<Vec<Option<u64>>> {
    let keys = evaluate_all(&task.condition.equalities.left, batch)?;
    let mut hashes = vec![0; batch.num_rows()];
    create_hashes(&keys, &RandomState::default(), &mut hashes)?;
    let can_match = |row| task.condition.nulls_match || keys.iter().all(|key| key.is_valid(row));
    Ok(hashes.into_iter().enumerate().map(|(row, hash)| can_match(row).then_some(hash)).collect())
}

/// What the hash join reserves beside the batches: a bit for each row, and a hash table or, for dense keys, an array.
fn table_bytes(task: &Task, left: &Collected) -> Result<usize> {
    let options = &task.context.session_config().options().execution;
    let is_dense = |&span: &usize| {
        span <= options.perfect_hash_join_small_build_threshold
            || left.rows as f64 / span as f64 > options.perfect_hash_join_min_key_density
    };
    let table = match integer_key_span(task, left)?.filter(is_dense) {
        Some(span) => span.saturating_add(left.rows).saturating_mul(size_of::<u32>()),
        None => estimate_memory_size::<(u32, u64)>(left.rows, 64)?,
    };
    Ok(table.saturating_add(left.rows.div_ceil(8)))
}

/// The number of values from the least key to the greatest, if the key is a single integer.
fn integer_key_span(task: &Task, left: &Collected) -> Result<Option<usize>> {
    let [key] = &task.condition.equalities.left[..] else { return Ok(None) };
    if task.condition.nulls_match || !key.data_type(&task.inputs.left)?.is_integer() {
        return Ok(None);
    }
    let (mut least, mut greatest) = (i64::MAX, i64::MIN);
    for batch in &left.batches {
        let given = evaluate(key, batch)?;
        let keys = cast(&given, &DataType::Int64)?;
        if keys.null_count() > given.null_count() {
            return Ok(None);
        }
        least = least.min(min(keys.as_primitive::<Int64Type>()).unwrap_or(least));
        greatest = greatest.max(max(keys.as_primitive::<Int64Type>()).unwrap_or(greatest));
    }
    Ok(usize::try_from(greatest.abs_diff(least)).ok().and_then(|distance| distance.checked_add(1)))
}
