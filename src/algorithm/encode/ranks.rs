//! Encodes values wider than 64 bits, such as strings and large decimals, by their rank among the reference values.
//!
//! This is order-preserving dictionary encoding, with a key for each gap so that values outside the dictionary compare
//! correctly too:
//!
//! ```text
//! reference values          "apple"            "fig"          "pear"
//! key                 0        1        2        3       4       5        6
//! other values      "ant"            "banana"          "kiwi"          "plum"
//! ```
//!
//! A value is looked up as in a Patricia trie, whose levels are the layers that `wide_order` made while sorting. Its
//! head (its first bytes as a number) is looked up in the first layer. If several reference values have that head, its
//! word (seven bytes after their common prefix) is looked up in the next layer, and so on. In the end it is compared in
//! full with at most one reference value.

use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;

use arrow::array::{Array, ArrayRef, BinaryViewArray};
use arrow::buffer::ScalarBuffer;
use hashbrown::HashMap;

use super::wide_order::{Layer, WideOrder};
use super::wide_values::{Place, WideValues, as_bytes, key_after, word};
use crate::algorithm::index::directory::{BucketDirectory, MAX_LOOKUPS};
use crate::algorithm::index::probe_stats::ProbeStats;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::{Key, Result};

/// The distinct reference values in order. The one of rank `i` has key `2i + 1`, and the even keys are the gaps.
#[derive(Debug)]
pub struct Ranks {
    values: WideValues,
    /// Where the value of each rank is in `values`.
    distinct: Vec<Place>,
    /// The first layer has the heads, which resolve most lookups.
    layers: Vec<LayerIndex>,
    /// The keys of each reference array, by its address, so that encoding it needs no lookups. Holding the array keeps
    /// its address from being reused.
    known: HashMap<usize, (ArrayRef, ScalarBuffer<Key>)>,
}

/// A searchable `Layer`, without repeated values. Each tie is one group of the directory.
#[derive(Debug)]
struct LayerIndex {
    directory: BucketDirectory,
    ties: Vec<RankedTie>,
    /// The number of each tie, by the rank of its last value.
    by_last_rank: HashMap<u32, u32>,
}

/// A `Tie` of a layer, located by rank.
#[derive(Debug, Clone, Copy)]
struct RankedTie {
    first_rank: u32,
    /// The position of its first key in the directory.
    first_key: u32,
    /// The length of the prefix that its values have in common.
    shared: usize,
}

/// A value being looked up that has the same key in a layer as some reference values do.
struct Unresolved {
    row: usize,
    /// The rank of the last of those reference values.
    rank: u32,
    /// The length of the prefix that it is known to have in common with them.
    shared: usize,
}

impl Ranks {
    /// An estimate of the peak bytes for each reference row while ranks are built, not counting the bytes of the
    /// values.
    ///
    /// If the heads tell all values apart, a row takes about 50 bytes: 16 for its view, 8 for its place, 8 for its key,
    /// 5 for its rank and flag, and 13 for its head in the directory. Each further layer takes another 13 for each row
    /// in it, so the estimate covers two layers.
    ///
    /// No constant is an upper bound. Each tie takes up to about 120 bytes more, which makes about 120 for each row if
    /// all rows tie in pairs. And a text can be in one more layer for every 7 of its bytes, which comes to about twice
    /// its own size.
    pub const BYTES_PER_ROW: usize = size_of::<u128>() + 4 * size_of::<Key>() + 2 * size_of::<Place>();

    /// Sorts and ranks the values of `reference` that are not NULL. It holds at least one array.
    pub fn new(reference: &[ArrayRef], threads: &Threads) -> Result<Self> {
        let rows = threads.map(reference, |array| -> Vec<u32> {
            match array.nulls() {
                Some(nulls) => nulls.valid_indices().map(|row| row as u32).collect(),
                None => (0..array.len() as u32).collect(),
            }
        })?;
        let values = WideValues::new(reference, &rows, threads)?;
        let WideOrder { places, is_new, layers } = WideOrder::new(&values, rows, threads)?;
        let mut ranks = Vec::with_capacity(places.len() + 1);
        ranks.push(0);
        let mut count = 0;
        ranks.extend(is_new.iter().map(|&is_new| {
            count += u32::from(is_new);
            count
        }));
        let known = keys_by_array(reference, &places, &mut ranks[1..], threads)?;
        let layers = layers.into_iter().map(|layer| LayerIndex::new(layer, &is_new, &ranks, threads));
        let layers = layers.collect::<Result<_>>()?;
        Ok(Self { distinct: without_repeats(places, is_new.iter()), values, layers, known })
    }

    /// Drops the cached keys of the arrays that nobody else holds, and that so can never be passed to `encode`.
    pub fn without_orphans(mut self) -> Self {
        self.known.retain(|_, (array, _)| Arc::strong_count(array) > 1);
        self
    }

