//! First pass of the radix sort: scatters the rows of many batches into at most 2,048 buckets.
//!
//! Sorting a large input at once would miss the cache on every write. After this pass each bucket is small enough to be
//! sorted in the cache.
//!
//! ```text
//! keys     17  3 42  8 40        bucket = key / 16
//! buckets  [3 8] [17] [42 40]    rows keep their order within a bucket
//! ```
//!
//! This is parallel radix partitioning with software write-combining. The input is taken in *blocks* of
//! `HISTOGRAM_ROWS` rows. A block is put in bucket order in a buffer that stays in the cache, and each bucket's share
//! is then copied out in one piece. Every job writes to its own part of each bucket, so threads need no locks.

use std::mem::MaybeUninit;
use std::ops::Range;

use super::histogram::{HISTOGRAM_ROWS, Histogram};
use crate::algorithm::keys::batch::BatchKeys;
use crate::algorithm::keys::inequality::Axis;
use crate::algorithm::parallel::jobs::split;
use crate::algorithm::parallel::simd::LANES;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::{Key, Result};

/// The most buckets that one scatter writes to.
pub const MAX_BUCKETS: usize = 1 << 11;
/// Fewer rows are moved by one thread.
const PARALLEL_ROWS: usize = 1 << 14;

/// A column over many batches: a value for each row of each batch.
///
/// `batch` returns a function of the row, so that the loop over the rows has that batch's slices in registers.
pub trait ValueSource<T>: Sync {
    fn batch(&self, batch: usize) -> impl Fn(usize) -> T;
}

impl<T, R: Fn(usize) -> T, F: Fn(usize) -> R + Sync> ValueSource<T> for F {
    #[inline(always)]
    fn batch(&self, batch: usize) -> impl Fn(usize) -> T {
        self(batch)
    }
}

/// The source that reads one slice for each batch.
pub fn values_of<T: Copy + Sync>(batches: &[&[T]]) -> impl ValueSource<T> {
    move |batch: usize| {
        let values = batches[batch];
        move |row: usize| values[row]
    }
}

/// The source of each row's sort key along `axis`.
pub fn sort_keys_of<'a>(batches: &[&'a BatchKeys], axis: Axis) -> impl ValueSource<Key> + use<'a> {
    let columns = BatchKeys::column_of(batches, axis.column);
    move |batch: usize| {
        let keys = columns[batch];
        move |row: usize| axis.sort_key(keys[row])
    }
}

/// A plan for moving some rows of some batches into buckets. It is computed once, and applied to each column.
#[derive(Debug)]
pub struct RadixScatter {
    /// The rows that take part, batch by batch.
    rows: Vec<Vec<u32>>,
    /// Empty if the rows are only concatenated into a single bucket.
    jobs: Vec<Job>,
    /// What is concatenated, if there are no jobs.
    portions: Vec<Portion>,
    /// The number of rows in each bucket.
    sizes: Vec<usize>,
}

/// The consecutive blocks that one thread scatters.
#[derive(Debug)]
struct Job {
    /// For each block, where its rows come from and where they go.
    blocks: Vec<(Vec<Portion>, Histogram)>,
    /// How many of its rows go to each bucket.
    sizes: Vec<usize>,
}

/// Consecutive rows of one batch.
#[derive(Debug, Clone)]
pub struct Portion {
    pub batch: usize,
    /// Positions in that batch's list in `RadixScatter::rows`.
    pub listed: Range<usize>,
}

impl Portion {
    /// One for all the given `rows` of each batch.
    fn of_each(rows: &[Vec<u32>]) -> Vec<Self> {
        rows.iter().enumerate().map(|(batch, rows)| Self { batch, listed: 0..rows.len() }).collect()
    }
}

impl RadixScatter {
    /// Concatenates the given rows of each batch into one bucket, without reordering them.
    pub fn listed(rows: Vec<Vec<u32>>) -> Self {
        Self::listed_in(Portion::of_each(&rows), rows)
    }

    /// Like `listed`, with the rows in the order of `portions`, which must cover them all.
    pub fn listed_in(portions: Vec<Portion>, rows: Vec<Vec<u32>>) -> Self {
        Self { sizes: vec![rows.iter().map(Vec::len).sum()], rows, jobs: Vec::new(), portions }
    }

    /// Plans the scatter of the given `rows` of each batch into `count` buckets. `find_buckets` gets the index of a
    /// batch and some of its rows, and returns their buckets.
    pub fn new(
        rows: Vec<Vec<u32>>,
        count: usize,
        find_buckets: impl Fn(usize, &[u32]) -> Vec<u16> + Sync,
        threads: &Threads,
    ) -> Result<Self> {
        Self::of_portions(&Portion::of_each(&rows), rows, count, find_buckets, threads)
    }

    /// Like `new`, with the rows taken in the order of `portions`.
    pub fn of_portions(
        portions: &[Portion],
        rows: Vec<Vec<u32>>,
        count: usize,
        find_buckets: impl Fn(usize, &[u32]) -> Vec<u16> + Sync,
        threads: &Threads,
    ) -> Result<Self> {
        let blocks = portions_of_each_block(portions);
        // Aim at 16 jobs or more to share among the threads, with at most 16 blocks in each.
        let blocks_per_job = (blocks.len() / 16).clamp(1, 16);
        let jobs = threads.map(blocks.chunks(blocks_per_job), |blocks| {
            let mut job = Job { blocks: Vec::new(), sizes: vec![0; count] };
            for portions in blocks {
                let mut buckets = Vec::with_capacity(portions.iter().map(|portion| portion.listed.len()).sum());
                for Portion { batch, listed } in portions {
                    buckets.extend(find_buckets(*batch, &rows[*batch][listed.clone()]));
                }
                let histogram = Histogram::new(buckets, count);
                job.sizes.iter_mut().zip(histogram.buckets()).for_each(|(size, bucket)| *size += bucket.len());
                job.blocks.push((portions.clone(), histogram));
            }
            job
        })?;
        let sizes = (0..count).map(|bucket| jobs.iter().map(|job| job.sizes[bucket]).sum()).collect();
        Ok(Self { rows, jobs, sizes, portions: Vec::new() })
    }

