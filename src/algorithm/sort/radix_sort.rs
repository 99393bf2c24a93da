//! A stable most-significant-digit radix sort of keys, which carries a row number along with each key.
//!
//! Each pass divides the keys' own range into equal-width buckets, and recurses into the buckets that are still large
//! and hold several different keys. An insertion sort finishes the small ones. Every pass divides a bucket's range by
//! 16 or more, so no data needs more than 16 passes.
//!
//! ```text
//! input    0, 1, ..., 998 and 1,000,000, shuffled
//! pass 1   buckets of width 512     [0..=511]  [512..=998]  ...  [1,000,000]
//! pass 2   buckets of width 1       in each of the first two, which sorts them
//! ```
//!
//! An input that is larger than the cache is first divided by a parallel `RadixScatter`.

use std::hint::select_unpredictable;
use std::ops::Range;

use super::boundaries::{Boundaries, central_range};
use super::histogram::{HISTOGRAM_ROWS, Histogram};
use super::scatter::{MAX_BUCKETS, RadixScatter, values_of};
use crate::algorithm::keys::range::KeyRange;
use crate::algorithm::parallel::jobs::split;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::{Key, Result};

/// Buckets up to this size are ordered by insertion.
const SMALL: usize = 24;
/// The most keys that are sampled to find the range of a scatter's buckets.
const SAMPLE_ROWS: usize = 509;
/// A scatter asks for a bucket for every this many rows, and for at least `MIN_BUCKETS`.
const BUCKET_ROWS: usize = 1 << 12;
const MIN_BUCKETS: usize = 32;

/// The payload that moves along with a key, and tells which row it belongs to.
pub trait Row: Copy + Default + Send + Sync {}

impl<T: Copy + Default + Send + Sync> Row for T {}

/// Sorts `keys`, and moves each of `rows` as its key moves. Equal keys keep their order.
pub fn sort<R: Row>(keys: &mut [Key], rows: &mut [R], threads: &Threads) -> Result<()> {
    if keys.is_sorted() {
        return Ok(());
    }
    if keys.len() <= HISTOGRAM_ROWS {
        partition_until_small(keys, rows);
        order_small_buckets(keys, rows);
        return Ok(());
    }
    let mut sample: Vec<Key> = keys.iter().copied().step_by(keys.len() / SAMPLE_ROWS + 1).collect();
    sample.sort_unstable();
    let range = Some(central_range(sample.len(), |index| sample[index])).filter(|range| range.min < range.max);
    let boundaries = Boundaries::new(
        range.unwrap_or_else(|| KeyRange::of_all(keys)),
        (keys.len() / BUCKET_ROWS).clamp(MIN_BUCKETS, MAX_BUCKETS),
    );
    let find_buckets = |_, listed: &[u32]| boundaries.buckets_of(&keys[listed[0] as usize..][..listed.len()]);
    let scatter =
        RadixScatter::new(vec![(0..keys.len() as u32).collect()], boundaries.buckets(), find_buckets, threads)?;
    scatter_in_place(&scatter, keys, threads)?;
    scatter_in_place(&scatter, rows, threads)?;
    let buckets = split(keys, scatter.sizes()).zip(split(rows, scatter.sizes()));
    threads.for_each_by_size(buckets, |(keys, _)| keys.len(), |(keys, rows), threads| sort(keys, rows, threads))
}

/// Sorts the rows `0..count` by `key_of`. Returns the sorted keys, and the row of each.
pub fn sort_rows(
    count: usize,
    key_of: impl Fn(usize) -> Key + Sync,
    threads: &Threads,
) -> Result<(Vec<Key>, Vec<u32>)> {
    let (mut keys, mut rows) = (vec![0; count], Vec::from_iter(0..count as u32));
    sort_segments(&mut keys, &mut rows, std::slice::from_ref(&(0..count)), |row| key_of(row as usize), threads)?;
    Ok((keys, rows))
}

/// Sorts each segment of `rows` on its own by `key_of`, and leaves its sorted keys in the same segment of `keys`. The
/// segments must ascend and not overlap.
pub fn sort_segments<R: Row>(
    keys: &mut [Key],
    rows: &mut [R],
    segments: &[Range<usize>],
    key_of: impl Fn(R) -> Key + Sync,
    threads: &Threads,
) -> Result<()> {
    // The lengths of gaps and segments alternate, so every second part is a segment.
    let with_gaps = || {
        let ends = std::iter::once(0).chain(segments.iter().map(|segment| segment.end));
        segments.iter().zip(ends).flat_map(|(segment, end)| [segment.start - end, segment.len()])
    };
    let segments = split(keys, with_gaps()).zip(split(rows, with_gaps())).skip(1).step_by(2);
    threads.for_each_by_size(
        segments,
        |(keys, _)| keys.len(),
        |(keys, rows), threads| {
            threads.for_parts(keys, |first, keys| {
                keys.iter_mut().zip(&rows[first..]).for_each(|(key, &row)| *key = key_of(row));
            })?;
            sort(keys, rows, threads)
        },
    )
}

