//! Holds values wider than 64 bits as byte strings that compare as the values do.
//!
//! Strings and binaries are used as they are, and other types go through Arrow's row format. Sorting and searching
//! compare 64-bit *abbreviated keys* as far as they can, as in PostgreSQL. Two kinds are made here:
//!
//! - A *head* is the first key of a value. It packs as many bytes as fit, after the prefix that all values share.
//! - A *word* breaks a tie between heads. It is seven raw bytes and a length, from where the tied values differ.

use std::ops::Range;

use arrow::array::{Array, ArrayRef, AsArray, BinaryViewArray};
use arrow::compute::cast;
use arrow::datatypes::DataType;
use arrow::row::{RowConverter, SortField};

use super::alphabet::{Alphabet, Seen};
use crate::algorithm::parallel::simd::prefetch;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::{Key, Result};

/// The index of a batch, and of a row in it.
pub type Place = (u32, u32);

/// The reference values, those that an encoder is fitted to, as byte strings.
#[derive(Debug)]
pub struct WideValues {
    batches: Vec<BinaryViewArray>,
    /// The bytes that all values start with. Heads skip them, since they tell no values apart.
    common_prefix: Vec<u8>,
    /// The byte values that occur right after the common prefix, renumbered so that more of them fit in a head.
    alphabet: Alphabet,
}

/// What one batch contributes to the common prefix and the alphabet.
struct BatchSummary<'a> {
    common_prefix: &'a [u8],
    /// The bytes that occur right after this batch's common prefix.
    seen: Seen,
}

impl<'a> BatchSummary<'a> {
    /// `None` if `rows` is empty.
    fn of(batch: &'a BinaryViewArray, rows: &[u32]) -> Option<Self> {
        let values = || rows.iter().map(|&row| batch.value(row as usize));
        let (common_prefix, mut seen) = (values().reduce(common_prefix)?, [false; 256]);
        values().for_each(|value| Alphabet::note(&mut seen, &value[common_prefix.len()..]));
        Some(Self { common_prefix, seen })
    }
}

impl WideValues {
    /// `rows` lists the rows of each array that are not NULL.
    pub fn new(reference: &[ArrayRef], rows: &[Vec<u32>], threads: &Threads) -> Result<Self> {
        let batches = threads.try_map(reference, as_bytes)?;
        let summaries = threads.map(batches.iter().zip(rows), |(batch, rows)| BatchSummary::of(batch, rows))?;
        let summaries = || summaries.iter().flatten();
        let prefixes = summaries().map(|summary| summary.common_prefix);
        let common_prefix = prefixes.reduce(common_prefix).unwrap_or_default().to_vec();
        let mut seen = std::array::from_fn(|byte| summaries().any(|summary| summary.seen[byte]));
        // Where a batch has a longer common prefix than all together, the rest of that prefix goes into heads too.
        summaries().for_each(|summary| Alphabet::note(&mut seen, &summary.common_prefix[common_prefix.len()..]));
        Ok(Self { batches, common_prefix, alphabet: Alphabet::new(&seen) })
    }

    pub fn batches(&self) -> &[BinaryViewArray] {
        &self.batches
    }

    /// The values at `places`. It prefetches their bytes, so they should be few enough to stay in the cache.
    pub fn gather(&self, places: impl Iterator<Item = Place>) -> Vec<&[u8]> {
        let at = |(batch, row): Place| self.batches[batch as usize].value(row as usize);
        Vec::from_iter(places).into_iter().map(at).inspect(|value| prefetch(value, value.len() / 2)).collect()
    }

    /// The heads of some `rows` of `values`, which need not be reference values.
    pub fn heads(&self, values: &BinaryViewArray, rows: Range<usize>) -> Vec<Key> {
        let head = self.alphabet.packer(rows.len());
        rows.map(|row| key_after(&self.common_prefix, values.value(row), &head)).collect()
    }

    pub fn memory_size(&self) -> usize {
        let size = |batch: &BinaryViewArray| batch.total_buffer_bytes_used() + size_of_val(&batch.views()[..]);
        self.batches.iter().map(size).sum::<usize>() + self.alphabet.memory_size()
    }
}

/// Applies `key_of` to what follows `prefix` in `value`. A value that does not start with `prefix` gets -1 or
/// `Key::MAX`, below or above every head and word.
#[inline(always)]
pub fn key_after(prefix: &[u8], value: &[u8], key_of: impl Fn(&[u8]) -> Key) -> Key {
    match common_prefix(prefix, value).len() == prefix.len() {
        true => key_of(&value[prefix.len()..]),
        false if value < prefix => -1,
        false => Key::MAX,
    }
}

/// An order-preserving key: the first seven bytes of `text`, padded with zeros, and then its length up to eight. The
/// length tells padding from real zeros.
#[inline]
pub fn word(text: &[u8]) -> Key {
    let bytes = text.first_chunk().copied().unwrap_or_else(|| std::array::from_fn(|at| *text.get(at).unwrap_or(&0)));
    // The shifts drop the eighth byte and leave four bits for the length, so that a word is never negative.
    (u64::from_be_bytes(bytes) >> 8 << 4) as Key | text.len().min(8) as Key
}

/// The longest prefix of both `a` and `b`. Most prefixes are too short to repay a call of `memcmp`.
#[inline(always)]
pub fn common_prefix<'a>(a: &'a [u8], b: &[u8]) -> &'a [u8] {
    let whole = 8 * a.as_chunks::<8>().0.iter().zip(b.as_chunks::<8>().0).take_while(|(a, b)| a == b).count();
    &a[..whole + a[whole..].iter().zip(&b[whole..]).take_while(|(a, b)| a == b).count()]
}

/// The values of `array` as byte strings that compare as the values do.
pub fn as_bytes(array: &ArrayRef) -> Result<BinaryViewArray> {
    use DataType::*;
    if matches!(array.data_type(), Utf8 | LargeUtf8 | Utf8View | Binary | LargeBinary | BinaryView) {
        return Ok(cast(array, &BinaryView)?.as_binary_view().clone());
    }
    let converter = RowConverter::new(vec![SortField::new(array.data_type().clone())])?;
    Ok(BinaryViewArray::from(&converter.convert_columns(std::slice::from_ref(array))?.try_into_binary()?))
}
