//! Keys for wide values (strings, large decimals): their rank among the reference values.

use std::cmp::Ordering;
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;

use arrow::array::{Array, ArrayRef, AsArray, BinaryViewArray};
use arrow::buffer::ScalarBuffer;
use arrow::compute::cast;
use arrow::datatypes::DataType;
use arrow::row::{RowConverter, SortField};
use hashbrown::HashMap;

use super::alphabet::Alphabet;
use crate::algorithm::cut::sort::{equal_key_ranges, sort_segments};
use crate::algorithm::filter::directory::{Directory, LOOKUPS};
use crate::algorithm::filter::effort::Effort;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::{Key, Result};

/// A batch, and a row of it.
type Place = (u32, u32);

/// The distinct reference values in order.
///
/// The `i`-th of them has key `2i + 1`; the even keys are the gaps between them.
#[derive(Debug)]
pub struct Ranks {
    values: Values,
    distinct: Vec<Place>,
    /// The head of each distinct value, which settles most searches.
    heads: Directory,
    /// The word after the head, for those that share theirs.
    tails: Vec<Key>,
    /// The keys of each reference array, by its address. Holding the array keeps that from being reused.
    known: HashMap<usize, (ArrayRef, ScalarBuffer<Key>)>,
}

/// The reference values, as bytes that compare as they do.
#[derive(Debug)]
struct Values {
    batches: Vec<BinaryViewArray>,
    /// The bytes that all start with, and that so tell none apart.
    common_prefix: Vec<u8>,
    /// Of the bytes right after those.
    alphabet: Alphabet,
    longest: usize,
}

impl Ranks {
    /// While they are made, beside the bytes of the values.
    pub const BYTES_PER_ROW: usize = size_of::<u128>() + 4 * size_of::<Key>() + 2 * size_of::<Place>();

    /// `reference` holds at least one array.
    pub fn new(reference: &[ArrayRef], threads: &Threads) -> Result<Self> {
        let places = threads.map(reference.iter().zip(0..), |(array, batch)| -> Vec<Place> {
            match array.nulls() {
                Some(nulls) => nulls.valid_indices().map(|row| (batch, row as u32)).collect(),
                None => (0..array.len() as u32).map(|row| (batch, row)).collect(),
            }
        })?;
        let values = Values::new(reference, &places, threads)?;
        let mut places = places.concat();
        let [mut heads, mut tails, last] = values.sort(&mut places, threads)?;

        let is_new =
            |at: usize| at == 0 || last[at - 1] != last[at] || values.at(places[at - 1]) != values.at(places[at]);
        let mut ranks = vec![0; places.len()];
        threads.for_parts(&mut ranks, |first, ranks| {
            ranks.iter_mut().zip(first..).for_each(|(rank, at)| *rank = u32::from(is_new(at)))
        })?;
        drop(last);
        let mut count = 0;
        for rank in &mut ranks {
            count += *rank;
            *rank = count - 1;
        }
        let known = keys_by_array(reference, &places, &mut ranks, threads)?;

        for (at, &rank) in ranks.iter().enumerate() {
            (places[rank as usize], heads[rank as usize], tails[rank as usize]) = (places[at], heads[at], tails[at]);
        }
        let heads = Directory::new(first_of(heads, count), &[0, count], threads)?;
        Ok(Self { values, distinct: first_of(places, count), heads, tails: first_of(tails, count), known })
    }

    /// Drops the keys of arrays that nobody else holds, and so nobody can ask for.
    pub fn without_orphans(mut self) -> Self {
        self.known.retain(|_, (array, _)| Arc::strong_count(array) > 1);
        self
    }

    pub fn encode(&self, array: &ArrayRef) -> Result<ScalarBuffer<Key>> {
        if let Some((_, keys)) = self.known.get(&address(array)) {
            return Ok(keys.clone());
        }
        let (bytes, mut keys) = (as_bytes(array)?, Vec::with_capacity(array.len()));
        for start in (0..bytes.len()).step_by(LOOKUPS) {
            let values = || (start..bytes.len().min(start + LOOKUPS)).map(|row| bytes.value(row));
            let heads = Vec::from_iter(values().map(|value| self.values.word(value, 0)));
            let ends = self.heads.locate_all(None, &heads, &mut Effort::default());
            keys.extend(values().zip(heads).zip(ends).map(|((value, head), end)| self.key(value, head, end as usize)));
        }
        Ok(keys.into())
    }

