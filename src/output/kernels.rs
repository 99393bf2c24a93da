//! Kernels that gather, copy, repeat and permute the values of one column.
//!
//! ```text
//! column                           a b c d e
//! take_detached   rows 3, 0        d a
//! copy_runs       1..3, 2..5       b c c d e
//! repeat_probes   0 twice, 4 once  a a e
//! ```
//!
//! Fixed-width types are dispatched on their width alone, so that one loop serves all types of a width. Every other
//! type goes through Arrow's generic kernels.

use std::sync::Arc;

use arrow::array::{
    Array, ArrayData, ArrayRef, AsArray, BooleanBufferBuilder, GenericByteViewArray, MutableArrayData, RecordBatch,
    RecordBatchOptions, UInt32Array, make_array, new_null_array,
};
use arrow::buffer::{BooleanBuffer, Buffer, NullBuffer};
use arrow::compute::{cast, interleave, take};
use arrow::datatypes::{ArrowNativeType, ByteViewType, DataType, Field, Schema, i256};
use hashbrown::HashMap;

use crate::algorithm::Result;
use crate::algorithm::encode::narrow::raw_values;
use crate::algorithm::parallel::simd::prefetch;
use crate::algorithm::parallel::simd::vectorized;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::probe::matches::Run;
use crate::algorithm::sort::permutation::Permutation;
use crate::algorithm::sort::scatter::{ValueSource, values_of};

/// [`detach`] leaves an array alone if its shared buffers have at most this many bytes, or are at most
/// [`SHARED_FACTOR`] times as large as the part that it uses.
const SHARED_BYTES: usize = 4096;
const SHARED_FACTOR: usize = 4;

/// The number of values that a copy or a fill writes at once.
const STEP: usize = 16;

/// Calls `$kernel::<T>` with an integer `T` as wide as the values, or gives `None`.
macro_rules! by_width {
    ($data_type:expr, $kernel:ident($($argument:expr),*)) => {
        // Intervals are less strictly aligned than integers of their width.
        match $data_type.primitive_width().filter(|_| !matches!($data_type, DataType::Interval(_))) {
            Some(1) => Some($kernel::<u8>($($argument),*)),
            Some(2) => Some($kernel::<u16>($($argument),*)),
            Some(4) => Some($kernel::<u32>($($argument),*)),
            Some(8) => Some($kernel::<u64>($($argument),*)),
            Some(16) => Some($kernel::<i128>($($argument),*)),
            Some(32) => Some($kernel::<i256>($($argument),*)),
            _ => None,
        }
    };
}

/// Arrow's `take`, followed by [`detach`].
pub fn take_detached(column: &ArrayRef, rows: &UInt32Array) -> Result<ArrayRef> {
    take(column, rows, None).map(detach)
}

/// The indexed rows of each run, one run after the other. `len` is their total.
pub fn copy_runs(column: &ArrayRef, runs: &[Run], len: usize) -> Result<ArrayRef> {
    let Some(values) = by_width!(column.data_type(), copy_values(column, runs, len)) else {
        let data = column.to_data();
        let mut copy = MutableArrayData::new(vec![&data], false, len);
        runs.iter().try_for_each(|run| copy.try_extend(0, run.rows().start, run.rows().end))?;
        return Ok(detach(make_array(copy.freeze())));
    };
    let nulls = run_nulls(column, runs, len, |out, nulls, run| {
        let start = nulls.offset() + run.start as usize;
        out.append_packed_range(start..start + run.len as usize, nulls.validity());
    });
    fixed_width(column.data_type(), len, values, nulls)
}

/// The probing row of each run, once for each of its matches. `len` is their total.
pub fn repeat_probes(column: &ArrayRef, runs: &[Run], len: usize) -> Result<ArrayRef> {
    let Some(values) = by_width!(column.data_type(), repeat_values(column, runs, len)) else {
        // Detaching before repeating copies each long string once.
        let probes = take_detached(column, &runs.iter().map(|run| run.probe).collect::<Vec<_>>().into())?;
        let mut rows = Vec::with_capacity(len);
        (0..).zip(runs).for_each(|(row, run)| rows.resize(rows.len() + run.len as usize, row));
        return take(&probes, &UInt32Array::from(rows), None);
    };
    let nulls = run_nulls(column, runs, len, |out, nulls, run| {
        out.append_n(run.len as usize, nulls.is_valid(run.probe as usize));
    });
    fixed_width(column.data_type(), len, values, nulls)
}

/// Concatenates one column of several batches, and permutes it into `order`. There must be at least one batch.
pub fn arrange(batches: &[&dyn Array], order: &Permutation, threads: &Threads) -> Result<ArrayRef> {
    let data_type = batches[0].data_type();
    let values = match data_type {
        DataType::Boolean => {
            let value = |batch: usize| {
                let values = batches[batch].as_boolean().values();
                move |row| values.value(row)
            };
            arrange_bits(&value, order, threads)?.into_inner()
        }
        _ => match by_width!(data_type, arrange_values(batches, order, threads)) {
            Some(values) => values?,
            None => return interleave(batches, &order.arrange(&|batch| move |row| (batch, row), threads)?),
        },
    };
    let mut nulls = None;
    if batches.iter().any(|batch| batch.null_count() > 0) {
        let is_valid = |batch: usize| {
            let nulls = batches[batch].nulls();
            move |row| nulls.is_none_or(|nulls| nulls.is_valid(row))
        };
        nulls = Some(NullBuffer::new(arrange_bits(&is_valid, order, threads)?));
    }
    fixed_width(data_type, order.len(), values, nulls)
}

