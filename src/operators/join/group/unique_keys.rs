//! Checks whether all outer rows have different keys, so that each is a group of its own.
//!
//! One unique column settles it. The cheapest test that applies is taken:
//!
//! | The keys | Test |
//! |---|---|
//! | an integer that rises within each batch | The ranges of the batches do not overlap. |
//! | an integer that is dense | A bitmap over its range. |
//! | any others | Their hashes are sorted, and no two are equal. |
//!
//! A collision of hashes counts as a repeat, which costs time but never changes the result.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch, UInt64Array};
use arrow::buffer::ScalarBuffer;
use arrow::compute::concat_batches;
use arrow::datatypes::SchemaRef;
use datafusion::common::Result;
use datafusion::common::hash_utils::{RandomState, create_hashes};
use datafusion::execution::SendableRecordBatchStream;
use datafusion::physical_expr::PhysicalExprRef;
use futures::future::ready;
use futures::{StreamExt, TryStreamExt, stream};

use crate::algorithm::Key;
use crate::algorithm::encode::encoder::KeyEncoder;
use crate::algorithm::keys::range::KeyRange;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::sort::radix_sort::sort;
use crate::compat::version::normalize_float_zero;
use crate::expressions::evaluate_all;
use crate::operators::batches::source::boxed;
use crate::operators::join::budget::Budget;
use crate::operators::resources::offload::offload;
use crate::operators::resources::spill_files::{SpillFiles, spill_manager};

/// A bitmap may have this many bits for each row, which is the size of a hash.
const MAX_BITS_PER_ROW: u64 = 64;
const MAX_BITMAPS: usize = 4;
/// Outer rows that do not fit in memory are split into this many files, whose keys are checked one file at a time.
const SPILL_FILES: usize = 32;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Keys {
    Unique,
    Repeating,
    /// They repeat, but each batch of their rows has whole groups.
    WithinBatches,
    /// They raise an error on some row. That must not fail the query unless the row has a match.
    Failing,
}

/// Checks `keys` on `batches`, none of which is empty.
pub async fn check_keys(keys: &[PhysicalExprRef], batches: Vec<RecordBatch>, budget: &Budget) -> Result<Keys> {
    let (keys, rows) = (keys.to_vec(), batches.iter().map(RecordBatch::num_rows).sum());
    let work = offload(rows, budget.threads_for(budget.sharing), move |threads| {
        let values = threads.map(&batches, |batch| values_of(&keys, batch))?;
        let Ok(values) = values.into_iter().collect::<Result<Vec<_>>>() else { return Ok(Keys::Failing) };
        Ok(if are_unique(&values, rows, threads)? { Keys::Unique } else { Keys::Repeating })
    });
    work.await
}

/// Outer rows that did not fit in memory, in files that each have whole groups.
pub struct SpilledGroups {
    pub keys: Keys,
    /// Whether each file fits in memory.
    pub fit_one_by_one: bool,
    schema: SchemaRef,
    files: Vec<SpillFiles>,
}

impl SpilledGroups {
    /// Like [`check_keys`], but it partitions the `rows` on disk by the hash of their keys.
    pub async fn new(keys: &[PhysicalExprRef], rows: SendableRecordBatchStream, budget: &Budget) -> Result<Self> {
        let (schema, memory) = (rows.schema(), budget.outer_memory());
        let manager = spill_manager(&budget.task, &budget.metrics.spill, Arc::clone(&schema));
        let hashes_of = |batch: &RecordBatch| hashes(&values_of(keys, batch)?);
        let (mut outcome, mut row_bytes) = (Keys::Unique, 0);
        let route = |batch: RecordBatch| {
            let hashes = hashes_of(&batch).inspect_err(|_| outcome = Keys::Failing);
            let bytes = batch.columns().iter().flat_map(|column| column.to_data().get_slice_memory_size());
            row_bytes = row_bytes.max(bytes.sum::<usize>() / batch.num_rows().max(1));
            let hashes = hashes.unwrap_or_else(|_| vec![0; batch.num_rows()]);
            (batch, hashes.into_iter().map(|hash| Some((hash as usize % SPILL_FILES) as u8)).collect())
        };
        let files =
            SpillFiles::partitioned(manager, rows.map_ok(route), SPILL_FILES, budget.batch_size(), &memory).await?;

        // As everywhere, a batch's worth needs no reservation.
        let most_rows = files.iter().map(|file| file.rows).max().unwrap_or(0);
        let fit = |bytes_per_row: usize| {
            memory.shrink_to(0);
            most_rows <= budget.input_batch_rows() || memory.try_grow(most_rows * bytes_per_row)
        };
        // Keys that are too many to check count as repeating.
        if outcome == Keys::Unique && !fit(size_of::<Key>()) {
            outcome = Keys::Repeating;
        }
        for file in &files {
            if outcome == Keys::Unique {
                let of_batches: Vec<_> = file.read().and_then(|batch| ready(hashes_of(&batch))).try_collect().await?;
                outcome =
                    if all_differ(of_batches.concat(), &Threads::new(1))? { Keys::Unique } else { Keys::Repeating };
            }
        }
        Ok(Self { keys: outcome, fit_one_by_one: fit(row_bytes), schema, files })
    }

