//! Orders rows as a k-d tree does: it halves them along their widest axis, again and again.
//!
//! Each axis has a [`Scale`], which says how wide a range of its keys is beside what one probe searches. So a column
//! that hardly matters is hardly divided, whatever its unit. A part is sorted only when its widest axis changes:
//!
//! ```text
//! rows    extent of x, y    step
//! 1024    40 × 10           sorted by x; halve
//!  512    20 × 10           halve
//!  256    10 × 10           halve
//!  128     5 × 10           sort by y; halve
//! ```

use std::ops::Range;

use crate::algorithm::parallel::jobs::{JOB_ROWS, into_jobs, split};
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::sort::radix_sort::sort;
use crate::algorithm::{Key, Result};

/// A part's extent is estimated from this many rows.
const SAMPLE_ROWS: usize = 8;
const SAMPLE_LEAVES: usize = 64;
/// Another axis must be this many times as wide to be worth a sort. The shape of a part with many leaves matters less.
const MIN_GAIN: f64 = 1.25;
const MIN_GAIN_OF_LARGE_PART: f64 = 4.0;
const LARGE_PART_LEAVES: usize = 16;

/// How the keys of an axis map to lengths, in which the region that a probe searches is about 1 wide.
#[derive(Debug, Clone)]
pub enum Scale {
    /// For the keys of [`Scale::key_of`]. The length is `weight` times the difference of the numbers.
    Linear { typical: f64, weight: f64 },
    /// For any keys. The length is `weight` times the share of the sorted `sample` that lies between them.
    Quantiles { sample: Vec<Key>, weight: f64 },
}

impl Scale {
    /// Stands for a NULL, a NaN or an infinity, which are infinitely far from all numbers.
    pub const NO_NUMBER: Key = Key::MAX;

    /// With this as the `typical` magnitude, a smaller whole number is its own key.
    pub const WHOLE_NUMBERS: f64 = (1u64 << 52) as f64;

    /// A key that sorts like `number`, and grows linearly up to a `typical` magnitude, which suits a radix sort.
    #[inline(always)]
    pub fn key_of(number: f64, typical: f64) -> Key {
        let key = ((number.abs() + typical).to_bits() - typical.to_bits()) as Key;
        if number < 0.0 { -key } else { key }
    }

    /// The inverse of [`Self::key_of`], apart from rounding.
    #[inline(always)]
    fn number_of(key: Key, typical: f64) -> f64 {
        (f64::from_bits(key.unsigned_abs() + typical.to_bits()) - typical).copysign(key as f64)
    }

    pub fn extent(&self, keys: impl Iterator<Item = Key>) -> f64 {
        let (min, max) = keys.fold((Key::MAX, Key::MIN), |(min, max), key| (min.min(key), max.max(key)));
        match self {
            _ if min >= max => 0.0,
            Self::Linear { .. } if max == Self::NO_NUMBER => f64::INFINITY,
            Self::Linear { typical, weight } => {
                (Self::number_of(max, *typical) - Self::number_of(min, *typical)) * weight
            }
            Self::Quantiles { sample, weight } => {
                let position = |key: Key| {
                    let next = sample.partition_point(|&other| other < key);
                    let between = next.checked_sub(1).zip(sample.get(next)).map(|(last, &after)| (sample[last], after));
                    next as f64
                        + between
                            .map_or(1.0, |(before, after)| key.abs_diff(before) as f64 / after.abs_diff(before) as f64)
                };
                ((position(max) - position(min)) / sample.len() as f64).max(1e-9) * weight
            }
        }
    }
}

/// A column to divide the rows by.
pub struct ScaledKeys {
    pub keys: Vec<Key>,
    pub scale: Scale,
}

/// Some rows that are still to be divided, the axis to halve them along, and whether they are sorted by it.
struct Part<'a> {
    rows: &'a mut [u32],
    axis: usize,
    is_sorted: bool,
}

