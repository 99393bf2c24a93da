//! Moves the rows of many blocks into key order, a column at a time.
//!
//! Gathering each value from its original row would miss the cache for every one of
//! them. So a column is first *staged*: read from front to back and dealt into coarse
//! partitions. Each of those then fits in the cache, where it is *settled* into order.

use std::ops::Range;

use super::inequality::KeyRange;
use super::partition::{self, Boundaries, Entry, central_range, into_jobs, split};
use super::sample::sample_positions;
use super::simd::LANES;
use super::workers::{JOB_ROWS, Workers};
use super::{Key, Result};

/// Fewer rows than this are one partition.
const STAGED_ROWS: usize = 1 << 14;
/// A partition of this many rows is sorted within the fastest caches.
const SORTED_PARTITION_ROWS: usize = 1 << 13;
/// The most partitions that one pass writes to.
const MAX_PARTITIONS: usize = 1 << 11;
/// A partition that skew has made larger than this is shared out over the threads.
const OVERSIZED_ROWS: usize = 8 * JOB_ROWS;
const SAMPLE_ROWS: usize = 512;

#[derive(Debug)]
pub struct Order {
    /// The rows that take part, block by block.
    rows: Vec<Vec<u32>>,
    /// `None` if there is a single partition.
    staging: Option<Staging>,
    sizes: Vec<usize>,
    /// For each position, the row of its partition that belongs there; empty if they stay as staged.
    sources: Vec<u32>,
}

#[derive(Debug)]
struct Staging {
    /// Beside `Order::rows`.
    partitions: Vec<Vec<u16>>,
    /// The blocks of each job, and how many of their rows go to each partition.
    jobs: Vec<(Range<usize>, Vec<usize>)>,
}

/// A value for each row of each block. It is a function of the block that returns a function
/// of the row, so that the loop over the rows has the block's slices in registers.
pub trait Source<T>: Sync {
    fn block(&self, block: usize) -> impl Fn(usize) -> T;
}

impl<T, R: Fn(usize) -> T, F: Fn(usize) -> R + Sync> Source<T> for F {
    #[inline(always)]
    fn block(&self, block: usize) -> impl Fn(usize) -> T {
        self(block)
    }
}

pub fn values_of<T: Copy + Sync>(blocks: &[&[T]]) -> impl Source<T> {
    move |block: usize| {
        let values = blocks[block];
        move |row: usize| values[row]
    }
}

/// The group number of each row, block by block, and the number of groups.
#[derive(Debug, Clone, Copy)]
pub struct Groups<'a> {
    pub numbers: &'a [&'a [Key]],
    pub count: usize,
}

/// An order, with the keys and groups that it is by.
#[derive(Debug)]
pub struct Sorted {
    pub order: Order,
    pub keys: Vec<Key>,
    pub groups: Option<Vec<Key>>,
}

impl Order {
    pub const BYTES_PER_ROW: usize = 2 * size_of::<u32>() + size_of::<u16>();

    /// The given rows of each block, as they are listed.
    pub fn listed(rows: Vec<Vec<u32>>) -> Self {
        Self { sizes: vec![rows.iter().map(Vec::len).sum()], rows, staging: None, sources: Vec::new() }
    }

    /// The given rows of each block in coarse partitions of at least about `partition_rows`, by group and then by key.
    pub fn coarse(
        rows: Vec<Vec<u32>>,
        groups: Option<Groups>,
        key_of: &impl Source<Key>,
        partition_rows: usize,
        workers: &Workers,
    ) -> Result<Self> {
        let mut order = Self::listed(rows);
        if order.len() >= STAGED_ROWS {
            order.plan_staging(groups, key_of, partition_rows, workers)?;
        }
        Ok(order)
    }

    /// The given rows of each block by group, and within a group by key.
    pub fn sort(
        rows: Vec<Vec<u32>>,
        groups: Option<Groups>,
        key_of: &impl Source<Key>,
        workers: &Workers,
    ) -> Result<Sorted> {
        let mut order = Self::coarse(rows, groups, key_of, SORTED_PARTITION_ROWS, workers)?;
        let mut keys = order.stage(key_of, workers)?;
        let mut groups = groups.map(|groups| order.stage(&values_of(groups.numbers), workers)).transpose()?;

        let mut sources = vec![0; order.len()];
        let sizes = || order.sizes.iter().copied();
        let starts = sizes().scan(0, |end, size| Some(std::mem::replace(end, *end + size)));
        let partitions = split(&mut keys, sizes()).zip(split(&mut sources, sizes())).zip(starts);
        for_partitions(
            partitions.collect(),
            |((keys, _), _)| keys.len(),
            workers,
            |((keys, sources), start), workers| {
                let groups = groups.as_ref().map(|groups| &groups[start..start + keys.len()]);
                sort_partition(keys, groups, sources, workers)
            },
        )?;
        order.sources = sources;
        if let Some(groups) = &mut groups {
            order.settle(groups, workers)?;
        }
        Ok(Sorted { order, keys, groups })
    }

