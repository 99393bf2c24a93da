//! Sorts the rows of many batches, and puts any of their columns in that order.
//!
//! The result serves as `sort_to_indices` followed by `take` would, but a `take` from a large input misses the cache
//! for every value. So a column moves in two steps. It is read from front to back and scattered into coarse buckets,
//! and then each bucket, which fits in the cache, is put in order.
//!
//! ```text
//! keys         17  3 42 |  8 40        two batches; bucket = key / 16
//! column        a  b  c |  d  e
//! scattered    [b d] [a] [c e]
//! sources      [0 1] [0] [1 0]         positions within each bucket
//! arranged      b d   a   e c          keys 3 8 17 40 42
//! ```

use arrow::buffer::ScalarBuffer;

use super::boundaries::{Boundaries, central_range};
use super::presorted::SortedRuns;
use super::radix_sort::{Row, equal_key_ranges, sort, sort_segments};
use super::sample::sample_positions;
use super::scatter::{MAX_BUCKETS, RadixScatter, ValueSource, values_of};
use crate::algorithm::keys::batch::BatchKeys;
use crate::algorithm::keys::range::KeyRange;
use crate::algorithm::parallel::jobs::split;
use crate::algorithm::parallel::simd::LANES;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::{Key, Result};

/// Fewer rows than this are one bucket.
const SCATTERED_ROWS: usize = 1 << 14;
/// A bucket of this many rows is sorted within the fastest caches.
const SORTED_BUCKET_ROWS: usize = 1 << 13;
/// Rows that are scattered at all get up to this many buckets, even if that makes them smaller than asked for.
const MIN_BUCKET_LIMIT: usize = 16;
const SAMPLE_ROWS: usize = 512;

/// An order of some rows of some batches, which `arrange` applies to a column.
#[derive(Debug)]
pub struct Permutation {
    scatter: RadixScatter,
    /// For each position, which row of its bucket belongs there. Empty if the rows stay as they were scattered.
    sources: Vec<u32>,
    /// A last step, which may move a row anywhere. Usually empty.
    moves: Vec<u32>,
}

/// The equality group of each row, batch by batch, and the number of groups.
#[derive(Debug, Clone, Copy)]
pub struct Groups<'a> {
    pub numbers: &'a [&'a [Key]],
    pub count: usize,
}

/// A permutation, with the keys in its order.
#[derive(Debug)]
pub struct Sorted {
    pub order: Permutation,
    pub keys: Vec<Key>,
    /// The position at which each group starts, and then the end of the last.
    pub group_starts: Vec<u32>,
}

impl Permutation {
    /// The memory for each row: its row number, its source and its place in a histogram.
    pub const BYTES_PER_ROW: usize = 2 * size_of::<u32>() + size_of::<u16>();

    /// Keeps the given rows of each batch in the order in which they are listed.
    pub fn listed(rows: Vec<Vec<u32>>) -> Self {
        Self { scatter: RadixScatter::listed(rows), sources: Vec::new(), moves: Vec::new() }
    }

    /// Only scatters the given rows of each batch, by group and then by key, into buckets of about `bucket_rows` or
    /// more. The rows within a bucket are not sorted.
    pub fn coarse(
        rows: Vec<Vec<u32>>,
        groups: Option<Groups>,
        key_of: &impl ValueSource<Key>,
        bucket_rows: usize,
        threads: &Threads,
    ) -> Result<Self> {
        let len: usize = rows.iter().map(Vec::len).sum();
        if len < SCATTERED_ROWS {
            return Ok(Self::listed(rows));
        }
        // If groups are many, several share a bucket. If they are few, each is divided further by key.
        let (limit, group_count) =
            ((len / bucket_rows).clamp(MIN_BUCKET_LIMIT, MAX_BUCKETS), groups.map_or(1, |groups| groups.count));
        let by_group = Boundaries::new(KeyRange { min: 0, max: group_count as Key - 1 }, limit);
        let by_key = match limit / group_count {
            0 | 1 => Boundaries::new(KeyRange { min: 0, max: 0 }, 1),
            limit => sampled_boundaries(&rows, key_of, limit),
        };
        let find_buckets = |batch: usize, rows: &[u32]| {
            let key_of = key_of.batch(batch);
            let mut buckets = by_key.buckets_of(&Vec::from_iter(rows.iter().map(move |&row| key_of(row as usize))));
            if let Some(groups) = groups.map(|groups| groups.numbers[batch]) {
                for (bucket, &row) in buckets.iter_mut().zip(rows) {
                    *bucket += (by_group.bucket_of(groups[row as usize]) * by_key.buckets()) as u16;
                }
            }
            buckets
        };
        let scatter = RadixScatter::new(rows, by_group.buckets() * by_key.buckets(), find_buckets, threads)?;
        Ok(Self { scatter, sources: Vec::new(), moves: Vec::new() })
    }

