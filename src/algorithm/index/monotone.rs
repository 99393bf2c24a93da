//! Handles an inequality whose sort keys only fall or only rise in index order.
//!
//! Its matches are a suffix or a prefix of any range of rows, so it needs no tree: a binary or galloping search moves
//! one end of each probe's range. Intervals that never nest are the usual case, as their high ends are in the order of
//! their low ends.
//!
//! ```text
//! position      0   1   2   3
//! lo            0   2   5   8       lo <= 5, the primary inequality, leaves 0..3
//! hi            4   6   9  12       hi >= 5 raises the start, and leaves 1..3
//! sort key     -5  -7 -10 -13       the bitwise NOT of hi, which falls
//! ```

use std::hint::select_unpredictable;
use std::ops::Range;

use super::merge::OrderedUpperBounds;
use super::probe_stats::ProbeStats;
use crate::algorithm::keys::inequality::Inequality;
use crate::algorithm::parallel::simd::{
    AHEAD, LANES, LINE_BYTES, between_ends, lanes_where, prefetch, vectorized, warm,
};
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::sort::radix_sort::sort_segments;
use crate::algorithm::{Key, Result};

/// The compared pairs that one lookup counts as in the statistics. Most compare a few rows at the end of their range.
const COMPARED_ROWS: usize = 4;
/// The number of probes whose matches are counted to choose a kernel for the rest.
const TRIAL_PROBES: usize = 8;

/// An inequality with its sort keys in index order, which go the same way in every equality group.
#[derive(Debug)]
pub struct MonotoneInequality {
    pub inequality: Inequality,
    sort_keys: Vec<Key>,
    /// Whether the sort keys fall. Otherwise they rise.
    falls: bool,
    has_groups: bool,
}

impl MonotoneInequality {
    /// Returns `sort_keys` as the error if they neither fall in all groups nor rise in all.
    pub fn new(
        inequality: Inequality,
        sort_keys: Vec<Key>,
        group_starts: &[u32],
    ) -> std::result::Result<Self, Vec<Key>> {
        let falls = all_fall(&sort_keys, group_starts);
        match falls || all_rise(&sort_keys, group_starts) {
            true => Ok(Self { inequality, sort_keys, falls, has_groups: group_starts.len() > 2 }),
            false => Err(sort_keys),
        }
    }

    /// Narrows each probe's range to the rows whose sort key is at most its upper bound.
    pub fn narrow(&self, ranges: &mut [Range<u32>], upper_bounds: &[Key], stats: &mut ProbeStats) {
        stats.compared_pairs += ranges.iter().map(|rows| rows.len().min(COMPARED_ROWS) as u64).sum::<u64>();
        if let Some(starts) = self.merged_starts(ranges, upper_bounds) {
            return ranges
                .iter_mut()
                .zip(starts)
                .for_each(|(rows, start)| rows.start = start.max(rows.start).min(rows.end));
        }
        if self.falls {
            return raise_starts(&self.sort_keys, ranges, upper_bounds);
        }
        for (rows, &upper_bound) in ranges.iter_mut().zip(upper_bounds) {
            let sort_keys = &self.sort_keys[rows.start as usize..rows.end as usize];
            rows.end = rows.start + sort_keys.partition_point(|&sort_key| sort_key <= upper_bound) as u32;
        }
    }

    /// The first row that matches each upper bound, if the bounds are in order and a merge pays.
    fn merged_starts(&self, ranges: &[Range<u32>], upper_bounds: &[Key]) -> Option<Vec<u32>> {
        let upper_bounds = (self.falls && !self.has_groups).then(|| OrderedUpperBounds::new(upper_bounds))??;
        let sort_keys = &self.sort_keys[..ranges.iter().map(|rows| rows.end).max()? as usize];
        upper_bounds.merge(
            sort_keys,
            |sort_key, upper_bound| sort_key > upper_bound,
            |upper_bound| sort_keys.len() - gallop(sort_keys, upper_bound),
        )
    }

    pub fn memory_size(&self) -> usize {
        size_of_val(&self.sort_keys[..])
    }
}

/// Whether `sort_keys` never fall within an equality group.
pub fn all_rise(sort_keys: &[Key], group_starts: &[u32]) -> bool {
    group_starts.windows(2).all(|ends| sort_keys[ends[0] as usize..ends[1] as usize].is_sorted())
}

/// Whether `sort_keys` never rise within an equality group.
pub fn all_fall(sort_keys: &[Key], group_starts: &[u32]) -> bool {
    group_starts.windows(2).all(|ends| sort_keys[ends[0] as usize..ends[1] as usize].is_sorted_by(|a, b| a >= b))
}

