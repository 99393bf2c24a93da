//! Deals more rows than the cache holds into coarse buckets, a cut's worth at a time.

use std::mem::MaybeUninit;
use std::ops::Range;

use super::histogram::{HISTOGRAM_ROWS, Histogram};
use crate::algorithm::keys::batch::BatchKeys;
use crate::algorithm::keys::inequality::Axis;
use crate::algorithm::parallel::jobs::split;
use crate::algorithm::parallel::simd::LANES;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::{Key, Result};

/// The most buckets that one deal writes to.
pub const MAX_BUCKETS: usize = 1 << 11;
/// Fewer rows are moved by one thread.
const PARALLEL_ROWS: usize = 1 << 14;

/// A value for each row of each batch. It is a function of the batch that returns a function
/// of the row, so that the loop over the rows has the batch's slices in registers.
pub trait ValueSource<T>: Sync {
    fn batch(&self, batch: usize) -> impl Fn(usize) -> T;
}

impl<T, R: Fn(usize) -> T, F: Fn(usize) -> R + Sync> ValueSource<T> for F {
    #[inline(always)]
    fn batch(&self, batch: usize) -> impl Fn(usize) -> T {
        self(batch)
    }
}

pub fn values_of<T: Copy + Sync>(batches: &[&[T]]) -> impl ValueSource<T> {
    move |batch: usize| {
        let values = batches[batch];
        move |row: usize| values[row]
    }
}

pub fn sort_keys_of<'a>(batches: &[&'a BatchKeys], axis: Axis) -> impl ValueSource<Key> + use<'a> {
    let columns = BatchKeys::column_of(batches, axis.column);
    move |batch: usize| {
        let keys = columns[batch];
        move |row: usize| axis.sort_key(keys[row])
    }
}

/// How some rows of some batches move into buckets. It can move any number of their columns.
#[derive(Debug)]
pub struct RadixScatter {
    /// The rows that take part, batch by batch.
    rows: Vec<Vec<u32>>,
    /// Empty if there is a single bucket.
    jobs: Vec<Job>,
    /// The order of the batches in that bucket.
    batches: Vec<usize>,
    sizes: Vec<usize>,
}

#[derive(Debug)]
struct Job {
    cuts: Vec<(Vec<Portion>, Histogram)>,
    /// How many of its rows go to each bucket.
    sizes: Vec<usize>,
}

/// Some of the listed rows of one batch.
#[derive(Debug, Clone)]
struct Portion {
    batch: usize,
    listed: Range<usize>,
}

impl RadixScatter {
    /// One bucket of the given rows of each batch, as they are listed.
    pub fn listed(rows: Vec<Vec<u32>>) -> Self {
        Self::listed_in((0..rows.len()).collect(), rows)
    }

    /// As `listed`, with the batches in the given order. Those without rows may be left out.
    pub fn listed_in(batches: Vec<usize>, rows: Vec<Vec<u32>>) -> Self {
        Self { sizes: vec![rows.iter().map(Vec::len).sum()], rows, jobs: Vec::new(), batches }
    }

    /// `find_buckets` gets a batch and some of its rows, and returns their buckets, which are below `count`.
    pub fn new(
        rows: Vec<Vec<u32>>,
        count: usize,
        find_buckets: impl Fn(usize, &[u32]) -> Vec<u16> + Sync,
        threads: &Threads,
    ) -> Result<Self> {
        let cuts = portions_of_each_cut(&rows);
        let cuts_per_job = (cuts.len() / 16).clamp(1, 16);
        let jobs = threads.map(cuts.chunks(cuts_per_job), |cuts| {
            let mut job = Job { cuts: Vec::new(), sizes: vec![0; count] };
            for portions in cuts {
                let mut buckets = Vec::with_capacity(portions.iter().map(|portion| portion.listed.len()).sum());
                for Portion { batch, listed } in portions {
                    buckets.extend(find_buckets(*batch, &rows[*batch][listed.clone()]));
                }
                let cut = Histogram::new(buckets, count);
                job.sizes.iter_mut().zip(cut.buckets()).for_each(|(size, bucket)| *size += bucket.len());
                job.cuts.push((portions.clone(), cut));
            }
            job
        })?;
        let sizes = (0..count).map(|bucket| jobs.iter().map(|job| job.sizes[bucket]).sum()).collect();
        Ok(Self { rows, jobs, sizes, batches: Vec::new() })
    }

    pub fn len(&self) -> usize {
        self.sizes.iter().sum()
    }

    /// The number of rows in each bucket.
    pub fn sizes(&self) -> impl Iterator<Item = usize> {
        self.sizes.iter().copied()
    }

    /// The value of each row, bucket by bucket, with room to pad the last vector.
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

    /// Returns how many values each job has written.
    fn list<T: Send>(
        &self,
        source: &impl ValueSource<T>,
        values: &mut [MaybeUninit<T>],
        threads: &Threads,
    ) -> Result<Vec<usize>> {
        let batches = split(values, self.batches.iter().map(|&batch| self.rows[batch].len())).zip(&self.batches);
        let threads = if self.len() < PARALLEL_ROWS { &threads.serial() } else { threads };
        threads.map(batches, |(values, &batch)| {
            let value_of = source.batch(batch);
            values.iter_mut().zip(&self.rows[batch]).for_each(|(value, &row)| _ = value.write(value_of(row as usize)));
            values.len()
        })
    }

    /// As `list`.
    fn scatter<T: Copy + Default + Send>(
        &self,
        source: &impl ValueSource<T>,
        values: &mut [MaybeUninit<T>],
        threads: &Threads,
    ) -> Result<Vec<usize>> {
        threads.map(self.jobs.iter().zip(self.targets(values)), |(job, mut targets)| {
            let (mut cached, mut written) = (vec![T::default(); job.cuts[0].1.places().len()], 0);
            for (portions, cut) in &job.cuts {
                let (mut places, cached) = (cut.places(), &mut cached[..]);
                for Portion { batch, listed } in portions {
                    let (value_of, own) = (source.batch(*batch), places.split_off(..listed.len()).unwrap_or_default());
                    for (&row, &place) in self.rows[*batch][listed.clone()].iter().zip(own) {
                        cached[place as usize] = value_of(row as usize);
                    }
                }
                for (target, bucket) in targets.iter_mut().zip(cut.buckets()) {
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

/// All cuts but the last are full.
fn portions_of_each_cut(rows: &[Vec<u32>]) -> Vec<Vec<Portion>> {
    let mut cuts = vec![Vec::new(); rows.iter().map(Vec::len).sum::<usize>().div_ceil(HISTOGRAM_ROWS)];
    let mut scattered = 0;
    for (batch, rows) in rows.iter().enumerate() {
        let mut start = 0;
        while start < rows.len() {
            let len = (rows.len() - start).min(HISTOGRAM_ROWS - scattered % HISTOGRAM_ROWS);
            cuts[scattered / HISTOGRAM_ROWS].push(Portion { batch, listed: start..start + len });
            (start, scattered) = (start + len, scattered + len);
        }
    }
    cuts
}
