//! Prefap exactly as its paper describes it, and the four algorithms that the paper compares it with.
//!
//! `operators::join::strategies` runs these when `prefap.strategy` names one; the default strategy does not use this
//! file. All are partition-based theta joins on one inequality. They differ only in how they divide each side into
//! buckets (the paper's *partitions*) and in which pairs of buckets they drop. Every pair of rows in the remaining
//! pairs of buckets is then compared. For Prefap on `r > s`, with `p = 2` and `w = 12`:
//!
//! ```text
//! input            r = 1 3 5 7 11 12        s = 4 5 6 9 12 13
//! 1. pre-filter    r = 5 7 11 12            s = 4 5 6 9
//! 2. boundaries    5, 8.5, 12               4, 6.5, 9            each side uses all that lie inside its range
//!    buckets       {5} {7} {11 12}          {4} {5 6} {9}
//! 3. split again   no bucket is larger than w / 3
//! 4. filter        {5} x {4},  {7} x {4} {5 6},  {11 12} x {4} {5 6} {9}        12 of 36 pairs remain
//! ```

use std::ops::Range;

use super::keys::batch::BatchKeys;
use super::keys::inequality::Inequality;
use super::keys::range::KeyRange;
use super::parallel::threads::Threads;
use super::prefilter::{BoundingBox, Selection};
use super::sort::radix_sort::{equal_key_ranges, sort, sort_segments};
use super::sort::sample::pseudo_random_below;
use super::{Key, Result};

/// A published theta-join algorithm.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Algorithm {
    /// Wu et al. 2022. `amalgamate` splits each side on the boundaries of both sides. With neither that nor `prefilter`
    /// it is FastThetaJoin, of Hu et al. 2020.
    Prefap { prefilter: bool, amalgamate: bool },
    /// Liu et al. 2017.
    CrossFilter,
    /// Okcan and Riedewald 2011.
    OneBucketTheta,
    /// DeWitt et al. 1992.
    RangeBased,
}

/// An algorithm and its parameters, under the paper's names.
#[derive(Debug, Clone, Copy)]
pub struct Parameters {
    pub algorithm: Algorithm,
    /// The number of buckets that each side's range is divided into.
    pub p: usize,
    /// The paper's window size, which sets the average bucket size. It defaults to a side's rows after the pre-filter.
    pub w: Option<usize>,
}

/// One side of the join.
#[derive(Debug, Clone, Copy)]
pub struct Input<'a> {
    /// The keys, which have a single column.
    pub keys: &'a BatchKeys,
    /// The keys as numbers, since equal widths in keys are not equal widths in floats.
    pub values: &'a [f64],
}

/// One bucket of a side, with the min and max of its keys.
#[derive(Debug, Clone)]
pub struct Bucket {
    /// Its positions in `PartitionedSide::rows`.
    pub rows: Range<usize>,
    range: KeyRange,
}

/// The rows of one side in bucket order, and its buckets that are not empty.
#[derive(Debug)]
pub struct PartitionedSide {
    pub rows: Vec<u32>,
    pub buckets: Vec<Bucket>,
}

impl Parameters {
    /// Divides both inputs into buckets. The indexed side comes first, in `inputs` and in the result.
    pub fn partition(
        &self,
        inequality: Inequality,
        inputs: [Input; 2],
        threads: &Threads,
    ) -> Result<[PartitionedSide; 2]> {
        let bounding_boxes = inputs.map(|input| BoundingBox::of(input.keys));
        let matching_boxes = [
            bounding_boxes[1].matching_box(&[inequality.mirrored()], 1),
            bounding_boxes[0].matching_box(&[inequality], 1),
        ];
        let rows = [0, 1].map(|side| match self.algorithm {
            Algorithm::Prefap { prefilter: true, .. } => {
                Selection::within(inputs[side].keys, &matching_boxes[side]).rows()
            }
            _ => Selection::within(inputs[side].keys, &BoundingBox::full(1)).rows(),
        });
        let value_ranges =
            [0, 1].map(|side| ValueRange::of(rows[side].iter().map(|&row| inputs[side].values[row as usize])));

        let cut_side = |side: usize| {
            let Input { keys, values } = inputs[side];
            let key_of = |row: u32| keys.columns[0][row as usize];
            let mut rows = rows[side].clone();
            let ranges = match self.algorithm {
                Algorithm::RangeBased | Algorithm::OneBucketTheta => self.cut_by_rank(&mut rows, key_of, threads)?,
                Algorithm::Prefap { amalgamate: true, .. } => {
                    self.cut_by_width(&mut rows, values, &[value_ranges[side], value_ranges[1 - side]], threads)?
                }
                _ => self.cut_by_width(&mut rows, values, &[value_ranges[side]], threads)?,
            };
            let describe = |positions: Range<usize>| Bucket {
                range: KeyRange::of(rows[positions.clone()].iter().copied().map(key_of)),
                rows: positions,
            };
            let mut buckets: Vec<_> = ranges.into_iter().filter(|rows| !rows.is_empty()).map(describe).collect();
            if self.algorithm == Algorithm::CrossFilter {
                buckets.retain(|bucket| matching_boxes[side].intersects(&BoundingBox(vec![bucket.range])));
            }
            Ok::<_, arrow::error::ArrowError>(PartitionedSide { rows, buckets })
        };
        Ok([cut_side(0)?, cut_side(1)?])
    }