    /// Moves the row at `positions[i]` to `i`. Each must stay among the rows with its group and key.
    pub fn refine(&mut self, positions: impl Iterator<Item = usize>) {
        self.sources = positions.map(|position| self.sources[position]).collect();
    }

    pub fn len(&self) -> usize {
        self.sizes.iter().sum()
    }

    /// The value of each row in this order, with room to pad the last vector.
    pub fn arrange<T: Copy + Default + Send + Sync>(
        &self,
        source: &impl Source<T>,
        workers: &Workers,
    ) -> Result<Vec<T>> {
        let mut values = self.stage(source, workers)?;
        self.settle(&mut values, workers)?;
        Ok(values)
    }

    fn plan_staging(
        &mut self,
        groups: Option<Groups>,
        key_of: &impl Source<Key>,
        partition_rows: usize,
        workers: &Workers,
    ) -> Result<()> {
        let (rows, len) = (&self.rows, self.len());
        let sample = sample_positions(&rows.iter().map(Vec::len).collect::<Vec<_>>(), SAMPLE_ROWS);
        let mut sample: Vec<Key> =
            sample.into_iter().map(|(block, index)| key_of.block(block)(rows[block][index] as usize)).collect();
        sample.sort_unstable();

        // Many groups share a partition; few groups are each cut by key.
        let (limit, group_count) =
            ((len / partition_rows).clamp(16, MAX_PARTITIONS), groups.map_or(1, |groups| groups.count));
        let by_group = Boundaries::new(KeyRange { min: 0, max: group_count as Key - 1 }, limit);
        let by_key = match limit / group_count {
            0 | 1 => Boundaries::new(KeyRange { min: 0, max: 0 }, 1),
            limit => Boundaries::new(central_range(sample.len(), |index| sample[index]), limit),
        };
        let count = by_group.partitions() * by_key.partitions();

        let blocks =
            into_jobs((0..rows.len()).collect(), |&block| rows[block].len(), (len / 16).clamp(JOB_ROWS, 16 * JOB_ROWS));
        let planned = workers.map(&blocks, |blocks| {
            let mut counts = vec![0; count];
            let plan_block = |&block: &usize| {
                let (key_of, by_key) = (key_of.block(block), by_key);
                let mut partitions: Vec<u16> =
                    rows[block].iter().map(move |&row| by_key.partition_of(key_of(row as usize)) as u16).collect();
                if let Some(groups) = groups.map(|groups| groups.numbers[block]) {
                    for (partition, &row) in partitions.iter_mut().zip(&rows[block]) {
                        *partition += (by_group.partition_of(groups[row as usize]) * by_key.partitions()) as u16;
                    }
                }
                partitions.iter().for_each(|&partition| counts[partition as usize] += 1);
                partitions
            };
            (blocks.iter().map(plan_block).collect::<Vec<_>>(), counts)
        })?;

        let mut staging = Staging { partitions: Vec::new(), jobs: Vec::new() };
        for (partitions, counts) in planned {
            let first = staging.partitions.len();
            staging.partitions.extend(partitions);
            staging.jobs.push((first..staging.partitions.len(), counts));
        }
        self.sizes =
            (0..count).map(|partition| staging.jobs.iter().map(|(_, counts)| counts[partition]).sum()).collect();
        self.staging = Some(staging);
        Ok(())
    }

    fn stage<T: Copy + Default + Send>(&self, source: &impl Source<T>, workers: &Workers) -> Result<Vec<T>> {
        let mut values = vec![T::default(); self.len() + LANES];
        values.truncate(self.len());
        let Some(Staging { partitions, jobs }) = &self.staging else {
            let blocks = split(&mut values, self.rows.iter().map(Vec::len)).zip(&self.rows).enumerate();
            let workers = if self.len() < STAGED_ROWS { &workers.serial() } else { workers };
            workers.map(blocks, |(block, (values, rows))| {
                let value_of = source.block(block);
                values.iter_mut().zip(rows).for_each(|(value, &row)| *value = value_of(row as usize));
            })?;
            return Ok(values);
        };

        let counts: Vec<&[usize]> = jobs.iter().map(|(_, counts)| &counts[..]).collect();
        workers.map(jobs.iter().zip(partition::cursors(&mut values, &counts)), |((blocks, _), mut cursors)| {
            for block in blocks.clone() {
                let (value_of, cursors) = (source.block(block), &mut cursors[..]);
                for (&row, &partition) in self.rows[block].iter().zip(&partitions[block]) {
                    if let Some(slot) = cursors[partition as usize].next() {
                        *slot = value_of(row as usize);
                    }
                }
            }
        })?;
        Ok(values)
    }

