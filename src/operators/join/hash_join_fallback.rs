//! Decides whether DataFusion's hash join takes over a build side that is too large to index.
//!
//! A hash table needs less memory than a range index, and with small equality groups the hash join is faster than a
//! spill. So before it spills, [`super::start`] reads on under the hash join's larger share of the pool. If the whole
//! build side and its hash table fit there, the hash join gets the rows.

use arrow::array::{Array, AsArray};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Int64Type};
use datafusion::common::Result;
use datafusion::common::utils::memory::{RecordBatchMemoryCounter, estimate_memory_size};
use datafusion::execution::SendableRecordBatchStream;
use futures::{TryStreamExt, stream};

use super::context::JoinContext;
use super::cost_model::{hash_join_beats_spill, is_worth_holding};
use super::definition::JoinDefinition;
use super::read::chunk::Chunk;
use crate::algorithm::keys::range::KeyRange;
use crate::expressions::evaluate;
use crate::operators::batches::source::boxed;

/// An allowance for the part of a hash table that does not grow with its rows.
const TABLE_FIXED_BYTES: usize = 64;

/// Reads `rest` into `left`, for as long as the hash join could hold the rows and would be faster than a spill.
///
/// Returns `None` if the hash join is to run on `left`. Otherwise the join has to spill, and this returns the unread
/// rows, which may be none.
pub async fn read_for_hash_join(
    context: &JoinContext,
    left: &mut Chunk,
    mut rest: SendableRecordBatchStream,
) -> Result<Option<SendableRecordBatchStream>> {
    if !hash_join_beats_spill(&context.join, left)? {
        return Ok(Some(rest));
    }
    left.memory = context.budget.hash_join_memory();
    let mut counter = RecordBatchMemoryCounter::new();
    let mut fits = left.memory.try_grow(left.batches.iter().map(|batch| counter.count_batch(batch)).sum());
    while fits {
        let Some(batch) = rest.try_next().await? else {
            let takes_over = is_worth_holding(left)
                && hash_join_beats_spill(&context.join, left)?
                && left.memory.try_grow(table_bytes(context, left)?);
            return Ok((!takes_over).then(|| boxed(rest.schema(), stream::empty())));
        };
        fits = left.memory.try_grow(counter.count_batch(&batch));
        left.rows += batch.num_rows();
        left.batches.push(batch);
    }
    Ok(Some(rest))
}

/// What the hash join reserves beside the batches: a bit for each row, and a hash table or, for dense keys, an array.
fn table_bytes(context: &JoinContext, left: &Chunk) -> Result<usize> {
    let options = &context.budget.task.session_config().options().execution;
    let is_dense = |&width: &usize| {
        width <= options.perfect_hash_join_small_build_threshold
            || left.rows as f64 / width as f64 > options.perfect_hash_join_min_key_density
    };
    let table = match integer_key_width(&context.join, left)?.filter(is_dense) {
        Some(width) => width.saturating_add(left.rows).saturating_mul(size_of::<u32>()),
        None => estimate_memory_size::<(u32, u64)>(left.rows, TABLE_FIXED_BYTES)?,
    };
    Ok(table.saturating_add(left.rows.div_ceil(8)))
}

/// The number of values from the least key to the greatest, if the key is a single integer.
fn integer_key_width(join: &JoinDefinition, left: &Chunk) -> Result<Option<usize>> {
    let [key] = &join.condition.equalities.left[..] else { return Ok(None) };
    if join.condition.nulls_match || !key.data_type(&join.inputs.left)?.is_integer() {
        return Ok(None);
    }
    let mut range = KeyRange::EMPTY;
    for batch in &left.batches {
        let given = evaluate(key, batch)?;
        let keys = cast(&given, &DataType::Int64)?;
        if keys.null_count() > given.null_count() {
            return Ok(None);
        }
        range = range.union(KeyRange::of_valid(keys.as_primitive::<Int64Type>().values(), keys.nulls()));
    }
    Ok(usize::try_from(range.max.abs_diff(range.min)).ok().and_then(|distance| distance.checked_add(1)))
}
