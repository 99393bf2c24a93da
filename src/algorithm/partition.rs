//! Step 3: put rows in key order by cutting them on equal-width boundaries, and
//! cutting again each partition that is still large and holds more than one value.
//!
//! Every cut divides a partition's own key range by 16 or more, so no data needs
//! more than 16 rounds.

use std::hint::select_unpredictable;
use std::ops::Range;

use super::inequality::KeyRange;
use super::simd::vectorized;
use super::workers::{JOB_ROWS, Workers};
use super::{Key, Result};

/// Partitions up to this size are ordered by insertion.
const SMALL: usize = 24;
/// Partitions up to this size are cut by one thread, within its cache.
const CACHED: usize = 1 << 15;
/// The most partitions that one pass over uncached rows writes to.
const MAX_FAN_OUT: usize = 1 << 10;

/// A row of some block, and the key that it is being ordered by.
#[derive(Debug, Clone, Copy, Default)]
pub struct Entry {
    pub key: Key,
    pub block: u32,
    pub row: u32,
}

/// Equal-width partitions over a range of keys. Keys outside it go to the first or last one.
#[derive(Debug, Clone, Copy)]
pub struct Boundaries {
    min: Key,
    shift: u32,
    last: u32,
}

impl Boundaries {
    /// At most `limit` partitions, and about half as many at least if `range` has that many keys.
    pub fn new(range: KeyRange, limit: usize) -> Self {
        let width = range.max.abs_diff(range.min);
        let shift = u64::BITS - (width / limit.max(2) as u64).leading_zeros();
        Self { min: range.min, shift, last: (width >> shift) as u32 }
    }

    pub fn partitions(self) -> usize {
        self.last as usize + 1
    }

    #[inline(always)]
    pub fn partition_of(self, key: Key) -> usize {
        let offset = key.max(self.min).wrapping_sub(self.min) as u64;
        (offset >> self.shift).min(self.last.into()) as usize
    }
}

/// The range of `len` ordered keys without their outliers, unless that leaves a single value.
pub fn central_range(len: usize, key_at: impl Fn(usize) -> Key) -> KeyRange {
    let trimmed = |by: usize| KeyRange { min: key_at(by), max: key_at(len - 1 - by) };
    Some(trimmed(len / 128)).filter(|range| range.min < range.max).unwrap_or_else(|| trimmed(0))
}

/// One entry for each of the given rows of each block.
pub fn entries(
    rows: &[Vec<u32>],
    key_of: impl Fn(usize, usize) -> Key + Sync,
    workers: &Workers,
) -> Result<Vec<Entry>> {
    let mut entries = vec![Entry::default(); rows.iter().map(Vec::len).sum()];
    let parts = split(&mut entries, rows.iter().map(Vec::len));
    workers.map(parts.zip(rows).enumerate(), |(block, (entries, rows))| {
        for (entry, &row) in entries.iter_mut().zip(rows) {
            *entry = Entry { key: key_of(block, row as usize), block: block as u32, row };
        }
    })?;
    Ok(entries)
}

/// The stretches of `within` that hold one key each.
pub fn equal_key_ranges(entries: &[Entry], within: Range<usize>) -> impl Iterator<Item = Range<usize>> {
    let mut end = within.start;
    entries[within].chunk_by(|a, b| a.key == b.key).map(move |equal| {
        end += equal.len();
        end - equal.len()..end
    })
}

/// Gives the entries of each segment new keys and sorts them. Segments ascend and do not overlap.
pub fn sort_segments(
    entries: &mut [Entry],
    segments: &[Range<usize>],
    key_of: impl Fn(&Entry) -> Key + Sync,
    workers: &Workers,
) -> Result<()> {
    let rekey = |entries: &mut [Entry]| entries.iter_mut().for_each(|entry| entry.key = key_of(entry));
    let ends = std::iter::once(0).chain(segments.iter().map(|segment| segment.end));
    let with_gaps = segments.iter().zip(ends).flat_map(|(segment, end)| [segment.start - end, segment.len()]);
    let parts = split(entries, with_gaps).skip(1).step_by(2);
    let (large, small): (Vec<_>, Vec<_>) = parts.partition(|part| part.len() > 8 * CACHED);
    for part in large {
        workers.for_parts(part, |_, entries| rekey(entries))?;
        sort(part, workers)?;
    }
    workers.try_map(into_jobs(small, |part| part.len(), JOB_ROWS), |job| {
        let (mut scratch, mut counts) = (Vec::new(), Vec::new());
        for part in job {
            rekey(part);
            scratch.clear();
            scratch.extend_from_slice(part);
            sort_into(&mut scratch, part, &mut counts, &workers.serial())?;
        }
        Ok(())
    })?;
    Ok(())
}