    pub fn into_rows(self) -> SendableRecordBatchStream {
        boxed(self.schema, stream::iter(self.files).flat_map(|file| file.read()))
    }

    /// A batch for each file.
    pub fn into_whole_groups(self) -> SendableRecordBatchStream {
        let read = async |file: SpillFiles| {
            let rows = file.read();
            Ok(concat_batches(&rows.schema(), &rows.try_collect::<Vec<_>>().await?)?)
        };
        boxed(self.schema, stream::iter(self.files).then(read))
    }
}

/// The keys of a batch, as DataFusion groups by them.
pub fn values_of(keys: &[PhysicalExprRef], batch: &RecordBatch) -> Result<Vec<ArrayRef>> {
    Ok(evaluate_all(keys, batch)?.iter().map(normalize_float_zero).collect())
}

/// `values` has the key columns of each batch.
fn are_unique(values: &[Vec<ArrayRef>], rows: usize, threads: &Threads) -> Result<bool> {
    let Some(first) = values.first() else { return Ok(true) };
    for key in 0..first.len() {
        let (columns, data_type) = (Vec::from_iter(values.iter().map(|values| &values[key])), first[key].data_type());
        if data_type.is_integer() && columns.iter().all(|column| column.null_count() == 0) {
            let encoder = KeyEncoder::fit(&columns, threads)?;
            match are_unique_integers(&threads.try_map(columns, |column| encoder.encode(column))?, rows, threads)? {
                Some(is_unique) if is_unique || first.len() == 1 => return Ok(is_unique),
                _ => {}
            }
        }
    }
    let hashes = threads.map(values, |columns| hashes(columns))?;
    all_differ(hashes.into_iter().collect::<Result<Vec<_>>>()?.concat(), threads)
}

/// `None` unless the integers rise or are dense.
fn are_unique_integers(batches: &[ScalarBuffer<Key>], rows: usize, threads: &Threads) -> Result<Option<bool>> {
    let mut ranges = threads.map(batches, |keys| (KeyRange::of_all(keys), keys.is_sorted_by(|a, b| a < b)))?;
    ranges.sort_unstable_by_key(|(range, _)| range.min);
    if ranges.iter().all(|&(_, rises)| rises) && ranges.is_sorted_by(|(a, _), (b, _)| a.max < b.min) {
        return Ok(Some(true));
    }
    let KeyRange { min, max } = ranges.iter().fold(KeyRange::EMPTY, |all, &(range, _)| all.union(range));
    if max.abs_diff(min) / MAX_BITS_PER_ROW > rows as u64 {
        return Ok(None);
    }
    // Each job marks its keys in a bitmap of its own, as far as there is room for several.
    let words = (max.abs_diff(min) / 64) as usize + 1;
    let bitmaps =
        threads.map(batches.chunks(batches.len().div_ceil((rows / words).clamp(1, MAX_BITMAPS))), |batches| {
            let mut bitmap = vec![0u64; words];
            for keys in batches {
                keys.iter().map(|key| key.abs_diff(min) as usize).for_each(|bit| bitmap[bit / 64] |= 1 << (bit % 64));
            }
            bitmap
        })?;
    let marked = |word: usize| bitmaps.iter().fold(0, |all, bitmap| all | bitmap[word]).count_ones() as usize;
    Ok(Some((0..words).map(marked).sum::<usize>() == rows))
}

fn hashes(columns: &[ArrayRef]) -> Result<Vec<Key>> {
    let mut hashes = vec![0; columns.first().map_or(0, |column| column.len())];
    create_hashes(columns, &RandomState::default(), &mut hashes)?;
    Ok(hashes.into_iter().map(u64::cast_signed).collect())
}

fn all_differ(mut hashes: Vec<Key>, threads: &Threads) -> Result<bool> {
    let no_rows = &mut vec![(); hashes.len()];
    sort(&mut hashes, no_rows, threads)?;
    Ok(hashes.is_sorted_by(|a, b| a < b))
}

/// Fills in the `columns` of row ids that the optimizer has left out, with numbers that no other `partition` has.
pub fn with_row_ids(rows: SendableRecordBatchStream, columns: &[usize], partition: usize) -> SendableRecordBatchStream {
    // This leaves each partition 2⁴⁸ numbers.
    let (row_ids, mut next) = (columns.to_vec(), (partition as u64) << 48);
    let number = move |batch: Result<RecordBatch>| {
        let (schema, mut columns, rows) = batch?.into_parts();
        let ids: ArrayRef = Arc::new(UInt64Array::from_iter_values(next..next + rows as u64));
        next += rows as u64;
        row_ids.iter().for_each(|&column| columns[column] = Arc::clone(&ids));
        Ok(RecordBatch::try_new(schema, columns)?)
    };
    if columns.is_empty() { rows } else { boxed(rows.schema(), rows.map(number)) }
}