    pub fn len(&self) -> usize {
        self.sizes.iter().sum()
    }

    /// The number of rows in each bucket.
    pub fn sizes(&self) -> impl Iterator<Item = usize> {
        self.sizes.iter().copied()
    }

    /// Moves one column: returns the value of each row, bucket by bucket, with spare capacity to pad the last vector.
    pub fn apply<T: Copy + Default + Send>(&self, source: &impl ValueSource<T>, threads: &Threads) -> Result<Vec<T>> {
        let mut values = Vec::with_capacity(self.len() + LANES);
        let spare = &mut values.spare_capacity_mut()[..self.len()];
        let written =
            if self.jobs.is_empty() { self.list(source, spare, threads) } else { self.scatter(source, spare, threads) };
        assert_eq!(written?.into_iter().sum::<usize>(), self.len());
        // SAFETY: the jobs had disjoint parts of that many values, and have together written that many, each once.
        // Zeroing them first would take one thread a twentieth of a large join's time.
        unsafe { values.set_len(self.len()) };
        Ok(values)
    }

    /// Concatenates the batches into `values`. Returns how many values each job has written.
    fn list<T: Send>(
        &self,
        source: &impl ValueSource<T>,
        values: &mut [MaybeUninit<T>],
        threads: &Threads,
    ) -> Result<Vec<usize>> {
        let portions = split(values, self.portions.iter().map(|portion| portion.listed.len())).zip(&self.portions);
        let threads = if self.len() < PARALLEL_ROWS { &threads.serial() } else { threads };
        threads.map(portions, |(values, Portion { batch, listed })| {
            let (value_of, rows) = (source.batch(*batch), &self.rows[*batch][listed.clone()]);
            match consecutive(rows) {
                Some(rows) => values.iter_mut().zip(rows).for_each(|(value, row)| _ = value.write(value_of(row))),
                None => values.iter_mut().zip(rows).for_each(|(value, &row)| _ = value.write(value_of(row as usize))),
            }
            values.len()
        })
    }

    /// Scatters the blocks into `values`. Returns how many values each job has written.
    fn scatter<T: Copy + Default + Send>(
        &self,
        source: &impl ValueSource<T>,
        values: &mut [MaybeUninit<T>],
        threads: &Threads,
    ) -> Result<Vec<usize>> {
        threads.map(self.jobs.iter().zip(self.targets(values)), |(job, mut targets)| {
            let (mut cached, mut written) = (vec![T::default(); job.blocks[0].1.places().len()], 0);
            for (portions, histogram) in &job.blocks {
                let (mut places, cached) = (histogram.places(), &mut cached[..]);
                for Portion { batch, listed } in portions {
                    let (value_of, portion_places) =
                        (source.batch(*batch), places.split_off(..listed.len()).unwrap_or_default());
                    for (&row, &place) in self.rows[*batch][listed.clone()].iter().zip(portion_places) {
                        cached[place as usize] = value_of(row as usize);
                    }
                }
                for (target, bucket) in targets.iter_mut().zip(histogram.buckets()) {
                    written += target
                        .split_off_mut(..bucket.len())
                        .unwrap_or_default()
                        .write_copy_of_slice(&cached[bucket])
                        .len();
                }
            }
            written
        })
    }

    /// For each job, its own part of each bucket to write to.
    fn targets<'a, T>(&self, values: &'a mut [T]) -> Vec<Vec<&'a mut [T]>> {
        let mut targets: Vec<_> = self.jobs.iter().map(|_| Vec::with_capacity(self.sizes.len())).collect();
        let lengths = (0..self.sizes.len()).flat_map(|bucket| self.jobs.iter().map(move |job| job.sizes[bucket]));
        for (part, job) in split(values, lengths).zip((0..self.jobs.len()).cycle()) {
            targets[job].push(part);
        }
        targets
    }
}

/// `rows` as a range, if each follows the one before it. A loop over that needs no gather, and can be vectorized.
fn consecutive(rows: &[u32]) -> Option<Range<usize>> {
    let first = *rows.first()?;
    let follows = || rows.iter().zip(first..).fold(true, |all, (&row, expected)| all & (row == expected));
    (rows[rows.len() - 1].wrapping_sub(first) as usize == rows.len() - 1 && follows())
        .then(|| first as usize..first as usize + rows.len())
}

/// Divides the rows into blocks. All but the last have `HISTOGRAM_ROWS` rows.
fn portions_of_each_block(portions: &[Portion]) -> Vec<Vec<Portion>> {
    let rows: usize = portions.iter().map(|portion| portion.listed.len()).sum();
    let (mut blocks, mut scattered) = (vec![Vec::new(); rows.div_ceil(HISTOGRAM_ROWS)], 0);
    for &Portion { batch, listed: Range { mut start, end } } in portions {
        while start < end {
            let len = (end - start).min(HISTOGRAM_ROWS - scattered % HISTOGRAM_ROWS);
            blocks[scattered / HISTOGRAM_ROWS].push(Portion { batch, listed: start..start + len });
            (start, scattered) = (start + len, scattered + len);
        }
    }
    blocks
}