/// Takes rows from one column of many batches, which stay as they are.
///
/// A row's position is the number of its batch, followed by `row_bits` bits for its place in that.
pub struct ChunkedColumn {
    arrays: Vec<ArrayRef>,
    row_bits: u32,
    has_nulls: bool,
    /// Takes the values, if they have a fixed width.
    take_values: Option<TakeValues>,
}

const PREFETCHED_BYTES: usize = 2048;

type TakeValues = Box<dyn Fn(&[u32]) -> Buffer + Send + Sync>;

impl ChunkedColumn {
    /// There must be at least one array.
    pub fn new(arrays: Vec<ArrayRef>, row_bits: u32) -> Self {
        fn taker<T: ArrowNativeType>(arrays: &[ArrayRef], row_bits: u32) -> TakeValues {
            let chunks = Vec::from_iter(arrays.iter().map(|array| raw_values::<T>(array)));
            Box::new(move |positions| {
                let (chunks, mask) = (&chunks[..], (1 << row_bits) - 1);
                let value = |&position: &u32| {
                    let (chunk, row) = (&chunks[(position >> row_bits) as usize], (position & mask) as usize);
                    // Positions mostly rise, and the processor does not prefetch across pages by itself.
                    prefetch(chunk, row + PREFETCHED_BYTES / size_of::<T>());
                    chunk[row]
                };
                Buffer::from_vec(positions.iter().map(value).collect())
            })
        }
        let take_values = by_width!(arrays[0].data_type(), taker(&arrays, row_bits));
        Self { has_nulls: arrays.iter().any(|array| array.null_count() > 0), arrays, row_bits, take_values }
    }

    /// The values at `positions`. Where a position is NULL so is the result, but it must still be that of a row.
    pub fn take(&self, positions: &UInt32Array) -> Result<ArrayRef> {
        let (data_type, mask) = (self.arrays[0].data_type(), (1 << self.row_bits) - 1);
        let place = |position: u32| ((position >> self.row_bits) as usize, (position & mask) as usize);
        if let Some(take_values) = &self.take_values {
            let is_valid = |(batch, row): (usize, usize)| self.arrays[batch].is_valid(row);
            let nulls = || BooleanBuffer::collect_bool(positions.len(), |row| is_valid(place(positions.value(row))));
            let nulls = NullBuffer::union(self.has_nulls.then(|| nulls().into()).as_ref(), positions.nulls());
            return fixed_width(data_type, positions.len(), take_values(positions.values()), nulls);
        }
        // Arrow's `interleave` takes time for each array, so it gets only those that are needed.
        let (null, mut numbers) = (new_null_array(data_type, 1), HashMap::new());
        let mut needed = vec![null.as_ref()];
        let mut renumber = |(batch, row): (usize, usize)| {
            let number = numbers.entry(batch).or_insert_with(|| {
                needed.push(self.arrays[batch].as_ref());
                needed.len() - 1
            });
            (*number, row)
        };
        let rows = Vec::from_iter(positions.iter().map(|position| position.map(place).map_or((0, 0), &mut renumber)));
        interleave(&needed, &rows).map(detach)
    }
}

/// Permutes a bitmap. The bits move as bytes, so that threads can write them independently.
fn arrange_bits(bits: &impl ValueSource<bool>, order: &Permutation, threads: &Threads) -> Result<BooleanBuffer> {
    let bytes = order.arrange(bits, threads)?;
    Ok(BooleanBuffer::collect_bool(bytes.len(), |row| bytes[row]))
}

/// Compacts a view or dictionary array that uses only a small part of its string buffers or its dictionary.
///
/// Otherwise each output batch would pin, and report as its size, all the values of its input.
pub fn detach(array: ArrayRef) -> ArrayRef {
    fn compacted<T: ByteViewType>(views: &GenericByteViewArray<T>) -> Option<ArrayRef> {
        let held: usize = views.data_buffers().iter().map(Buffer::capacity).sum();
        (held > SHARED_BYTES && held > SHARED_FACTOR * views.total_buffer_bytes_used())
            .then(|| Arc::new(views.gc()) as _)
    }
    match array.data_type() {
        DataType::Utf8View => compacted(array.as_string_view()).unwrap_or(array),
        DataType::BinaryView => compacted(array.as_binary_view()).unwrap_or(array),
        DataType::Dictionary(..) => with_compact_dictionary(&array).unwrap_or(array),
        _ => array,
    }
}