    pub fn memory_size(&self) -> usize {
        let size = |batch: &BinaryViewArray| batch.total_buffer_bytes_used() + size_of_val(&batch.views()[..]);
        let values: usize = self.values.batches.iter().map(size).sum();
        values + size_of_val(&self.distinct[..]) + size_of_val(&self.tails[..]) + self.heads.memory_size()
    }

    /// The distinct values before `end` have a head of at most `head`.
    #[inline]
    fn key(&self, value: &[u8], head: Key, end: usize) -> Key {
        let prefix = &self.values.common_prefix[..];
        let has_head = |position: Option<usize>| position.is_some_and(|position| self.heads.keys()[position] == head);
        let candidates = match value[..prefix.len().min(value.len())].cmp(prefix) {
            Ordering::Less => return 0,
            Ordering::Greater => return 2 * self.distinct.len() as Key,
            Ordering::Equal if !has_head(end.checked_sub(1)) => return 2 * end as Key,
            Ordering::Equal if !has_head(end.checked_sub(2)) => end - 1..end,
            Ordering::Equal => {
                let start = self.heads.locate(0, head - 1) as usize;
                let (tails, tail) = (&self.tails[start..end], self.values.word(value, 1));
                match self.values.alphabet.spells(&value[prefix.len()..]) {
                    true => {
                        start + tails.partition_point(|&own| own < tail)
                            ..start + tails.partition_point(|&own| own <= tail)
                    }
                    false => start..end,
                }
            }
        };
        let first = candidates.start;
        match self.distinct[candidates].binary_search_by(|&place| self.values.at(place).cmp(value)) {
            Ok(rank) => 2 * (first + rank) as Key + 1,
            Err(gap) => 2 * (first + gap) as Key,
        }
    }
}

impl Values {
    /// `places` has those of each array's values that are not NULL.
    fn new(reference: &[ArrayRef], places: &[Vec<Place>], threads: &Threads) -> Result<Self> {
        let batches = threads.try_map(reference, as_bytes)?;
        let at = |&(batch, row): &Place| batches[batch as usize].value(row as usize);
        let first = places.iter().flatten().next().map_or(&[][..], at);
        let measure = |(shared, longest): (usize, usize), place: &Place| {
            let value = at(place);
            let shared = match value.starts_with(&first[..shared]) {
                true => shared,
                false => first.iter().zip(value).take_while(|(a, b)| a == b).count(),
            };
            (shared, longest.max(value.len()))
        };
        let (shared, longest): (Vec<_>, Vec<_>) =
            threads.map(places, |places| places.iter().fold((first.len(), 0), measure))?.into_iter().unzip();
        let common_prefix = first[..shared.into_iter().min().unwrap_or(0)].to_vec();
        let seen = threads
            .map(places, |places| Alphabet::bytes_of(places.iter().map(|place| &at(place)[common_prefix.len()..])))?;
        Ok(Self {
            alphabet: Alphabet::new(&seen),
            longest: longest.into_iter().max().unwrap_or(0),
            common_prefix,
            batches,
        })
    }

    #[inline]
    fn at(&self, (batch, row): Place) -> &[u8] {
        self.batches[batch as usize].value(row as usize)
    }

    /// Word 0 is the head. Each later one is eight bytes, padded with zeros; past all bytes, the length tells padding from zeros.
    #[inline]
    fn word(&self, value: &[u8], number: usize) -> Key {
        let Some(earlier) = number.checked_sub(1) else {
            return self.alphabet.head(value.get(self.common_prefix.len()..).unwrap_or_default());
        };
        let offset = self.common_prefix.len() + self.alphabet.head_bytes() + earlier * size_of::<Key>();
        if offset >= self.longest {
            return value.len() as Key;
        }
        let rest = value.get(offset..).unwrap_or_default();
        let bytes = rest.first_chunk().copied().unwrap_or_else(|| {
            let mut padded = [0; 8];
            padded[..rest.len()].copy_from_slice(rest);
            padded
        });
        Key::from_be_bytes(bytes) ^ Key::MIN
    }