    /// Sorts the given rows of each batch by group, and within a group by key. The sort is stable.
    pub fn sort(
        mut rows: Vec<Vec<u32>>,
        groups: Option<Groups>,
        key_of: &impl ValueSource<Key>,
        threads: &Threads,
    ) -> Result<Sorted> {
        let group_count = groups.map_or(1, |groups| groups.count);
        let presorted = |scatter: RadixScatter, group_sizes: Vec<usize>| {
            let ends = group_sizes.into_iter().scan(0, |end, size| {
                *end += size as u32;
                Some(*end)
            });
            let (group_starts, keys) = (std::iter::once(0).chain(ends).collect(), scatter.apply(key_of, threads)?);
            Ok(Sorted { order: Self { scatter, sources: Vec::new(), moves: Vec::new() }, keys, group_starts })
        };
        if let Some(runs) = SortedRuns::find(&rows, groups.map(|groups| groups.numbers), key_of, threads)? {
            let (sizes, portions) = (runs.group_sizes(group_count), runs.into_portions(&mut rows, key_of));
            return presorted(RadixScatter::listed_in(portions, rows), sizes);
        }
        // If the rows are in key order with their groups interleaved, a stable scatter by group is all it takes.
        if let Some(groups) = groups.filter(|groups| (1..=MAX_BUCKETS).contains(&groups.count))
            && let Some(runs) = SortedRuns::find(&rows, None, key_of, threads)?
        {
            let portions = runs.into_portions(&mut rows, key_of);
            let groups_of = |batch: usize, rows: &[u32]| {
                let numbers = groups.numbers[batch];
                rows.iter().map(|&row| numbers[row as usize] as u16).collect()
            };
            let scatter = RadixScatter::of_portions(&portions, rows, groups.count, groups_of, threads)?;
            let sizes = scatter.sizes().collect();
            return presorted(scatter, sizes);
        }

        let Self { scatter, .. } = Self::coarse(rows, groups, key_of, SORTED_BUCKET_ROWS, threads)?;
        let mut keys = scatter.apply(key_of, threads)?;
        let mut groups = groups.map(|groups| scatter.apply(&values_of(groups.numbers), threads)).transpose()?;

        let mut sources = vec![0; scatter.len()];
        let mut groups_by_bucket = groups.as_mut().map(|groups| split(groups, scatter.sizes()));
        let buckets = split(&mut keys, scatter.sizes()).zip(split(&mut sources, scatter.sizes()));
        threads.for_each_by_size(
            buckets.map(move |(keys, sources)| (keys, groups_by_bucket.as_mut().and_then(Iterator::next), sources)),
            |(keys, ..)| keys.len(),
            |(keys, groups, sources), threads| sort_bucket(keys, groups, sources, threads),
        )?;
        let group_starts = group_starts(groups, group_count, keys.len());
        Ok(Sorted { order: Self { scatter, sources, moves: Vec::new() }, keys, group_starts })
    }

    /// Reorders rows that tie: moves the row at `positions[i]` to `i`. Each must stay among the rows with its group and
    /// key, and so within its bucket.
    pub fn refine(&mut self, positions: &[u32]) {
        if self.sources.is_empty() {
            self.sources = self.scatter.sizes().flat_map(|size| 0..size as u32).collect();
        }
        self.sources = positions.iter().map(|&position| self.sources[position as usize]).collect();
    }

    /// Like [`Self::refine`], for rows that may leave their buckets. It makes `arrange` slower, and must come last.
    pub fn then_move(&mut self, positions: Vec<u32>) {
        self.moves = positions;
    }

    /// Whether it only concatenates runs of the batches.
    pub fn only_lists(&self) -> bool {
        self.sources.is_empty() && self.scatter.sizes().count() == 1
    }

    pub fn len(&self) -> usize {
        self.scatter.len()
    }

    /// The values of a column in this order, with spare capacity to pad the last vector.
    pub fn arrange<T: Row>(&self, source: &impl ValueSource<T>, threads: &Threads) -> Result<Vec<T>> {
        let mut values = self.scatter.apply(source, threads)?;
        if !self.sources.is_empty() {
            self.order_within_buckets(&mut values, threads)?;
        }
        if self.moves.is_empty() { Ok(values) } else { gather(&values, &self.moves, threads) }
    }

    /// All keys of one or more batches in this order, which must include no row with a NULL key.
    pub fn arrange_keys(&self, batches: &[&BatchKeys], threads: &Threads) -> Result<BatchKeys> {
        let arrange = |keys: Vec<&[Key]>| self.arrange(&values_of(&keys), threads).map(ScalarBuffer::from);
        let mut columns: Vec<ScalarBuffer<Key>> = Vec::new();
        for column in 0..batches[0].columns.len() {
            let known = columns.get(BatchKeys::first_equal_column(batches, column)).cloned();
            columns.push(known.map_or_else(|| arrange(BatchKeys::column_of(batches, column)), Ok)?);
        }
        let groups = batches[0].groups.is_some().then(|| arrange(BatchKeys::groups_of(batches))).transpose()?;
        Ok(BatchKeys { rows: self.len(), columns, groups, nulls: None })
    }