    fn settle<T: Copy + Send + Sync>(&self, values: &mut [T], workers: &Workers) -> Result<()> {
        if self.sources.is_empty() {
            return Ok(());
        }
        let mut rest = &self.sources[..];
        let sources = self.sizes.iter().map(|&size| rest.split_off(..size).unwrap_or_default());
        let partitions = split(values, self.sizes.iter().copied()).zip(sources);
        for_partitions(
            partitions.collect(),
            |(values, _)| values.len(),
            workers,
            |(values, sources), workers| {
                let staged = &values.to_vec()[..];
                workers.for_parts(values, |offset, values| {
                    values
                        .iter_mut()
                        .zip(&sources[offset..])
                        .for_each(|(value, &source)| *value = staged[source as usize]);
                })
            },
        )
    }
}

/// Gives small partitions one thread each, and oversized ones all threads in turn.
fn for_partitions<P: Send>(
    partitions: Vec<P>,
    rows: impl Fn(&P) -> usize,
    workers: &Workers,
    work: impl Fn(P, &Workers) -> Result<()> + Sync,
) -> Result<()> {
    let (oversized, small): (Vec<_>, Vec<_>) =
        partitions.into_iter().partition(|partition| rows(partition) > OVERSIZED_ROWS);
    oversized.into_iter().try_for_each(|partition| work(partition, workers))?;
    let serial = workers.serial();
    let jobs = into_jobs(small, rows, JOB_ROWS / 2);
    workers.try_map(jobs, |job| job.into_iter().try_for_each(|partition| work(partition, &serial))).map(drop)
}

/// Sorts `keys`, by `groups` first if they differ, and notes where each came from.
fn sort_partition(keys: &mut [Key], groups: Option<&[Key]>, sources: &mut [u32], workers: &Workers) -> Result<()> {
    let groups = groups.filter(|groups| groups.iter().any(|&group| group != groups[0]));
    if groups.is_none() && partition::sort_evenly_spread(keys, sources) {
        return Ok(());
    }
    let first_keys = groups.unwrap_or(keys).iter().enumerate();
    let mut entries: Vec<_> = first_keys.map(|(row, &key)| Entry { key, block: 0, row: row as u32 }).collect();
    partition::sort(&mut entries, workers)?;
    if groups.is_some() {
        let segments: Vec<_> = partition::equal_key_ranges(&entries, 0..entries.len()).collect();
        partition::sort_segments(&mut entries, &segments, |entry| keys[entry.row as usize], workers)?;
    }
    for ((key, source), entry) in keys.iter_mut().zip(sources).zip(entries) {
        (*key, *source) = (entry.key, entry.row);
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn columns_follow_their_groups_and_keys() {
        let (mut rng, workers) = (StdRng::seed_from_u64(1), Workers::new(3));
        for (blocks, group_count, spread) in
            [(1, 1, 64), (40, 1, 1), (40, 1, 64), (40, 3, 64), (40, 9000, 1), (400, 1, 64)]
        {
            let mut column = |value: &dyn Fn(&mut StdRng) -> Key| -> Vec<Vec<Key>> {
                (0..blocks).map(|_| (0..2000).map(|_| value(&mut rng)).collect()).collect()
            };
            let keys = column(&|rng| rng.random::<Key>() >> rng.random_range(0..spread));
            let groups = column(&|rng| rng.random_range(0..group_count as Key));
            let numbers: Vec<&[Key]> = groups.iter().map(Vec::as_slice).collect();
            let rows = vec![(0..2000).filter(|row| row % 7 != 0).collect::<Vec<u32>>(); blocks];

            let grouping = Some(Groups { numbers: &numbers, count: group_count });
            let sorted =
                Order::sort(rows, grouping, &values_of(&Vec::from_iter(keys.iter().map(Vec::as_slice))), &workers)
                    .unwrap();
            let mut origins = sorted.order.arrange(&|block| move |row| (block, row), &workers).unwrap();
            let pairs: Vec<_> = sorted.groups.unwrap().into_iter().zip(sorted.keys).collect();
            assert!(pairs.is_sorted());
            assert!(origins.iter().map(|&(block, row)| (groups[block][row], keys[block][row])).eq(pairs));
            origins.sort_unstable();
            origins.dedup();
            assert_eq!(origins.len(), blocks * 1714);
        }
    }
}