/// Splits `within` into the ranges of consecutive equal keys.
pub fn equal_key_ranges(keys: &[Key], within: Range<usize>) -> impl Iterator<Item = Range<usize>> {
    let mut end = within.start;
    keys[within].chunk_by(|a, b| a == b).map(move |equal| {
        end += equal.len();
        end - equal.len()..end
    })
}

fn scatter_in_place<T: Row>(scatter: &RadixScatter, values: &mut [T], threads: &Threads) -> Result<()> {
    let scattered = scatter.apply(&values_of(&[values]), threads)?;
    threads.for_parts(values, |first, values| values.copy_from_slice(&scattered[first..][..values.len()]))
}

/// Partitions recursively, until each bucket has at most `SMALL` rows or only equal keys.
fn partition_until_small<R: Row>(keys: &mut [Key], rows: &mut [R]) {
    if keys.len() <= SMALL {
        return;
    }
    // With up to two buckets for each key, evenly spread keys mostly get a bucket to themselves.
    let boundaries = Boundaries::new(KeyRange::of_all(keys), 2 * keys.len());
    if boundaries.buckets() == 1 {
        return;
    }
    let histogram = Histogram::new(boundaries.buckets_of(keys), boundaries.buckets());
    let (old_keys, old_rows, rows) = (keys.to_vec(), rows.to_vec(), &mut rows[..keys.len()]);
    for ((key, row), &place) in old_keys.into_iter().zip(old_rows).zip(histogram.places()) {
        (keys[place as usize], rows[place as usize]) = (key, row);
    }
    if histogram.largest() > SMALL && !boundaries.tell_all_keys_apart() {
        for bucket in histogram.buckets().filter(|bucket| bucket.len() > SMALL) {
            partition_until_small(&mut keys[bucket.clone()], &mut rows[bucket]);
        }
    }
}

/// An insertion sort, for one or more keys that are each at most `SMALL` places from where they belong.
fn order_small_buckets<R: Row>(keys: &mut [Key], rows: &mut [R]) {
    let (rows, last) = (&mut rows[..keys.len()], keys.len() - 1);
    // Most buckets that are out of order have two keys, which one branch-free pass of bubble sort puts right.
    let mut carried = (keys[0], rows[0]);
    for next in 1..keys.len() {
        let met = (keys[next], rows[next]);
        let swaps = carried.0 > met.0;
        (keys[next - 1], rows[next - 1]) =
            (select_unpredictable(swaps, met.0, carried.0), select_unpredictable(swaps, met.1, carried.1));
        carried = (select_unpredictable(swaps, carried.0, met.0), select_unpredictable(swaps, carried.1, met.1));
    }
    (keys[last], rows[last]) = carried;
    for unsorted in 1..keys.len() {
        let (key, row, mut place) = (keys[unsorted], rows[unsorted], unsorted);
        if keys[place - 1] > key {
            while place > 0 && keys[place - 1] > key {
                (keys[place], rows[place]) = (keys[place - 1], rows[place - 1]);
                place -= 1;
            }
            (keys[place], rows[place]) = (key, row);
        }
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn sorts_any_distribution() {
        let distributions: [fn(&mut StdRng) -> Key; 5] = [
            |rng| rng.random(),
            |rng| rng.random_range(0..3),
            |rng| rng.random::<Key>() >> rng.random_range(0..64),
            |rng| if rng.random_ratio(1, 50_000) { Key::MIN } else { Key::MAX },
            |rng| if rng.random_ratio(1, 20) { Key::MAX } else { rng.random_range(0..1_000_000) },
        ];
        let mut rng = StdRng::seed_from_u64(1);
        for key in distributions {
            for len in [0, 1, SMALL + 1, 5_000, 9 * HISTOGRAM_ROWS] {
                let keys: Vec<Key> = (0..len).map(|_| key(&mut rng)).collect();
                let threads = Threads::new(3);
                let (sorted, rows) = sort_rows(len, |row| keys[row], &threads).unwrap();
                let mut expected = Vec::from_iter(keys.into_iter().zip(0..));
                expected.sort_unstable();
                assert!(sorted.into_iter().zip(rows).eq(expected));
            }
        }
    }
}
