//! Sorts values wider than 64 bits, a few bytes at a time.
//!
//! This is a most-significant-digit string sort whose digits are 64-bit keys. All values are first sorted by their
//! *head*, a number made of their first bytes (see `alphabet`). Values with equal keys form a *tie*. Each tie skips the
//! whole prefix that its values have in common, and is sorted by their *word*, the next seven bytes. That repeats until
//! only equal values tie. Each round is a *layer*, which `ranks` keeps to look up other values.
//!
//! ```text
//! value                       layer 0: head           layer 1: word after 19 shared bytes
//! a.example.org/wiki/Arrow    a.example.org/wi  tie   Arrow
//! a.example.org/wiki/Rust     a.example.org/wi  tie   Rust
//! b.org                       b.org
//! ```

use std::ops::Range;

use arrow::array::Array;

use super::wide_values::{Place, WideValues, common_prefix, word};
use crate::algorithm::parallel::jobs::{into_jobs, split};
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::sort::permutation::{Permutation, Sorted};
use crate::algorithm::sort::radix_sort::{equal_key_ranges, sort};
use crate::algorithm::sort::scatter::values_of;
use crate::algorithm::{Key, Result};

/// This many values are prefetched at once, which is few enough to still be in the cache when they are read.
const GATHERED_VALUES: usize = 1024;

/// Values that are neighbours in the order, and that the layers so far do not tell apart.
#[derive(Debug, Clone)]
pub struct Tie {
    pub positions: Range<usize>,
    /// The length of a prefix that they have in common.
    pub shared: usize,
}

/// One round of the sort: the ties that the previous round left. The first layer has one tie, of all values.
pub struct Layer {
    pub ties: Vec<Tie>,
    /// The sorted keys of each tie, one tie after another: heads in the first layer, and words in the others.
    pub keys: Vec<Key>,
}

/// The sorted order of some wide values.
pub struct WideOrder {
    /// The batch and row of each value, in ascending order of the values.
    pub places: Vec<Place>,
    /// For each of `places`, whether its value differs from the one before it.
    pub is_new: Vec<bool>,
    pub layers: Vec<Layer>,
}

impl WideOrder {
    /// Sorts the given `rows` of each batch of `values`.
    pub fn new(values: &WideValues, rows: Vec<Vec<u32>>, threads: &Threads) -> Result<Self> {
        let heads = threads.map(values.batches(), |batch| values.heads(batch, 0..batch.len()))?;
        let Sorted { order, keys, .. } =
            Permutation::sort(rows, None, &values_of(&Vec::from_iter(heads.iter().map(Vec::as_slice))), threads)?;
        drop(heads);
        let places = order.arrange(&|batch| move |row| (batch as u32, row as u32), threads)?;
        drop(order);

        let mut layer = Layer { ties: vec![Tie { positions: 0..keys.len(), shared: 0 }], keys };
        let mut order = Self { is_new: vec![true; places.len()], places, layers: Vec::new() };
        loop {
            let ties = order.unresolved_ties(values, layer.equal_keys(), threads)?;
            order.layers.push(layer);
            if ties.is_empty() {
                return Ok(order);
            }
            layer = order.break_ties(values, ties, threads)?;
        }
    }

    /// Returns the `ties` whose values are not all equal, with `shared` extended to their whole common prefix. In the
    /// other ties, clears `is_new` for all values but the first.
    fn unresolved_ties(&mut self, values: &WideValues, ties: Vec<Tie>, threads: &Threads) -> Result<Vec<Tie>> {
        // A large tie is examined in parts. They overlap by one value, so that all neighbours are compared.
        let parts = ties.iter().enumerate().flat_map(|(tie, Tie { positions, .. })| {
            let starts = (positions.start..positions.end - 1).step_by(GATHERED_VALUES);
            starts.map(move |start| (tie, start..positions.end.min(start + GATHERED_VALUES + 1)))
        });
        let jobs = into_jobs(parts.collect(), |(_, part)| part.len(), GATHERED_VALUES);
        let measured = threads.map(jobs, |parts| {
            let gathered = values.gather(parts.iter().flat_map(|(_, part)| &self.places[part.clone()]).copied());
            let mut rest = &gathered[..];
            Vec::from_iter(parts.into_iter().map(|(tie, part)| {
                let known = ties[tie].shared;
                let suffixes = rest.split_off(..part.len()).unwrap_or_default().iter().map(|value| &value[known..]);
                let more = suffixes.clone().reduce(common_prefix).map_or(0, <[u8]>::len);
                (tie, known + more, suffixes.clone().all(|value| value.len() == more))
            }))
        })?;

        let mut open = Vec::new();
        for (parts, Tie { positions, .. }) in measured.concat().chunk_by(|a, b| a.0 == b.0).zip(ties) {
            match parts.iter().filter(|(.., are_equal)| !are_equal).map(|&(_, shared, _)| shared).min() {
                Some(shared) => open.push(Tie { positions, shared }),
                None => self.is_new[positions.start + 1..positions.end].fill(false),
            }
        }
        Ok(open)
    }

    /// Sorts the values of each tie by their words, which makes the next layer.
    fn break_ties(&mut self, values: &WideValues, ties: Vec<Tie>, threads: &Threads) -> Result<Layer> {
        let sizes = || ties.iter().map(|tie| tie.positions.len());
        let mut places = Vec::from_iter(ties.iter().flat_map(|tie| &self.places[tie.positions.clone()]).copied());
        let mut keys = words(values, &ties, &places, threads)?;
        threads.for_each_by_size(
            split(&mut keys, sizes()).zip(split(&mut places, sizes())),
            |(keys, _)| keys.len(),
            |(keys, places), threads| sort(keys, places, threads),
        )?;
        for (tie, sorted) in ties.iter().zip(split(&mut places, sizes())) {
            self.places[tie.positions.clone()].copy_from_slice(sorted);
        }
        Ok(Layer { ties, keys })
    }
}

/// The word of each value at `places`, which are those of `ties`, tie after tie.
fn words(values: &WideValues, ties: &[Tie], places: &[Place], threads: &Threads) -> Result<Vec<Key>> {
    // The length of a binary view fits in 32 bits.
    let word_starts = Vec::from_iter(ties.iter().flat_map(|tie| tie.positions.clone().map(|_| tie.shared as u32)));
    let mut keys = vec![0; places.len()];
    let inputs = places.chunks(GATHERED_VALUES).zip(word_starts.chunks(GATHERED_VALUES));
    threads.map(keys.chunks_mut(GATHERED_VALUES).zip(inputs), |(keys, (places, word_starts))| {
        for ((key, value), &start) in keys.iter_mut().zip(values.gather(places.iter().copied())).zip(word_starts) {
            *key = word(&value[start as usize..]);
        }
    })?;
    Ok(keys)
}

impl Layer {
    /// The ties that this layer leaves: two or more values of one of its ties that have the same key.
    fn equal_keys(&self) -> Vec<Tie> {
        let (mut ties, mut rest) = (Vec::new(), &self.keys[..]);
        for &Tie { positions: Range { start, end }, shared } in &self.ties {
            let keys = rest.split_off(..end - start).unwrap_or_default();
            let equal = equal_key_ranges(keys, 0..keys.len()).filter(|equal| equal.len() > 1);
            ties.extend(equal.map(|equal| Tie { positions: start + equal.start..start + equal.end, shared }));
        }
        ties
    }
}