    pub fn encode(&self, array: &ArrayRef) -> Result<ScalarBuffer<Key>> {
        if let Some((_, keys)) = self.known.get(&address(array)) {
            return Ok(keys.clone());
        }
        let (bytes, mut keys) = (as_bytes(array)?, vec![0; array.len()]);
        for (first, keys) in (0..).step_by(MAX_LOOKUPS).zip(keys.chunks_mut(MAX_LOOKUPS)) {
            self.look_up(&bytes, first, keys);
        }
        Ok(keys.into())
    }

    pub fn memory_size(&self) -> usize {
        let layers: usize = self.layers.iter().map(LayerIndex::memory_size).sum();
        self.values.memory_size() + size_of_val(&self.distinct[..]) + layers
    }

    /// Fills in `keys` for the `values` from row `first` on. All go through each layer together, so that their cache
    /// misses overlap.
    fn look_up(&self, values: &BinaryViewArray, first: usize, keys: &mut [Key]) {
        let heads = self.values.heads(values, first..first + keys.len());
        let mut to_compare = Vec::new();
        let mut tied = self.layers[0].resolve(0..keys.len(), None, &heads, keys, &mut to_compare);
        for layer in &self.layers[1..] {
            if tied.is_empty() {
                break;
            }
            let ties = Vec::from_iter(tied.iter().map(|lookup| layer.by_last_rank[&lookup.rank]));
            let words = self.with_reference_values(&tied).zip(&ties).map(|((lookup, reference), &tie)| {
                let prefix = &reference[lookup.shared..layer.ties[tie as usize].shared];
                key_after(prefix, &values.value(first + lookup.row)[lookup.shared..], word)
            });
            let words = Vec::from_iter(words);
            tied = layer.resolve(tied.iter().map(|lookup| lookup.row), Some(&ties), &words, keys, &mut to_compare);
        }
        for (lookup, reference) in self.with_reference_values(&to_compare) {
            // `cmp` gives -1, 0 or 1, which picks the gap below the reference value, its own key or the gap above.
            keys[lookup.row] = 2 * Key::from(lookup.rank) + 1 + values.value(first + lookup.row).cmp(reference) as Key;
        }
    }

    /// Pairs each of `unresolved` with the bytes of the reference value of its rank.
    fn with_reference_values<'a>(
        &'a self,
        unresolved: &'a [Unresolved],
    ) -> impl Iterator<Item = (&'a Unresolved, &'a [u8])> {
        unresolved.iter().zip(self.values.gather(unresolved.iter().map(|lookup| self.distinct[lookup.rank as usize])))
    }
}

impl LayerIndex {
    /// `ranks` has the number of distinct values before each position of the sorted order.
    fn new(Layer { ties, keys }: Layer, is_new: &[bool], ranks: &[u32], threads: &Threads) -> Result<Self> {
        let keys = without_repeats(keys, ties.iter().flat_map(|tie| &is_new[tie.positions.clone()]));
        let (mut ranked, mut starts, mut by_last_rank) = (Vec::new(), vec![0], HashMap::new());
        for (tie, number) in ties.into_iter().zip(0..) {
            let (first_rank, end, first_key) = (ranks[tie.positions.start], ranks[tie.positions.end], starts[number]);
            ranked.push(RankedTie { first_rank, first_key, shared: tie.shared });
            starts.push(first_key + (end - first_rank));
            by_last_rank.insert(end.wrapping_sub(1), number as u32);
        }
        Ok(Self { directory: BucketDirectory::new(keys, &starts, threads)?, ties: ranked, by_last_rank })
    }

    /// Looks up each of `rows` by its key in this layer, within its tie. There are three outcomes:
    ///
    /// - No reference value has that key. The row lies in a gap, whose key is written to `keys`.
    /// - One has it. The row is added to `to_compare`, for a comparison in full.
    /// - Several have it. The row is returned, to be looked up in the next layer.
    fn resolve(
        &self,
        rows: impl Iterator<Item = usize>,
        ties: Option<&[u32]>,
        layer_keys: &[Key],
        keys: &mut [Key],
        to_compare: &mut Vec<Unresolved>,
    ) -> Vec<Unresolved> {
        let ends = self.directory.locate_all(ties, layer_keys, &mut ProbeStats::default());
        let (known, mut tied) = (self.directory.keys(), Vec::new());
        for (probe, ((row, &layer_key), end)) in rows.zip(layer_keys).zip(ends).enumerate() {
            let RankedTie { first_rank, first_key, shared } = self.ties[ties.map_or(0, |ties| ties[probe] as usize)];
            let ranks_up_to_key = first_rank + (end - first_key);
            match known[first_key as usize..end as usize] {
                [.., other, last] if last == layer_key && other == layer_key => {
                    tied.push(Unresolved { row, rank: ranks_up_to_key - 1, shared })
                }
                [.., last] if last == layer_key => {
                    to_compare.push(Unresolved { row, rank: ranks_up_to_key - 1, shared })
                }
                _ => keys[row] = 2 * Key::from(ranks_up_to_key),
            }
        }
        tied
    }

    fn memory_size(&self) -> usize {
        self.directory.memory_size() + size_of_val(&self.ties[..]) + self.by_last_rank.allocation_size()
    }
}

fn address(array: &ArrayRef) -> usize {
    Arc::as_ptr(array).addr()
}