/// Tries to make `sort_keys` fall by reordering only rows whose primary `keys` are equal.
///
/// Intervals with equal low ends come in any order of their high ends, which would hide that they never nest. Returns
/// the earlier position of each row, or `None` if `sort_keys` are monotone already or rise between different `keys`.
pub fn sort_ties_to_fall(
    keys: &[Key],
    sort_keys: &mut [Key],
    group_starts: &[u32],
    threads: &Threads,
) -> Result<Option<Vec<u32>>> {
    let mut ties: Vec<Range<usize>> = Vec::new();
    for ends in group_starts.windows(2) {
        let (start, end) = (ends[0] as usize, ends[1] as usize);
        for row in (start + 1..end).filter(|&row| sort_keys[row - 1] < sort_keys[row]) {
            if keys[row - 1] != keys[row] {
                return Ok(None);
            }
            if ties.last().is_none_or(|tie| tie.end <= row) {
                let is_equal = |key: &&Key| **key == keys[row];
                let before = keys[start..row].iter().rev().take_while(is_equal).count();
                ties.push(row - before..row + keys[row..end].iter().take_while(is_equal).count());
            }
        }
    }
    if ties.is_empty() || all_rise(sort_keys, group_starts) {
        return Ok(None);
    }
    let (mut sorted, mut rows) = (vec![0; sort_keys.len()], Vec::from_iter(0..sort_keys.len() as u32));
    // Sorting by the bitwise NOT puts the sort keys in falling order, and a second NOT restores them.
    sort_segments(&mut sorted, &mut rows, &ties, |row| !sort_keys[row as usize], threads)?;
    ties.into_iter().flatten().for_each(|row| sort_keys[row] = !sorted[row]);
    Ok(Some(rows))
}

vectorized! {
    // Narrows ranges over falling keys. The first few probes show how many rows at the end of a range tend to match,
    // which picks a branch-free search over about that many rows.
    fn raise_starts(sort_keys: &[Key], ranges: &mut [Range<u32>], upper_bounds: &[Key]) {
        let count = |(rows, &upper_bound): (&Range<u32>, &Key)| gallop(&sort_keys[rows.start as usize..rows.end as usize], upper_bound);
        match ranges.iter().zip(upper_bounds).take(TRIAL_PROBES).map(count).max().unwrap_or(0) {
            // The arms differ only in speed, since `raise_each` finds any matches that its kernel does not reach.
            0..=1 => raise_each(sort_keys, ranges, upper_bounds, 2, bisect::<2>),
            2..=17 => raise_each(sort_keys, ranges, upper_bounds, LANES, compare_lanes),
            18..=24 => raise_each(sort_keys, ranges, upper_bounds, LANES, bisect::<32>),
            _ => raise_each(sort_keys, ranges, upper_bounds, LANES, bisect::<256>),
        }
    }
}

/// Moves the start of each range to its first match. `first_match` looks only near the end of a range, whose last
/// `fetched` rows are prefetched. If the matches go back further, a galloping search finds the rest.
#[inline(always)]
fn raise_each(
    sort_keys: &[Key],
    ranges: &mut [Range<u32>],
    upper_bounds: &[Key],
    fetched: usize,
    first_match: impl Fn(&[Key], Range<usize>, Key) -> usize,
) {
    if sort_keys.is_empty() {
        return;
    }
    let is_warm = warm(&sort_keys[between_ends(ranges)], ranges.len());
    for (probe, &upper_bound) in (0..ranges.len()).zip(upper_bounds) {
        if let Some(later) = ranges.get(probe + AHEAD).filter(|_| !is_warm) {
            for back in (0..=fetched).step_by(LINE_BYTES / size_of::<Key>()) {
                prefetch(sort_keys, (later.end as usize).wrapping_sub(back.max(1)));
            }
        }
        let start = ranges[probe].start as usize;
        let mut first = first_match(sort_keys, start..ranges[probe].end as usize, upper_bound);
        if first > start && sort_keys[first - 1] <= upper_bound {
            first -= gallop(&sort_keys[start..first], upper_bound);
        }
        ranges[probe].start = first as u32;
    }
}

/// A branch-free binary search for the first match among the last `ROWS - 1` of `rows`. `ROWS` is a power of two.
#[inline(always)]
fn bisect<const ROWS: usize>(sort_keys: &[Key], rows: Range<usize>, upper_bound: Key) -> usize {
    let mut first = rows.end;
    for bit in (0..ROWS.ilog2()).rev() {
        let earlier = first.saturating_sub(1 << bit).max(rows.start);
        first = select_unpredictable(sort_keys[earlier.min(sort_keys.len() - 1)] <= upper_bound, earlier, first);
    }
    first
}

/// The first match among the last `LANES` of `rows`, by one vector comparison. Returns the end of `rows` if fewer than
/// `LANES` keys lie before it.
#[inline(always)]
fn compare_lanes(sort_keys: &[Key], rows: Range<usize>, upper_bound: Key) -> usize {
    let Some(lanes) = sort_keys[..rows.end].last_chunk::<LANES>() else { return rows.end };
    rows.start.max(rows.end - lanes_where(lanes, |sort_key| sort_key > upper_bound).leading_zeros() as usize)
}

/// Counts the matches at the end of falling `sort_keys` by galloping search, in time logarithmic in their number.
fn gallop(sort_keys: &[Key], upper_bound: Key) -> usize {
    let mut rows = 2;
    while rows < sort_keys.len() && sort_keys[sort_keys.len() - rows] <= upper_bound {
        rows *= 4;
    }
    let last = &sort_keys[sort_keys.len().saturating_sub(rows)..];
    last.len() - last.partition_point(|&sort_key| sort_key > upper_bound)
}
