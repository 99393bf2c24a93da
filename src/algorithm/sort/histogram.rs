//! A counting sort by bucket, for as many rows as fit in the cache.
//!
//! It is the inner step of every radix pass. It computes each row's new position once, and the caller then moves any
//! number of columns by those positions.
//!
//! ```text
//! bucket of each row    2 0 2 1 0
//! start of each bucket  0 2 3 5        prefix sums of the sizes 2 1 2
//! rank in its bucket    0 0 1 0 1
//! place = start + rank  3 0 4 2 1
//! ```

use std::ops::Range;

/// The most rows of one histogram. Their places fit in 16 bits, and their values in a core's cache.
pub const HISTOGRAM_ROWS: usize = 1 << 15;

/// Where each of some rows goes when they are put in the order of their buckets.
#[derive(Debug)]
pub struct Histogram {
    places: Vec<u16>,
    /// Where each bucket starts, and where the last one ends.
    starts: Vec<u16>,
    largest: usize,
}

impl Histogram {
    /// Sorts up to `HISTOGRAM_ROWS` rows, whose buckets are all below `bucket_count`. The sort is stable.
    pub fn new(mut bucket_of_row: Vec<u16>, bucket_count: usize) -> Self {
        // Counting gives each row its rank within its bucket, so that moving values updates no counter.
        let (mut starts, mut ranks) = (vec![0u16; bucket_count + 1], vec![0; bucket_of_row.len()]);
        for (&bucket, rank) in bucket_of_row.iter().zip(&mut ranks) {
            let size = &mut starts[bucket as usize];
            *rank = *size;
            *size += 1;
        }
        let largest = starts.iter().fold(0, |largest, &size| largest.max(size)).into();
        // A prefix sum turns the sizes of the buckets into their starts.
        let mut end = 0;
        starts.iter_mut().for_each(|start| end += std::mem::replace(start, end));
        // Each row's bucket is overwritten with its place.
        bucket_of_row.iter_mut().zip(ranks).for_each(|(place, rank)| *place = starts[*place as usize] + rank);
        Self { places: bucket_of_row, starts, largest }
    }

    /// The new place of each row.
    pub fn places(&self) -> &[u16] {
        &self.places
    }

    /// The places of each bucket's rows.
    pub fn buckets(&self) -> impl Iterator<Item = Range<usize>> {
        self.starts.windows(2).map(|ends| ends[0].into()..ends[1].into())
    }

    /// The number of rows in the largest bucket.
    pub fn largest(&self) -> usize {
        self.largest
    }

    /// The rows in their new order.
    pub fn rows(&self) -> Vec<u32> {
        let mut rows = vec![0; self.places.len()];
        self.places.iter().zip(0..).for_each(|(&place, row)| rows[place as usize] = row);
        rows
    }
}
