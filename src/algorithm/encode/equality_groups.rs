//! Numbers the distinct values of a join's equality keys, as dictionary encoding does.
//!
//! The rows that agree in all equality keys form a *group*. The index sorts rows by group first, so a probe searches
//! only its own group. The numbers are dense and in no particular order.
//!
//! ```text
//! build side   "fr" "de" "fr"      groups 0 1 0
//! probe side   "de" "it" NULL      groups 1 - -      rows without a group can match nothing
//! ```

use std::hash::Hash;

use arrow::array::{Array, ArrayRef};
use arrow::buffer::{BooleanBuffer, NullBuffer, ScalarBuffer};
use arrow::datatypes::DataType;
use arrow::row::{RowConverter, SortField};
use hashbrown::{HashMap, HashSet};

use super::narrow;
use crate::algorithm::keys::range::KeyRange;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::{Key, Result};

/// The group number of a key that the build side does not have.
const ABSENT: Key = -1;
/// New keys are collected from only this many batches at a time, as they may all be distinct and are held twice.
const BATCHES_PER_ROUND: usize = 32;
/// The set of a batch's new keys starts with room for this many, as growing it costs more than filling it.
const MAX_RESERVED_KEYS: usize = 1 << 13;

/// Keys that span fewer values than this are looked up in an array, which stays in the cache.
const MAX_ARRAY_KEYS: u64 = 1 << 16;
/// The batches are shared among this many jobs, each of which marks the keys that it finds in an array of its own.
const MARKING_JOBS: usize = 8;

/// The distinct equality keys of the build side. It holds the keys themselves, so keys with the same hash stay apart.
#[derive(Debug)]
pub struct EqualityGroups {
    numbers: Numbers,
    /// Whether NULL equals NULL, as in `IS NOT DISTINCT FROM`.
    nulls_match: bool,
}

/// The table from a key to its group number.
#[derive(Debug)]
enum Numbers {
    /// One column that fits in 64 bits, and whose NULLs match nothing.
    Narrow(HashMap<Key, u32>),
    /// Such a column whose keys lie close together, with a number or [`ABSENT`] for each from `first` on.
    Array { first: Key, numbers: Vec<Key>, count: usize },
    /// Any other columns, in Arrow's row format.
    Rows(RowConverter, HashMap<Box<[u8]>, u32>),
}

impl EqualityGroups {
    /// Numbers the distinct keys of `reference`, which holds the equality key columns of each batch.
    pub fn new(types: &[DataType], reference: &[&[ArrayRef]], nulls_match: bool, threads: &Threads) -> Result<Self> {
        if matches!(types, [only] if narrow::always_fits(only)) && !nulls_match {
            if let Some(numbers) = in_array(reference, threads)? {
                return Ok(Self { numbers, nulls_match });
            }
            let numbers = number_all(reference, threads, |columns, known| {
                let keys = narrow::encode(&columns[0], true)?;
                let mut unseen = HashSet::with_capacity(keys.len().min(MAX_RESERVED_KEYS));
                Ok(keys.iter().copied().filter(|key| !known.contains_key(key) && unseen.insert(*key)).collect())
            })?;
            return Ok(Self { numbers: Numbers::Narrow(numbers), nulls_match });
        }
        let converter = RowConverter::new(types.iter().cloned().map(SortField::new).collect())?;
        let numbers = number_all(reference, threads, |columns, known: &HashMap<Box<[u8]>, u32>| {
            let rows = converter.convert_columns(columns)?;
            let unseen: HashSet<&[u8]> =
                rows.iter().map(|row| row.data()).filter(|key| !known.contains_key(*key)).collect();
            Ok(unseen.into_iter().map(Box::from).collect())
        })?;
        Ok(Self { numbers: Numbers::Rows(converter, numbers), nulls_match })
    }

    pub fn len(&self) -> usize {
        match &self.numbers {
            Numbers::Narrow(numbers) => numbers.len(),
            Numbers::Array { count, .. } => *count,
            Numbers::Rows(_, numbers) => numbers.len(),
        }
    }

