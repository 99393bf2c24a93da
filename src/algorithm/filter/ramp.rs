//! An inequality whose points only fall or only rise in index order, so that it just moves an end of each range.
//!
//! Ranges that never nest are like that: their high ends are in the order of their low ends.

use std::ops::Range;

use super::effort::Effort;
use crate::algorithm::cut::sort::sort_segments;
use crate::algorithm::keys::inequality::Inequality;
use crate::algorithm::parallel::simd::{LANES, lanes_where, vectorized};
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::{Key, Result};

/// So many rows at the end of a range are compared first, and most lookups need no more.
const GLANCE: usize = 4;

#[derive(Debug)]
pub struct Ramp {
    pub inequality: Inequality,
    points: Vec<Key>,
    falls: bool,
}

impl Ramp {
    /// Gives the points back if they do not go one way in all groups.
    pub fn new(inequality: Inequality, points: Vec<Key>, group_starts: &[u32]) -> std::result::Result<Self, Vec<Key>> {
        let groups = || group_starts.windows(2).map(|ends| &points[ends[0] as usize..ends[1] as usize]);
        let falls = groups().all(|points| points.is_sorted_by(|a, b| a >= b));
        if falls || groups().all(<[Key]>::is_sorted) { Ok(Self { inequality, points, falls }) } else { Err(points) }
    }

    /// Leaves each range the rows whose point is at most its cap.
    pub fn narrow(&self, ranges: &mut [Range<u32>], caps: &[Key], effort: &mut Effort) {
        effort.compared_pairs += ranges.iter().map(|rows| rows.len().min(GLANCE) as u64).sum::<u64>();
        if self.falls {
            return raise_starts(&self.points, ranges, caps);
        }
        for (rows, &cap) in ranges.iter_mut().zip(caps) {
            let points = &self.points[rows.start as usize..rows.end as usize];
            rows.end = rows.start + points.partition_point(|&point| point <= cap) as u32;
        }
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
    fn raise_starts(points: &[Key], ranges: &mut [Range<u32>], caps: &[Key]) {
        for (rows, &cap) in ranges.iter_mut().zip(caps) {
            let before = &points[..rows.end as usize];
            let few = matching_at_end::<GLANCE>(before, cap).filter(|&count| count < GLANCE);
            let count = few.or_else(|| matching_at_end::<LANES>(before, cap).filter(|&count| count < LANES));
            let count = count.unwrap_or_else(|| gallop(&before[rows.start as usize..], cap));
            rows.start = rows.start.max(rows.end - count as u32);
        }
    }
}

/// How many of the last `N` points match, counted from the end up to the first that does not.
#[inline(always)]
fn matching_at_end<const N: usize>(points: &[Key], cap: Key) -> Option<usize> {
    points
        .last_chunk::<N>()
        .map(|last| (lanes_where(last, |point| point <= cap) << (LANES - N)).leading_ones() as usize)
}

/// The number of falling `points` that match, in time for its logarithm.
fn gallop(points: &[Key], cap: Key) -> usize {
    let mut rows = 2 * LANES;
    while rows < points.len() && points[points.len() - rows] <= cap {
        rows *= 4;
    }
    let last = &points[points.len().saturating_sub(rows)..];
    last.len() - last.partition_point(|&point| point > cap)
}