/// The keys of each reference array, by its address. `places` is the sorted order, and `counts` has the number of
/// distinct values up to and including each of its positions.
fn keys_by_array(
    reference: &[ArrayRef],
    places: &[Place],
    counts: &mut [u32],
    threads: &Threads,
) -> Result<HashMap<usize, (ArrayRef, ScalarBuffer<Key>)>> {
    let keys = threads.map(reference, |array| Vec::from_iter((0..array.len()).map(|_| AtomicI64::new(0))))?;
    threads.for_parts(counts, |first, counts| {
        for (&count, &(batch, row)) in counts.iter().zip(&places[first..]) {
            keys[batch as usize][row as usize].store(2 * Key::from(count) - 1, Relaxed);
        }
    })?;
    let keys = keys.into_iter().map(|keys| Vec::from_iter(keys.into_iter().map(AtomicI64::into_inner)).into());
    Ok(reference.iter().zip(keys).map(|(array, keys)| (address(array), (Arc::clone(array), keys))).collect())
}

/// Keeps the `items` for which `is_new` is true.
fn without_repeats<'a, T: Copy>(mut items: Vec<T>, is_new: impl Iterator<Item = &'a bool> + Clone) -> Vec<T> {
    if is_new.clone().all(|&is_new| is_new) {
        return items;
    }
    let mut kept = 0;
    is_new.enumerate().for_each(|(position, &is_new)| {
        items[kept] = items[position];
        kept += usize::from(is_new);
    });
    items.truncate(kept);
    items.shrink_to_fit();
    items
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use arrow::array::BinaryArray;
    use rand::prelude::*;

    use super::*;

    #[test]
    fn keys_compare_as_bytes_do_whatever_they_share() {
        let mut rng = StdRng::seed_from_u64(1);
        let sizes = [(0, 0), (0, 3), (5, 0), (5, 9), (0, 40), (20, 30)];
        for (filler, (prefix, longest)) in [0, 9, 200].into_iter().flat_map(|filler| sizes.map(|size| (filler, size))) {
            let mut column = |prefix: usize, longest: usize, rare: &[u8]| {
                let mut value = |_| {
                    let byte =
                        |rng: &mut StdRng| if rng.random_ratio(1, 12) { *rare.choose(rng).unwrap() } else { filler };
                    let rest = (0..rng.random_range(0..=longest)).map(|_| byte(&mut rng));
                    Vec::from_iter(std::iter::repeat_n(filler, prefix).chain(rest))
                };
                Vec::from_iter((0..200).map(&mut value))
            };
            let (reference, others) =
                (column(prefix, longest, &[50]), column(0, prefix + longest + 9, &[0, 30, 50, 255]));
            let array = |values: &[Vec<u8>]| Arc::new(BinaryArray::from_iter_values(values)) as ArrayRef;
            let fitted = array(&reference);
            let ranks = Ranks::new(std::slice::from_ref(&fitted), &Threads::new(1)).unwrap();
            let fitted_keys = ranks.encode(&fitted).unwrap();
            assert_eq!(fitted_keys, ranks.encode(&array(&reference)).unwrap());
            for (other, other_key) in others.iter().zip(&ranks.encode(&array(&others)).unwrap()) {
                assert!(reference.iter().zip(&fitted_keys).all(|(value, key)| value.cmp(other) == key.cmp(other_key)));
            }
        }
    }

    #[test]
    fn paths_that_share_ever_longer_prefixes_get_their_ranks() {
        let mut rng = StdRng::seed_from_u64(2);
        let folders: [&[u8]; 6] = [b"", b"a", b"a\0", b"articles/", b"articles/of/the/last/year/", b"\xff\xff"];
        let mut paths = |count: usize, choices: usize| {
            let path =
                |_| (0..rng.random_range(0..9)).flat_map(|_| folders[rng.random_range(0..choices)]).copied().collect();
            Vec::<Vec<u8>>::from_iter((0..count).map(path))
        };
        for (count, is_sorted) in [(0, false), (1, false), (300, false), (60_000, false), (60_000, true)] {
            let (mut reference, others) = (paths(count, 5), paths(5000, 6));
            if is_sorted {
                reference.sort();
            }
            let array = |values: &[Vec<u8>]| {
                Arc::new(BinaryArray::from_iter(values.iter().map(Some).chain([None]))) as ArrayRef
            };
            let fitted = Vec::from_iter(reference.chunks(3000).chain([&[][..]]).map(array));
            let ranks = Ranks::new(&fitted, &Threads::new(2)).unwrap();
            let distinct = Vec::from_iter(BTreeSet::from_iter(&reference));
            let unknown = [(&others[..], array(&others))];
            for (values, array) in reference.chunks(3000).zip(fitted).chain(unknown) {
                let expected = values.iter().map(|value| match distinct.binary_search(&value) {
                    Ok(rank) => 2 * rank as Key + 1,
                    Err(gap) => 2 * gap as Key,
                });
                assert_eq!(ranks.encode(&array).unwrap()[..values.len()], Vec::from_iter(expected));
            }
        }
    }
}