    /// Sorts a word at a time, going on only where different values still tie.
    /// Returns the word that each has come to after the first round, the second and the last.
    fn sort(&self, places: &mut [Place], threads: &Threads) -> Result<[Vec<Key>; 3]> {
        let (mut words, mut early) = (vec![0; places.len()], [Vec::new(), Vec::new()]);
        let mut ties: Vec<Range<usize>> = std::iter::once(0..places.len()).collect();
        let mut round = 0;
        while round < early.len() || !ties.is_empty() {
            sort_segments(&mut words, places, &ties, |place| self.word(self.at(place), round), threads)?;
            let differs =
                |tie: &Range<usize>| places[tie.clone()].windows(2).any(|two| self.at(two[0]) != self.at(two[1]));
            ties = ties.into_iter().flat_map(|tie| equal_key_ranges(&words, tie)).filter(differs).collect();
            early.get_mut(round).into_iter().for_each(|early| early.clone_from(&words));
            round += 1;
        }
        let [first, second] = early;
        Ok([first, second, words])
    }
}

fn as_bytes(array: &ArrayRef) -> Result<BinaryViewArray> {
    use DataType::*;
    if matches!(array.data_type(), Utf8 | LargeUtf8 | Utf8View | Binary | LargeBinary | BinaryView) {
        return Ok(cast(array, &BinaryView)?.as_binary_view().clone());
    }
    let converter = RowConverter::new(vec![SortField::new(array.data_type().clone())])?;
    Ok(BinaryViewArray::from(&converter.convert_columns(std::slice::from_ref(array))?.try_into_binary()?))
}

fn address(array: &ArrayRef) -> usize {
    Arc::as_ptr(array).addr()
}

/// Takes the rank of each of `places` back to its row.
fn keys_by_array(
    reference: &[ArrayRef],
    places: &[Place],
    ranks: &mut [u32],
    threads: &Threads,
) -> Result<HashMap<usize, (ArrayRef, ScalarBuffer<Key>)>> {
    let keys = threads.map(reference, |array| Vec::from_iter((0..array.len()).map(|_| AtomicI64::new(0))))?;
    threads.for_parts(ranks, |first, ranks| {
        for (&rank, &(batch, row)) in ranks.iter().zip(&places[first..]) {
            keys[batch as usize][row as usize].store(2 * Key::from(rank) + 1, Relaxed);
        }
    })?;
    let keys = keys.into_iter().map(|own| Vec::from_iter(own.into_iter().map(AtomicI64::into_inner)).into());
    Ok(reference.iter().zip(keys).map(|(array, keys)| (address(array), (Arc::clone(array), keys))).collect())
}

fn first_of<T>(mut items: Vec<T>, count: u32) -> Vec<T> {
    items.truncate(count as usize);
    items.shrink_to_fit();
    items
}

#[cfg(test)]
mod tests {
    use arrow::array::BinaryArray;
    use rand::prelude::*;

    use super::*;

    #[test]
    fn keys_compare_as_bytes_do_whatever_they_share() {
        let mut rng = StdRng::seed_from_u64(1);
        let sizes = [(0, 0), (0, 3), (5, 0), (5, 9), (0, 40), (20, 30)];
        for (usual, (prefix, longest)) in [0, 9, 200].into_iter().flat_map(|usual| sizes.map(|size| (usual, size))) {
            let mut column = |prefix: usize, longest: usize, rare: &[u8]| {
                let mut value = |_| {
                    let byte =
                        |rng: &mut StdRng| if rng.random_ratio(1, 12) { *rare.choose(rng).unwrap() } else { usual };
                    let rest = (0..rng.random_range(0..=longest)).map(|_| byte(&mut rng));
                    Vec::from_iter(std::iter::repeat_n(usual, prefix).chain(rest))
                };
                Vec::from_iter((0..200).map(&mut value))
            };
            let (reference, others) =
                (column(prefix, longest, &[50]), column(0, prefix + longest + 9, &[0, 30, 50, 255]));
            let array = |values: &[Vec<u8>]| Arc::new(BinaryArray::from_iter_values(values)) as ArrayRef;
            let fitted = array(&reference);
            let ranks = Ranks::new(std::slice::from_ref(&fitted), &Threads::new(1)).unwrap();
            let own = ranks.encode(&fitted).unwrap();
            assert_eq!(own, ranks.encode(&array(&reference)).unwrap());
            for (other, other_key) in others.iter().zip(&ranks.encode(&array(&others)).unwrap()) {
                assert!(reference.iter().zip(&own).all(|(value, key)| value.cmp(other) == key.cmp(other_key)));
            }
        }
    }
}