    /// The group number of each row, and a null buffer in which the rows without a group are NULL.
    pub fn encode(&self, columns: &[ArrayRef]) -> Result<(ScalarBuffer<Key>, Option<NullBuffer>)> {
        let as_key = |number: Option<&u32>| number.map_or(ABSENT, |&number| Key::from(number));
        let groups: ScalarBuffer<Key> = match &self.numbers {
            Numbers::Narrow(numbers) => {
                narrow::encode(&columns[0], true)?.iter().map(|key| as_key(numbers.get(key))).collect()
            }
            Numbers::Array { first, numbers, .. } => {
                let number = |key: &Key| numbers[place_of(*key, *first, numbers.len() - 1)];
                narrow::encode(&columns[0], true)?.iter().map(number).collect()
            }
            Numbers::Rows(converter, numbers) => {
                converter.convert_columns(columns)?.iter().map(|row| as_key(numbers.get(row.data()))).collect()
            }
        };
        let known = || NullBuffer::new(BooleanBuffer::collect_bool(groups.len(), |row| groups[row] != ABSENT));
        let mut nulls = (KeyRange::of_all(&groups).min == ABSENT).then(known);
        if !self.nulls_match {
            for column in columns {
                nulls = NullBuffer::union(nulls.as_ref(), column.logical_nulls().as_ref());
            }
        }
        Ok((groups, nulls))
    }

    pub fn memory_size(&self) -> usize {
        match &self.numbers {
            Numbers::Narrow(numbers) => numbers.allocation_size(),
            Numbers::Array { numbers, .. } => size_of_val(&numbers[..]),
            Numbers::Rows(_, numbers) => numbers.allocation_size() + numbers.keys().map(|key| key.len()).sum::<usize>(),
        }
    }
}

/// The place of `key` in an array that starts at `first`. All keys outside it share the `last` place.
#[inline(always)]
fn place_of(key: Key, first: Key, last: usize) -> usize {
    key.wrapping_sub(first).cast_unsigned().min(last as u64) as usize
}

/// Numbers the keys of one narrow column in ascending order, unless an array for them would be larger than they are.
fn in_array(reference: &[&[ArrayRef]], threads: &Threads) -> Result<Option<Numbers>> {
    let rows: usize = reference.iter().map(|columns| columns[0].len()).sum();
    let range_of =
        |columns: &&[ArrayRef]| Ok(KeyRange::of_valid(&narrow::encode(&columns[0], true)?, columns[0].nulls()));
    let is_small = |range: KeyRange| range.max.abs_diff(range.min) < MAX_ARRAY_KEYS.min(rows as u64);
    if !reference.first().map(range_of).transpose()?.is_some_and(is_small) {
        return Ok(None);
    }
    let range = threads.try_map(reference, range_of)?.into_iter().fold(KeyRange::EMPTY, KeyRange::union);
    if !is_small(range) {
        return Ok(None);
    }
    let last = range.max.abs_diff(range.min) as usize + 1;
    let present = threads.try_map(reference.chunks(reference.len().div_ceil(MARKING_JOBS)), |batches| {
        let mut is_present = vec![false; last + 1];
        for columns in batches {
            narrow::encode(&columns[0], true)?
                .iter()
                .for_each(|&key| is_present[place_of(key, range.min, last)] = true);
        }
        Ok(is_present)
    })?;
    let (mut numbers, mut count) = (vec![ABSENT; last + 1], 0);
    for place in (0..last).filter(|&place| present.iter().any(|is_present| is_present[place])) {
        (numbers[place], count) = (count as Key, count + 1);
    }
    Ok(Some(Numbers::Array { first: range.min, numbers, count }))
}

/// Numbers the keys that `new_keys` finds in each batch and that are not yet known.
fn number_all<K: Hash + Eq + Send + Sync>(
    reference: &[&[ArrayRef]],
    threads: &Threads,
    new_keys: impl Fn(&[ArrayRef], &HashMap<K, u32>) -> Result<Vec<K>> + Sync,
) -> Result<HashMap<K, u32>> {
    let mut numbers = HashMap::new();
    for batches in reference.chunks(BATCHES_PER_ROUND) {
        let found = threads.try_map(batches, |columns| new_keys(columns, &numbers))?;
        numbers.reserve(found.iter().map(Vec::len).sum());
        for key in found.into_iter().flatten() {
            let number = numbers.len() as u32;
            numbers.entry(key).or_insert(number);
        }
    }
    numbers.shrink_to_fit();
    Ok(numbers)
}