/// Sorts by the keys that the entries have.
pub fn sort(entries: &mut [Entry], workers: &Workers) -> Result<()> {
    if entries.is_sorted_by_key(|entry| entry.key) {
        return Ok(());
    }
    if entries.len() <= CACHED {
        return sort_into(&mut entries.to_vec(), entries, &mut Vec::new(), workers);
    }
    let mut scratch = vec![Entry::default(); entries.len()];
    let sizes = scatter(entries, &mut scratch, workers)?;
    let partitions = split(&mut scratch, sizes.iter().copied()).zip(split(entries, sizes.iter().copied()));
    let (large, small): (Vec<_>, Vec<_>) = partitions.partition(|(source, _)| source.len() > 8 * CACHED);
    for (source, target) in large {
        sort_into(source, target, &mut Vec::new(), workers)?;
    }
    workers.try_map(into_jobs(small, |(source, _)| source.len(), JOB_ROWS), |job| {
        let (mut counts, workers) = (Vec::new(), workers.serial());
        job.into_iter().try_for_each(|(source, target)| sort_into(source, target, &mut counts, &workers))
    })?;
    Ok(())
}

/// The usual case of `sort`, without its entries: a single cut leaves only small partitions or ones
/// of a single value. Notes in `sources` where each key came from. Returns false, with `keys` as they were, otherwise.
pub fn sort_evenly_spread(keys: &mut [Key], sources: &mut [u32]) -> bool {
    if keys.is_empty() || keys.len() > CACHED {
        return false;
    }
    let boundaries = Boundaries::new(KeyRange::of_all(keys), 2 * keys.len());
    let mut places = partitions_of(keys, boundaries);
    // Counting gives each key its place within its partition, so the scatter updates no counter.
    let mut starts = vec![0u16; boundaries.partitions()];
    for (place, source) in places.iter().zip(&mut *sources) {
        let count = &mut starts[*place as usize];
        *source = u32::from(*count);
        *count += 1;
    }
    if starts.iter().fold(0, |largest, &count| largest.max(count)) as usize > SMALL && boundaries.shift > 0 {
        return false;
    }
    let mut end = 0;
    starts.iter_mut().for_each(|start| end += std::mem::replace(start, end));
    places.iter_mut().zip(&*sources).for_each(|(place, &rank)| *place = starts[*place as usize] + rank as u16);

    let (unsorted, sources) = (keys.to_vec(), &mut sources[..keys.len()]);
    for ((key, place), source) in unsorted.into_iter().zip(places).zip(0..) {
        (keys[place as usize], sources[place as usize]) = (key, source);
    }
    // Most partitions that need any ordering have two keys, which a pass without branches settles.
    let mut carried = (keys[0], sources[0]);
    for next in 1..keys.len() {
        let met = (keys[next], sources[next]);
        let swaps = carried.0 > met.0;
        (keys[next - 1], sources[next - 1]) =
            (select_unpredictable(swaps, met.0, carried.0), select_unpredictable(swaps, met.1, carried.1));
        carried = (select_unpredictable(swaps, carried.0, met.0), select_unpredictable(swaps, carried.1, met.1));
    }
    (keys[keys.len() - 1], sources[keys.len() - 1]) = carried;
    for unsorted in 1..keys.len() {
        let mut place = unsorted;
        while place > 0 && keys[place - 1] > keys[place] {
            keys.swap(place - 1, place);
            sources.swap(place - 1, place);
            place -= 1;
        }
    }
    true
}

vectorized! {
    fn partitions_of(keys: &[Key], boundaries: Boundaries) -> Vec<u16> {
        let mut partitions = vec![0; keys.len()];
        for (partition, &key) in partitions.iter_mut().zip(keys) {
            *partition = boundaries.partition_of(key) as u16;
        }
        partitions
    }
}

/// One parallel counting pass from `source` to `target`. Returns the size of each partition.
fn scatter(source: &[Entry], target: &mut [Entry], workers: &Workers) -> Result<Vec<usize>> {
    let mut sample: Vec<Key> = source.iter().step_by(source.len() / 509 + 1).map(|entry| entry.key).collect();
    sample.sort_unstable();
    let mut range = central_range(sample.len(), |index| sample[index]);
    if range.min == range.max {
        range = KeyRange::of(source.iter().map(|entry| entry.key));
    }
    let boundaries = Boundaries::new(range, (source.len() / 512).clamp(32, MAX_FAN_OUT));

    let parts = || source.chunks(8 * JOB_ROWS.min(source.len() / 64 + 1));
    let counts = workers.map(parts(), |part| {
        let mut counts = vec![0; boundaries.partitions()];
        part.iter().for_each(|entry| counts[boundaries.partition_of(entry.key)] += 1);
        counts
    })?;

    let counts: Vec<&[usize]> = counts.iter().map(Vec::as_slice).collect();
    workers.map(parts().zip(cursors(target, &counts)), |(part, mut cursors)| {
        for entry in part {
            if let Some(slot) = cursors[boundaries.partition_of(entry.key)].next() {
                *slot = *entry;
            }
        }
    })?;
    Ok((0..boundaries.partitions()).map(|partition| counts.iter().map(|part| part[partition]).sum()).collect())
}