    /// The pairs of buckets that survive the filter and are assigned to `worker`, one of `workers`.
    pub fn bucket_pairs_of<'a>(
        &self,
        inequality: Inequality,
        [indexed, probing]: [&'a [Bucket]; 2],
        (worker, workers): (usize, usize),
    ) -> impl Iterator<Item = (&'a Bucket, &'a Bucket)> + use<'a> {
        let algorithm = self.algorithm;
        let pairs = indexed.iter().flat_map(move |indexed| probing.iter().map(move |probing| (indexed, probing)));
        let survivors = pairs.filter(move |(indexed, probing)| match algorithm {
            Algorithm::Prefap { .. } => inequality.can_hold(indexed.range, probing.range),
            _ => true,
        });
        let owner = move |turn: usize| match algorithm {
            Algorithm::OneBucketTheta => pseudo_random_below(turn, workers),
            _ => turn % workers,
        };
        survivors.enumerate().filter(move |&(turn, _)| owner(turn) == worker).map(|(_, pair)| pair)
    }

    /// Sorts `rows`, and divides them into `p` buckets of equal size. The boundaries of `RangeBased` are values, so
    /// there equal keys stay together.
    fn cut_by_rank(
        &self,
        rows: &mut [u32],
        key_of: impl Fn(u32) -> Key,
        threads: &Threads,
    ) -> Result<Vec<Range<usize>>> {
        let mut keys: Vec<Key> = rows.iter().copied().map(key_of).collect();
        sort(&mut keys, rows, threads)?;
        let start = |bucket: usize| {
            let rank = bucket * keys.len() / self.p;
            match keys.get(rank).filter(|_| self.algorithm == Algorithm::RangeBased) {
                Some(boundary) => keys.partition_point(|key| key < boundary),
                None => rank,
            }
        };
        Ok((0..self.p).map(|bucket| start(bucket)..start(bucket + 1)).collect())
    }

    /// Steps 2 and 3 of the paper: divides `rows` on the equal-width boundaries of all `value_ranges`, and then splits
    /// each bucket that is larger than the average. The first of `value_ranges` is this side's own.
    fn cut_by_width(
        &self,
        rows: &mut [u32],
        values: &[f64],
        value_ranges: &[ValueRange],
        threads: &Threads,
    ) -> Result<Vec<Range<usize>>> {
        let value_of = |row: u32| values[row as usize];
        let mut keys = vec![0; rows.len()];
        let mut regroup = |rows: &mut [u32], positions: Range<usize>, bucket_of: &(dyn Fn(f64) -> usize + Sync)| {
            sort_segments(
                &mut keys,
                rows,
                std::slice::from_ref(&positions),
                |row| bucket_of(value_of(row)) as Key,
                threads,
            )
            .map(|()| equal_key_ranges(&keys, positions).collect::<Vec<_>>())
        };

        let boundaries = value_ranges.iter().flat_map(|range| range.boundaries(self.p));
        let mut boundaries: Vec<f64> =
            boundaries.filter(|&at| value_ranges[0].min < at && at < value_ranges[0].max).collect();
        boundaries.sort_by(f64::total_cmp);
        let ranges = regroup(rows, 0..rows.len(), &|value| boundaries.partition_point(|&at| at <= value))?;
        if self.algorithm == Algorithm::CrossFilter {
            return Ok(ranges);
        }

        let average = self.w.unwrap_or(rows.len()) as f64 / ranges.len() as f64;
        let mut refined = Vec::new();
        for positions in ranges {
            let parts = (positions.len() as f64 / average).ceil();
            let range = ValueRange::of(rows[positions.clone()].iter().copied().map(value_of));
            let width = ((range.max - range.min) / parts).ceil();
            if parts > 1.0 && width > 0.0 {
                refined.extend(regroup(rows, positions, &|value| {
                    ((value - range.min) / width).min(parts - 1.0) as usize
                })?);
            } else {
                refined.push(positions);
            }
        }
        Ok(refined)
    }
}

/// The least and the greatest finite value. Infinities and NaN land in an outer bucket, which is safe because the
/// filter goes by each bucket's exact keys.
#[derive(Debug, Clone, Copy)]
struct ValueRange {
    min: f64,
    max: f64,
}

impl ValueRange {
    fn of(values: impl Iterator<Item = f64>) -> Self {
        let empty = Self { min: f64::INFINITY, max: f64::NEG_INFINITY };
        let widen = |range: Self, value: f64| Self { min: range.min.min(value), max: range.max.max(value) };
        values.filter(|value| value.is_finite()).fold(empty, widen)
    }

    /// The boundaries that divide the range into `buckets` equal widths, both ends included.
    fn boundaries(self, buckets: usize) -> impl Iterator<Item = f64> {
        let width = (self.max - self.min) / buckets as f64;
        (0..buckets).map(move |index| self.min + index as f64 * width).chain([self.max])
    }
}
