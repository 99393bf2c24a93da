//! Sorts wide values: by their heads, and those that tie by the word after all that they share, again and again.

use std::ops::Range;

use arrow::array::Array;

use super::wide_values::{Place, WideValues, common_prefix, word};
use crate::algorithm::parallel::jobs::{into_jobs, split};
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::sort::permutation::{Permutation, Sorted};
use crate::algorithm::sort::radix_sort::{equal_key_ranges, sort};
use crate::algorithm::sort::scatter::values_of;
use crate::algorithm::{Key, Result};

/// So many values are fetched at once, and are still in the cache when they are read.
const GATHERED_VALUES: usize = 1024;

/// Values that are neighbours in the order, and that the layers so far do not tell apart.
#[derive(Debug, Clone)]
pub struct Tie {
    pub positions: Range<usize>,
    /// The length of a prefix that they have in common.
    pub shared: usize,
}

/// The ties that the layer before has left. The first layer has one, of all values.
pub struct Layer {
    pub ties: Vec<Tie>,
    /// The head or the word of each value, tie after tie.
    pub keys: Vec<Key>,
}

pub struct WideOrder {
    pub places: Vec<Place>,
    /// Beside `places`: whether the value differs from the one before it.
    pub is_new: Vec<bool>,
    pub layers: Vec<Layer>,
}

impl WideOrder {
    /// For the given `rows` of each batch.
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
            let ties = order.open_ties(values, layer.equal_keys(), threads)?;
            order.layers.push(layer);
            if ties.is_empty() {
                return Ok(order);
            }
            layer = order.break_ties(values, ties, threads)?;
        }
    }

    /// The `ties` whose values differ, with all that those share. In the others, all but the first are marked as not new.
    fn open_ties(&mut self, values: &WideValues, ties: Vec<Tie>, threads: &Threads) -> Result<Vec<Tie>> {
        // Each part starts with the last value of the one before it.
        let parts = ties.iter().enumerate().flat_map(|(tie, Tie { positions: own, .. })| {
            let starts = (own.start..own.end - 1).step_by(GATHERED_VALUES);
            starts.map(move |start| (tie, start..own.end.min(start + GATHERED_VALUES + 1)))
        });
        let jobs = into_jobs(parts.collect(), |(_, part)| part.len(), GATHERED_VALUES);
        let measured = threads.map(jobs, |parts| {
            let gathered = values.gather(parts.iter().flat_map(|(_, part)| &self.places[part.clone()]).copied());
            let mut rest = &gathered[..];
            Vec::from_iter(parts.into_iter().map(|(tie, part)| {
                let known = ties[tie].shared;
                let own = rest.split_off(..part.len()).unwrap_or_default().iter().map(|value| &value[known..]);
                let more = own.clone().reduce(common_prefix).map_or(0, <[u8]>::len);
                (tie, known + more, own.clone().all(|value| value.len() == more))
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

    fn break_ties(&mut self, values: &WideValues, ties: Vec<Tie>, threads: &Threads) -> Result<Layer> {
        let sizes = || ties.iter().map(|tie| tie.positions.len());
        let mut places = Vec::from_iter(ties.iter().flat_map(|tie| &self.places[tie.positions.clone()]).copied());
        // Until it gets its word, each key says where that starts.
        let mut keys = Vec::from_iter(ties.iter().flat_map(|tie| tie.positions.clone().map(|_| tie.shared as Key)));
        threads.map(keys.chunks_mut(GATHERED_VALUES).zip(places.chunks(GATHERED_VALUES)), |(keys, places)| {
            for (key, value) in keys.iter_mut().zip(values.gather(places.iter().copied())) {
                *key = word(&value[*key as usize..]);
            }
        })?;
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

impl Layer {
    /// Each two or more values of a tie that have one key.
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