    fn order_within_buckets<T: Row>(&self, values: &mut [T], threads: &Threads) -> Result<()> {
        let mut rest = &self.sources[..];
        let sources = self.scatter.sizes().map(|size| rest.split_off(..size).unwrap_or_default());
        threads.for_each_by_size(
            split(values, self.scatter.sizes()).zip(sources),
            |(values, _)| values.len(),
            |(values, sources), threads| {
                let scattered = &values.to_vec()[..];
                threads.for_parts(values, |first, values| {
                    values
                        .iter_mut()
                        .zip(&sources[first..])
                        .for_each(|(value, &source)| *value = scattered[source as usize]);
                })
            },
        )
    }
}

/// The `values` at the given `positions`, with spare capacity to pad the last vector.
pub fn gather<T: Row>(values: &[T], positions: &[u32], threads: &Threads) -> Result<Vec<T>> {
    let mut gathered = vec![T::default(); positions.len() + LANES];
    gathered.truncate(positions.len());
    threads.for_parts(&mut gathered, |first, part| {
        part.iter_mut().zip(&positions[first..]).for_each(|(value, &position)| *value = values[position as usize]);
    })?;
    Ok(gathered)
}

/// The position at which each group starts, and then the end of the last. `sorted` has the group of each of the `rows`,
/// in order, if the join has equality keys.
fn group_starts(sorted: Option<Vec<Key>>, groups: usize, rows: usize) -> Vec<u32> {
    let (mut starts, mut start, sorted) = (vec![0], 0, sorted.unwrap_or_default());
    while let Some(&group) = sorted.get(start) {
        starts.resize(group as usize + 1, start as u32);
        let (rest, mut reach) = (&sorted[start..], 1);
        while reach < rest.len() && rest[reach] == group {
            reach *= 2;
        }
        start += rest[..reach.min(rest.len())].partition_point(|&other| other == group);
    }
    starts.resize(groups + 1, rows as u32);
    starts
}

/// Boundaries for up to `limit` buckets, from a sample of the given rows of each batch. There must be at least one row.
pub fn sampled_boundaries(rows: &[Vec<u32>], key_of: &impl ValueSource<Key>, limit: usize) -> Boundaries {
    let sample = sample_positions(&Vec::from_iter(rows.iter().map(Vec::len)), SAMPLE_ROWS).into_iter();
    let mut sample: Vec<Key> = sample.map(|(batch, index)| key_of.batch(batch)(rows[batch][index] as usize)).collect();
    sample.sort_unstable();
    Boundaries::new(central_range(sample.len(), |index| sample[index]), limit)
}

/// Sorts one bucket by `groups` and then by `keys`, and writes each row's earlier position to `sources`.
fn sort_bucket(keys: &mut [Key], groups: Option<&mut [Key]>, sources: &mut [u32], threads: &Threads) -> Result<()> {
    sources.iter_mut().zip(0..).for_each(|(source, row)| *source = row);
    let Some(groups) = groups.filter(|groups| groups.iter().any(|&group| group != groups[0])) else {
        return sort(keys, sources, threads);
    };
    sort(groups, sources, threads)?;
    let (unsorted, segments) = (keys.to_vec(), Vec::from_iter(equal_key_ranges(groups, 0..groups.len())));
    sort_segments(keys, sources, &segments, |source| unsorted[source as usize], threads)
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn columns_follow_their_groups_and_keys() {
        let (mut rng, threads) = (StdRng::seed_from_u64(1), Threads::new(3));
        for (batches, group_count, spread) in
            [(1, 1, 64), (40, 1, 1), (40, 1, 64), (40, 3, 64), (40, 9000, 1), (400, 1, 64)]
        {
            let mut column = |value: &dyn Fn(&mut StdRng) -> Key| -> Vec<Vec<Key>> {
                (0..batches).map(|_| (0..2000).map(|_| value(&mut rng)).collect()).collect()
            };
            let keys = column(&|rng| rng.random::<Key>() >> rng.random_range(0..spread));
            let groups = column(&|rng| rng.random_range(0..group_count as Key));
            let numbers: Vec<&[Key]> = groups.iter().map(Vec::as_slice).collect();
            let rows = vec![(0..2000).filter(|row| row % 7 != 0).collect::<Vec<u32>>(); batches];

            let grouping = Some(Groups { numbers: &numbers, count: group_count });
            let sorted = Permutation::sort(
                rows,
                grouping,
                &values_of(&Vec::from_iter(keys.iter().map(Vec::as_slice))),
                &threads,
            )
            .unwrap();
            let mut origins = sorted.order.arrange(&|batch| move |row| (batch, row), &threads).unwrap();
            let sizes = sorted.group_starts.windows(2).map(|ends| (ends[1] - ends[0]) as usize);
            let sorted_groups = (0..).zip(sizes).flat_map(|(group, size)| std::iter::repeat_n(group, size));
            let pairs: Vec<_> = sorted_groups.zip(sorted.keys).collect();
            assert!(pairs.is_sorted());
            assert!(origins.iter().map(|&(batch, row)| (groups[batch][row], keys[batch][row])).eq(pairs));
            origins.sort_unstable();
            origins.dedup();
            assert_eq!(origins.len(), batches * 1714);
        }
    }
}