/// Applies [`detach`] to every column.
pub fn detach_all(batch: RecordBatch) -> Result<RecordBatch> {
    let (schema, columns, rows) = batch.into_parts();
    let options = RecordBatchOptions::new().with_row_count(Some(rows));
    RecordBatch::try_new_with_options(schema, columns.into_iter().map(detach).collect(), &options)
}

/// Rebuilds a dictionary array with one value for each row, if its dictionary has far more values than that.
fn with_compact_dictionary(array: &ArrayRef) -> Option<ArrayRef> {
    let (keys, values) = (array.as_any_dictionary().keys(), array.as_any_dictionary().values());
    if values.len() <= SHARED_FACTOR * keys.len() || values.get_buffer_memory_size() <= SHARED_BYTES {
        return None;
    }
    let new_keys =
        cast(&UInt32Array::new((0..keys.len() as u32).collect(), keys.nulls().cloned()), keys.data_type()).ok()?;
    let new_values = detach(take(values, keys, None).ok()?).to_data();
    let dictionary =
        new_keys.to_data().into_builder().data_type(array.data_type().clone()).child_data(vec![new_values]);
    dictionary.build().ok().map(make_array)
}

fn fixed_width(data_type: &DataType, len: usize, values: Buffer, nulls: Option<NullBuffer>) -> Result<ArrayRef> {
    let nulls = nulls.map(|nulls| nulls.into_inner().into_inner());
    ArrayData::try_new(data_type.clone(), len, nulls, 0, vec![values], Vec::new()).map(make_array)
}

/// The validity of the output for `runs`, to which `append` adds that of each run. `None` if `column` has no NULLs.
fn run_nulls(
    column: &ArrayRef,
    runs: &[Run],
    len: usize,
    append: impl Fn(&mut BooleanBufferBuilder, &NullBuffer, Run),
) -> Option<NullBuffer> {
    let nulls = column.nulls().filter(|nulls| nulls.null_count() > 0)?;
    let mut out = BooleanBufferBuilder::new(len);
    runs.iter().for_each(|&run| append(&mut out, nulls, run));
    Some(NullBuffer::new(out.finish()))
}

/// How many blocks of [`STEP`] values cover a run, as far as they fit in the capacity of `out`.
///
/// Copies of a fixed size are inlined and need no loop for a remainder: the last one overshoots, and is truncated.
#[inline(always)]
fn steps<T>(run: Run, out: &Vec<T>) -> usize {
    (run.len as usize).div_ceil(STEP).min((out.capacity() - out.len()) / STEP)
}

vectorized! {
    fn copy_values<T: ArrowNativeType>(column: &ArrayRef, runs: &[Run], len: usize) -> Buffer {
        let values = raw_values::<T>(column);
        let mut out = Vec::with_capacity(len);
        for &run in runs {
            let end = out.len() + run.len as usize;
            for step in values[run.start as usize..].as_chunks::<STEP>().0.iter().take(steps(run, &out)) {
                out.extend_from_slice(step);
            }
            if out.len() < end {
                out.extend_from_slice(&values[run.rows().end - (end - out.len())..run.rows().end]);
            }
            out.truncate(end);
        }
        Buffer::from_vec(out)
    }
}

/// Whether the column has the same value in every row. Only fixed-width columns without NULLs are tested.
pub fn is_constant(column: &ArrayRef) -> bool {
    fn all_equal<T: ArrowNativeType>(column: &ArrayRef) -> bool {
        raw_values::<T>(column).windows(2).all(|pair| pair[0] == pair[1])
    }
    column.null_count() == 0 && by_width!(column.data_type(), all_equal(column)).unwrap_or(false)
}

vectorized! {
    fn repeat_values<T: ArrowNativeType>(column: &ArrayRef, runs: &[Run], len: usize) -> Buffer {
        let values = raw_values::<T>(column);
        let mut out = Vec::with_capacity(len);
        for &run in runs {
            let (end, value) = (out.len() + run.len as usize, values[run.probe as usize]);
            for _ in 0..steps(run, &out) {
                out.extend_from_slice(&[value; STEP]);
            }
            out.resize(end, value);
        }
        Buffer::from_vec(out)
    }
}

fn arrange_values<T: ArrowNativeType>(
    batches: &[&dyn Array],
    order: &Permutation,
    threads: &Threads,
) -> Result<Buffer> {
    let buffers: Vec<_> = batches.iter().map(|&batch| raw_values::<T>(batch)).collect();
    let values: Vec<&[T]> = buffers.iter().map(|buffer| &buffer[..]).collect();
    order.arrange(&values_of(&values), threads).map(Buffer::from_vec)
}

/// Whether any batches of this schema can be concatenated. With dictionary keys of 8 or 16 bits, the merged dictionary
/// may have more values than the keys can address.
pub fn can_always_concat(schema: &Schema) -> bool {
    let has_narrow_keys =
        |field: &&Field| matches!(field.data_type(), DataType::Dictionary(keys, _) if keys.primitive_width() < Some(4));
    !schema.flattened_fields().iter().any(has_narrow_keys)
}