/// Orders the rows of each group, which are sorted by the first axis, down to parts of `leaf_rows`. Returns the earlier
/// position of each row, or `None` if none has moved.
pub fn cluster(
    axes: &[ScaledKeys],
    group_starts: &[u32],
    leaf_rows: usize,
    threads: &Threads,
) -> Result<Option<Vec<u32>>> {
    if axes.len() < 2 {
        return Ok(None);
    }
    let groups = group_starts.windows(2).map(|ends| ends[0] as usize..ends[1] as usize);
    let are_compact = Vec::from_iter(groups.clone().map(|rows| has_compact_leaves(axes, rows, leaf_rows)));
    if !are_compact.contains(&false) {
        return Ok(None);
    }
    let mut rows = Vec::from_iter(0..axes[0].keys.len() as u32);
    let groups = split(&mut rows, groups.map(|rows| rows.len())).zip(are_compact).filter(|(_, is_compact)| !is_compact);
    let mut parts = Vec::from_iter(groups.filter_map(|(rows, _)| next_part(axes, rows, 0, leaf_rows)));
    while !parts.is_empty() {
        let (jobs, serial) = (into_jobs(parts, |part| part.rows.len(), JOB_ROWS / 2), threads.serial());
        parts = threads.try_map(jobs, |job| divide(axes, job, leaf_rows, &serial))?.into_iter().flatten().collect();
    }
    Ok((!rows.is_sorted()).then_some(rows))
}

/// Whether a sample of leaves shows that sorting by the first axis has nearly sorted the `rows` by the others too, as with
/// the starts and ends of short intervals.
fn has_compact_leaves(axes: &[ScaledKeys], rows: Range<usize>, leaf_rows: usize) -> bool {
    let extents = |axis: &ScaledKeys| {
        let leaves = axis.keys[rows.clone()].chunks(leaf_rows).step_by((rows.len() / leaf_rows / SAMPLE_LEAVES).max(1));
        Vec::from_iter(leaves.map(|leaf| axis.scale.extent(leaf.iter().copied())))
    };
    // The widest leaves are capped, since one with an outlier or a NULL would outweigh all others.
    let mut first = extents(&axes[0]);
    first.sort_by(f64::total_cmp);
    let cap = first.get(first.len().saturating_sub(1) * 7 / 8).copied().unwrap_or(0.0);
    let first: f64 = first.iter().map(|extent| extent.min(cap)).sum();
    first > 0.0 && axes[1..].iter().all(|axis| extents(axis).iter().sum::<f64>() <= MIN_GAIN * first)
}

/// Divides the `open` parts, but returns the large halves, for other threads to share.
fn divide<'a>(
    axes: &[ScaledKeys],
    mut open: Vec<Part<'a>>,
    leaf_rows: usize,
    threads: &Threads,
) -> Result<Vec<Part<'a>>> {
    let (mut large, mut keys) = (Vec::new(), Vec::new());
    while let Some(Part { rows, axis, is_sorted }) = open.pop() {
        if !is_sorted {
            keys.clear();
            keys.extend(rows.iter().map(|&row| axes[axis].keys[row as usize]));
            sort(&mut keys, rows, threads)?;
        }
        // The first half has a power of two of rows, so that the cuts fall between the tree's nodes.
        let (first, second) = rows.split_at_mut(rows.len().next_power_of_two() / 2);
        for half in [second, first].into_iter().filter_map(|rows| next_part(axes, rows, axis, leaf_rows)) {
            if half.rows.len() >= JOB_ROWS { large.push(half) } else { open.push(half) }
        }
    }
    Ok(large)
}

/// Chooses the axis for `rows`, which are `sorted_by` one. `None` if they are a leaf.
fn next_part<'a>(axes: &[ScaledKeys], rows: &'a mut [u32], sorted_by: usize, leaf_rows: usize) -> Option<Part<'a>> {
    if rows.len() <= leaf_rows {
        return None;
    }
    let sample: [_; SAMPLE_ROWS] =
        std::array::from_fn(|draw| rows[draw * (rows.len() - 1) / (SAMPLE_ROWS - 1)] as usize);
    let extent = |axis: usize| axes[axis].scale.extent(sample.iter().map(|&row| axes[axis].keys[row]));
    let others = (0..axes.len()).filter(|&axis| axis != sorted_by).map(|axis| (axis, extent(axis)));
    let min_gain = if rows.len() > LARGE_PART_LEAVES * leaf_rows { MIN_GAIN_OF_LARGE_PART } else { MIN_GAIN };
    let (axis, _) = others
        .fold((sorted_by, min_gain * extent(sorted_by)), |widest, next| if next.1 > widest.1 { next } else { widest });
    Some(Part { rows, axis, is_sorted: axis == sorted_by })
}