/// For each job, its own stretch of each partition to write to. `counts` has each job's rows per partition.
pub fn cursors<'a, T>(target: &'a mut [T], counts: &[&[usize]]) -> Vec<Vec<std::slice::IterMut<'a, T>>> {
    let partitions = counts.first().map_or(0, |job| job.len());
    let mut cursors: Vec<_> = counts.iter().map(|_| Vec::with_capacity(partitions)).collect();
    let lengths = (0..partitions).flat_map(|partition| counts.iter().map(move |job| job[partition]));
    for (stretch, job) in split(target, lengths).zip((0..counts.len()).cycle()) {
        cursors[job].push(stretch.iter_mut());
    }
    cursors
}

/// Sorts the entries of `source` into `target`, leaving `source` undefined.
fn sort_into(source: &mut [Entry], target: &mut [Entry], counts: &mut Vec<u32>, workers: &Workers) -> Result<()> {
    if source.len() > CACHED {
        target.copy_from_slice(source);
        return sort(target, workers);
    }
    cut_until_small(source, target, counts);
    // Each entry is now within a small partition of its place.
    for unsorted in 1..target.len() {
        let (entry, mut place) = (target[unsorted], unsorted);
        while place > 0 && target[place - 1].key > entry.key {
            target[place] = target[place - 1];
            place -= 1;
        }
        target[place] = entry;
    }
    Ok(())
}

/// `counts` is a stack of counters that the rounds share.
fn cut_until_small(source: &mut [Entry], target: &mut [Entry], counts: &mut Vec<u32>) {
    let range = KeyRange::of(source.iter().map(|entry| entry.key));
    if source.len() <= SMALL || range.min == range.max {
        return target.copy_from_slice(source);
    }
    let boundaries = Boundaries::new(range, 2 * source.len());
    let base = counts.len();
    counts.resize(base + boundaries.partitions(), 0);

    let cursors = &mut counts[base..];
    source.iter().for_each(|entry| cursors[boundaries.partition_of(entry.key)] += 1);
    let (mut start, mut largest) = (0, 0);
    for cursor in cursors.iter_mut() {
        largest = largest.max(*cursor);
        start += std::mem::replace(cursor, start);
    }
    for entry in source.iter() {
        let cursor = &mut cursors[boundaries.partition_of(entry.key)];
        target[*cursor as usize] = *entry;
        *cursor += 1;
    }

    if largest as usize > SMALL {
        let mut start = 0;
        for partition in 0..boundaries.partitions() {
            let end = counts[base + partition] as usize;
            if end - start > SMALL {
                source[start..end].copy_from_slice(&target[start..end]);
                cut_until_small(&mut source[start..end], &mut target[start..end], counts);
            }
            start = end;
        }
    }
    counts.truncate(base);
}

/// Consecutive parts of `items` with the given lengths.
pub fn split<T>(mut items: &mut [T], lengths: impl Iterator<Item = usize>) -> impl Iterator<Item = &mut [T]> {
    lengths.map(move |length| {
        let (part, rest) = std::mem::take(&mut items).split_at_mut(length);
        items = rest;
        part
    })
}

/// Bundles small pieces of work until each bundle has a `worthwhile` number of rows.
pub fn into_jobs<T>(pieces: Vec<T>, rows: impl Fn(&T) -> usize, worthwhile: usize) -> Vec<Vec<T>> {
    let (mut jobs, mut job, mut job_rows) = (Vec::new(), Vec::new(), 0);
    for piece in pieces {
        job_rows += rows(&piece);
        job.push(piece);
        if job_rows >= worthwhile {
            jobs.push(std::mem::take(&mut job));
            job_rows = 0;
        }
    }
    jobs.extend(Some(job).filter(|job| !job.is_empty()));
    jobs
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
            for len in [0, 1, SMALL + 1, 5_000, 9 * CACHED] {
                let keys: Vec<Key> = (0..len).map(|_| key(&mut rng)).collect();
                let workers = Workers::new(3);
                let mut sorted = entries(&[(0..len as u32).collect()], |_, row| keys[row], &workers).unwrap();
                sort(&mut sorted, &workers).unwrap();

                assert!(sorted.is_sorted_by_key(|entry| entry.key));
                let mut seen = vec![false; len];
                for entry in sorted {
                    assert_eq!(entry.key, keys[entry.row as usize]);
                    assert!(!std::mem::replace(&mut seen[entry.row as usize], true));
                }
            }
        }
    }
}
