//! An inequality whose points only fall or only rise in index order, so that it just moves an end of each range.
//!
//! Ranges that never nest are like that: their high ends are in the order of their low ends.

use std::hint::select_unpredictable;
use std::ops::Range;

use super::effort::Effort;
use super::merge::OrderedCaps;
use crate::algorithm::cut::sort::sort_segments;
use crate::algorithm::keys::inequality::Inequality;
use crate::algorithm::parallel::simd::{
    AHEAD, LANES, LINE_BYTES, between_ends, lanes_where, prefetch, vectorized, warm,
};
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::{Key, Result};

/// What a lookup counts as: most compare a few rows at the end of their range.
const COMPARED_ROWS: usize = 4;
const TRIAL_PROBES: usize = 8;

#[derive(Debug)]
pub struct Ramp {
    pub inequality: Inequality,
    points: Vec<Key>,
    falls: bool,
    has_groups: bool,
}

impl Ramp {
    /// Gives the points back if they do not go one way in all groups.
    pub fn new(inequality: Inequality, points: Vec<Key>, group_starts: &[u32]) -> std::result::Result<Self, Vec<Key>> {
        let groups = || group_starts.windows(2).map(|ends| &points[ends[0] as usize..ends[1] as usize]);
        let falls = groups().all(|points| points.is_sorted_by(|a, b| a >= b));
        match falls || groups().all(<[Key]>::is_sorted) {
            true => Ok(Self { inequality, points, falls, has_groups: group_starts.len() > 2 }),
            false => Err(points),
        }
    }

    /// Leaves each range the rows whose point is at most its cap.
    pub fn narrow(&self, ranges: &mut [Range<u32>], caps: &[Key], effort: &mut Effort) {
        effort.compared_pairs += ranges.iter().map(|rows| rows.len().min(COMPARED_ROWS) as u64).sum::<u64>();
        if let Some(starts) = self.merged_starts(ranges, caps) {
            return ranges
                .iter_mut()
                .zip(starts)
                .for_each(|(rows, start)| rows.start = start.max(rows.start).min(rows.end));
        }
        if self.falls {
            return raise_starts(&self.points, ranges, caps);
        }
        for (rows, &cap) in ranges.iter_mut().zip(caps) {
            let points = &self.points[rows.start as usize..rows.end as usize];
            rows.end = rows.start + points.partition_point(|&point| point <= cap) as u32;
        }
    }

    /// The first row that matches each cap, if a merge finds them sooner.
    fn merged_starts(&self, ranges: &[Range<u32>], caps: &[Key]) -> Option<Vec<u32>> {
        let caps = (self.falls && !self.has_groups).then(|| OrderedCaps::new(caps))??;
        let points = &self.points[..ranges.iter().map(|rows| rows.end).max()? as usize];
        caps.merge(points, |point, cap| point > cap, |cap| points.len() - gallop(points, cap))
    }

    pub fn memory_size(&self) -> usize {
        size_of_val(&self.points[..])
    }
}

/// If only rows with equal `keys` keep `points` from falling, sorts those, and gives the row for each position.
pub fn order_of_a_ramp(
    keys: &[Key],
    points: &mut [Key],
    group_starts: &[u32],
    threads: &Threads,
) -> Result<Option<Vec<u32>>> {
    let mut ties: Vec<Range<usize>> = Vec::new();
    for ends in group_starts.windows(2) {
        let (start, end) = (ends[0] as usize, ends[1] as usize);
        for row in (start + 1..end).filter(|&row| points[row - 1] < points[row]) {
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
    let rises = || group_starts.windows(2).all(|ends| points[ends[0] as usize..ends[1] as usize].is_sorted());
    if ties.is_empty() || rises() {
        return Ok(None);
    }
    let (mut sorted, mut rows) = (vec![0; points.len()], Vec::from_iter(0..points.len() as u32));
    sort_segments(&mut sorted, &mut rows, &ties, |row| !points[row as usize], threads)?;
    ties.into_iter().flatten().for_each(|row| points[row] = !sorted[row]);
    Ok(Some(rows))
}

vectorized! {
    // A few probes show how many rows at the end of a range match. The others then search that many, without a branch.
    fn raise_starts(points: &[Key], ranges: &mut [Range<u32>], caps: &[Key]) {
        let count = |(rows, &cap): (&Range<u32>, &Key)| gallop(&points[rows.start as usize..rows.end as usize], cap);
        match ranges.iter().zip(caps).take(TRIAL_PROBES).map(count).max().unwrap_or(0) {
            0..=1 => raise_each(points, ranges, caps, 2, bisect::<2>),
            2..=17 => raise_each(points, ranges, caps, LANES, compare_lanes),
            18..=24 => raise_each(points, ranges, caps, LANES, bisect::<32>),
            _ => raise_each(points, ranges, caps, LANES, bisect::<256>),
        }
    }
}

/// `first_match` looks only near the end of a range, whose last `fetched` rows are fetched ahead for it.
#[inline(always)]
fn raise_each(
    points: &[Key],
    ranges: &mut [Range<u32>],
    caps: &[Key],
    fetched: usize,
    first_match: impl Fn(&[Key], Range<usize>, Key) -> usize,
) {
    if points.is_empty() {
        return;
    }
    let is_warm = warm(&points[between_ends(ranges)], ranges.len());
    for (probe, &cap) in (0..ranges.len()).zip(caps) {
        if let Some(later) = ranges.get(probe + AHEAD).filter(|_| !is_warm) {
            for back in (0..=fetched).step_by(LINE_BYTES / size_of::<Key>()) {
                prefetch(points, (later.end as usize).wrapping_sub(back.max(1)));
            }
        }
        let start = ranges[probe].start as usize;
        let mut first = first_match(points, start..ranges[probe].end as usize, cap);
        if first > start && points[first - 1] <= cap {
            first -= gallop(&points[start..first], cap);
        }
        ranges[probe].start = first as u32;
    }
}

/// The first match among fewer than `ROWS` last `rows`, which is a power of two.
#[inline(always)]
fn bisect<const ROWS: usize>(points: &[Key], rows: Range<usize>, cap: Key) -> usize {
    let mut first = rows.end;
    for bit in (0..ROWS.ilog2()).rev() {
        let earlier = first.saturating_sub(1 << bit).max(rows.start);
        first = select_unpredictable(points[earlier.min(points.len() - 1)] <= cap, earlier, first);
    }
    first
}

/// The first match among the last `LANES` of `rows`, or their end if there are not that many points.
#[inline(always)]
fn compare_lanes(points: &[Key], rows: Range<usize>, cap: Key) -> usize {
    let Some(lanes) = points[..rows.end].last_chunk::<LANES>() else { return rows.end };
    rows.start.max(rows.end - lanes_where(lanes, |point| point > cap).leading_zeros() as usize)
}

/// The number of falling `points` that match, in time for its logarithm.
fn gallop(points: &[Key], cap: Key) -> usize {
    let mut rows = 2;
    while rows < points.len() && points[points.len() - rows] <= cap {
        rows *= 4;
    }
    let last = &points[points.len().saturating_sub(rows)..];
    last.len() - last.partition_point(|&point| point > cap)
}
