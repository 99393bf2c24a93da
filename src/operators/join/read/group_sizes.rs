//! Estimates from samples how large the equality groups are, and how many `GROUP BY` values a side has.
//!
//! The cost model leaves small equality groups to DataFusion's hash join. Their size is estimated by counting
//! collisions, as in the birthday problem: the share of sampled pairs with equal keys, times the number of rows.
//!
//! ```text
//! 1,000,000 rows, of which 4,064 are sampled: 8,256,016 pairs
//! 200 pairs have equal keys:                  200 / 8,256,016 × 1,000,000 ≈ 24 other rows in a row's group
//! ```

use arrow::array::{Array, ArrayRef, UInt32Array};
use arrow::compute::{interleave_record_batch, take_arrays};
use datafusion::common::Result;
use datafusion::common::hash_utils::{RandomState, create_hashes};
use hashbrown::HashSet;

use super::chunk::Chunk;
use super::keyed_batch::{KeyedBatch, sampled_rows};
use crate::algorithm::sort::sample::pseudo_random_below;
use crate::expressions::evaluate_all;
use crate::operators::join::definition::JoinDefinition;
use crate::output::aggregates::fused::FusedAggregate;
use crate::output::columns::Columns;
use crate::side::Side;

/// The number of other rows in a typical row's group, from a sample; infinite without equality keys.
pub fn rows_per_group(join: &JoinDefinition, left: &Chunk) -> Result<f64> {
    if !join.condition.has_equalities() || left.rows == 0 {
        return Ok(f64::INFINITY);
    }
    // Among 4√n rows, 8 pairs collide for each other row in a typical row's group. The 64 more are for small inputs.
    let Some(sample) = left.sample(4 * left.rows.isqrt() + 64)? else { return Ok(f64::INFINITY) };
    let mut hashes = key_hashes(join, &evaluate_all(&join.condition.equalities.left, &sample)?, sample.num_rows())?;
    // Both this and `collisions` count ordered pairs, so the factor of two cancels out.
    let sampled_pairs = (hashes.len() * hashes.len().saturating_sub(1)).max(1) as f64;
    hashes.sort_unstable();
    let groups = hashes.chunk_by(|a, b| a.is_some() && a == b);
    let collisions: usize = groups.map(|group| group.len() * (group.len() - 1)).sum();
    Ok(collisions as f64 / sampled_pairs * left.rows as f64)
}

/// Whether some equality group has about `rows` rows or more.
pub fn has_heavy_hitter(join: &JoinDefinition, left: &Chunk, rows: usize) -> Result<bool> {
    // One row of each stride is sampled, so that such a group has this many rows in the sample.
    const SAMPLED_ROWS: u8 = 8;
    let stride = (rows / usize::from(SAMPLED_ROWS)).max(1);
    // With this many counters, several groups seldom share one.
    let (mut counts, mut strides) = (vec![0u8; (4 * left.rows / stride).next_power_of_two()], 0..);
    for batch in left.batches.iter().filter(|_| left.rows >= rows) {
        let starts = (0..batch.num_rows()).step_by(stride).zip(&mut strides);
        let sampled = starts.map(|(start, number)| start + pseudo_random_below(number, stride));
        let sampled =
            UInt32Array::from_iter_values(sampled.filter(|&row| row < batch.num_rows()).map(|row| row as u32));
        let keys = take_arrays(&evaluate_all(&join.condition.equalities.left, batch)?, &sampled, None)?;
        for hash in key_hashes(join, &keys, sampled.len())?.into_iter().flatten() {
            let counter = hash as usize & (counts.len() - 1);
            counts[counter] += 1;
            if counts[counter] == SAMPLED_ROWS {
                return Ok(true);
            }
        }
    }
    Ok(false)
}

/// The hash of each row's equality `keys`, or `None` where a NULL keeps the row from matching.
fn key_hashes(join: &JoinDefinition, keys: &[ArrayRef], rows: usize) -> Result<Vec<Option<u64>>> {
    let mut hashes = vec![0; rows];
    create_hashes(keys, &RandomState::default(), &mut hashes)?;
    let can_match = |row| join.condition.nulls_match || keys.iter().all(|key| key.is_valid(row));
    Ok(hashes.into_iter().enumerate().map(|(row, hash)| can_match(row).then_some(hash)).collect())
}

/// The number of distinct `GROUP BY` values of `side` among up to `count` rows of `batches`, which must not be empty.
pub fn sampled_group_count(
    aggregate: &FusedAggregate,
    side: Side,
    batches: &[KeyedBatch],
    count: usize,
) -> Result<usize> {
    let positions = sampled_rows(batches, count);
    let sample = interleave_record_batch(&Vec::from_iter(batches.iter().map(|keyed| &keyed.batch)), &positions)?;
    let mut hashes = vec![0; sample.num_rows()];
    create_hashes(&aggregate.groups_of(side, &Columns::of(&sample))?, &RandomState::default(), &mut hashes)?;
    Ok(HashSet::<u64>::from_iter(hashes).len())
}
