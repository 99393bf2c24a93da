//! Detects rows that are sorted already, even if their batches arrived out of order.
//!
//! The batches of a sorted file are interleaved when several partitions read it. If each batch is sorted and their key
//! ranges do not overlap, concatenating them in the right order replaces the sort. Batches that all strictly descend
//! are reversed, as the runs of a natural merge sort are.
//!
//! ```text
//! batch 0: 40 41 45     batch 1: 10 12 12     batch 2: 20 33      order of the batches: 1, 2, 0
//! ```

use super::scatter::{RadixScatter, ValueSource};
use crate::algorithm::keys::range::KeyRange;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::{Key, Result};

/// An order of the batches that sorts their rows, and keeps equal keys in their input order.
pub struct BatchOrder {
    batches: Vec<usize>,
    /// Whether the rows of each batch descend, and have to be reversed.
    is_backwards: bool,
}

impl BatchOrder {
    /// Finds such an order for the given rows of each batch, if there is one.
    pub fn find(rows: &[Vec<u32>], key_of: &impl ValueSource<Key>, threads: &Threads) -> Result<Option<Self>> {
        let first_and_last = |batch: usize| {
            let key = |row: &u32| key_of.batch(batch)(*row as usize);
            Some((batch, key(rows[batch].first()?), key(rows[batch].last()?)))
        };
        let end_keys = Vec::from_iter((0..rows.len()).filter_map(first_and_last));
        let is_backwards = end_keys.iter().any(|(_, first, last)| first > last);
        let range = |&(batch, first, last): &(usize, Key, Key)| {
            (batch, KeyRange { min: first.min(last), max: first.max(last) })
        };
        let mut ranges = Vec::from_iter(end_keys.iter().map(range));
        ranges.sort_by_key(|(_, range)| range.min);
        // Two batches may share a key only if they are in their input order, which keeps the sort stable.
        if !ranges.is_sorted_by(|(batch, range), (next, next_range)| (range.max, batch) < (next_range.min, next)) {
            return Ok(None);
        }
        let is_sorted = |&(batch, _): &(usize, KeyRange)| {
            let key_of = key_of.batch(batch);
            let keys = rows[batch].iter().map(|&row| key_of(row as usize));
            if is_backwards { keys.is_sorted_by(|a, b| a > b) } else { keys.is_sorted() }
        };
        let batches = ranges.iter().map(|&(batch, _)| batch).collect();
        Ok((!threads.map(&ranges, is_sorted)?.contains(&false)).then_some(Self { batches, is_backwards }))
    }

    /// The plan that concatenates `rows` in this order.
    pub fn scatter(self, mut rows: Vec<Vec<u32>>) -> RadixScatter {
        rows.iter_mut().filter(|_| self.is_backwards).for_each(|rows| rows.reverse());
        RadixScatter::listed_in(self.batches, rows)
    }
}
