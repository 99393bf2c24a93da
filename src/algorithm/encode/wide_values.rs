//! Wide values as bytes that compare as they do, and the keys that a few of those bytes make.

use std::ops::Range;

use arrow::array::{Array, ArrayRef, AsArray, BinaryViewArray};
use arrow::compute::cast;
use arrow::datatypes::DataType;
use arrow::row::{RowConverter, SortField};

use super::alphabet::{Alphabet, Seen};
use crate::algorithm::parallel::simd::prefetch;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::{Key, Result};

/// A batch, and a row of it.
pub type Place = (u32, u32);

/// The reference values.
#[derive(Debug)]
pub struct WideValues {
    batches: Vec<BinaryViewArray>,
    /// The bytes that all start with, and that so tell none apart.
    common_prefix: Vec<u8>,
    /// Of the bytes right after those.
    alphabet: Alphabet,
}

/// What the values of one batch are like.
struct Outline<'a> {
    common_prefix: &'a [u8],
    /// The bytes right after that.
    seen: Seen,
}

impl<'a> Outline<'a> {
    /// `None` without `rows`.
    fn of(batch: &'a BinaryViewArray, rows: &[u32]) -> Option<Self> {
        let values = || rows.iter().map(|&row| batch.value(row as usize));
        let (common_prefix, mut seen) = (values().reduce(common_prefix)?, [false; 256]);
        values().for_each(|value| Alphabet::note(&mut seen, &value[common_prefix.len()..]));
        Some(Self { common_prefix, seen })
    }
}

impl WideValues {
    /// `rows` has those of each array that are not NULL.
    pub fn new(reference: &[ArrayRef], rows: &[Vec<u32>], threads: &Threads) -> Result<Self> {
        let batches = threads.try_map(reference, as_bytes)?;
        let outlines = threads.map(batches.iter().zip(rows), |(batch, rows)| Outline::of(batch, rows))?;
        let outlines = || outlines.iter().flatten();
        let prefixes = outlines().map(|outline| outline.common_prefix);
        let common_prefix = prefixes.reduce(common_prefix).unwrap_or_default().to_vec();
        let mut seen = std::array::from_fn(|byte| outlines().any(|outline| outline.seen[byte]));
        outlines().for_each(|outline| Alphabet::note(&mut seen, &outline.common_prefix[common_prefix.len()..]));
        Ok(Self { batches, common_prefix, alphabet: Alphabet::new(&seen) })
    }

    pub fn batches(&self) -> &[BinaryViewArray] {
        &self.batches
    }

    /// The values at `places`. Their bytes are on their way into the cache, so they should be few.
    pub fn gather(&self, places: impl Iterator<Item = Place>) -> Vec<&[u8]> {
        let at = |(batch, row): Place| self.batches[batch as usize].value(row as usize);
        Vec::from_iter(places).into_iter().map(at).inspect(|value| prefetch(value, value.len() / 2)).collect()
    }

    /// For any values.
    pub fn heads(&self, values: &BinaryViewArray, rows: Range<usize>) -> Vec<Key> {
        rows.map(|row| key_after(&self.common_prefix, values.value(row), |rest| self.alphabet.head(rest))).collect()
    }

    pub fn memory_size(&self) -> usize {
        let size = |batch: &BinaryViewArray| batch.total_buffer_bytes_used() + size_of_val(&batch.views()[..]);
        self.batches.iter().map(size).sum::<usize>() + self.alphabet.memory_size()
    }
}

/// `key_of` the rest of `value`, or a key below or above all of those if it does not start with `prefix`.
#[inline(always)]
pub fn key_after(prefix: &[u8], value: &[u8], key_of: impl Fn(&[u8]) -> Key) -> Key {
    match common_prefix(prefix, value).len() == prefix.len() {
        true => key_of(&value[prefix.len()..]),
        false if value < prefix => -1,
        false => Key::MAX,
    }
}

/// The first seven bytes of `text`, padded with zeros, and then its length up to eight.
#[inline]
pub fn word(text: &[u8]) -> Key {
    let bytes = text.first_chunk().copied().unwrap_or_else(|| std::array::from_fn(|at| *text.get(at).unwrap_or(&0)));
    (u64::from_be_bytes(bytes) >> 8 << 4) as Key | text.len().min(8) as Key
}

/// Most prefixes are too short to repay a call of `memcmp`.
#[inline(always)]
pub fn common_prefix<'a>(a: &'a [u8], b: &[u8]) -> &'a [u8] {
    let whole = 8 * a.as_chunks::<8>().0.iter().zip(b.as_chunks::<8>().0).take_while(|(a, b)| a == b).count();
    &a[..whole + a[whole..].iter().zip(&b[whole..]).take_while(|(a, b)| a == b).count()]
}

pub fn as_bytes(array: &ArrayRef) -> Result<BinaryViewArray> {
    use DataType::*;
    if matches!(array.data_type(), Utf8 | LargeUtf8 | Utf8View | Binary | LargeBinary | BinaryView) {
        return Ok(cast(array, &BinaryView)?.as_binary_view().clone());
    }
    let converter = RowConverter::new(vec![SortField::new(array.data_type().clone())])?;
    Ok(BinaryViewArray::from(&converter.convert_columns(std::slice::from_ref(array))?.try_into_binary()?))
}
