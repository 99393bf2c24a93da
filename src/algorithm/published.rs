//! Prefap as its paper describes it, and the four algorithms that the paper compares it with.
//!
//! They differ only in how they cut each side and which partition pairs they drop. All
//! of them then compare every pair of rows in the partition pairs that remain.

use std::ops::Range;

use super::inequality::{Inequality, KeyRange};
use super::keys::KeyBlock;
use super::partition::{self, Entry};
use super::prefilter::{Extent, Selection};
use super::sample::scatter_over;
use super::workers::Workers;
use super::{Key, Result};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Algorithm {
    /// Wu et al. 2022. Without both steps it is `FastThetaJoin`.
    Prefap { prefilter: bool, amalgamate: bool },
    /// Hu et al. 2020.
    FastThetaJoin,
    /// Liu et al. 2017.
    CrossFilter,
    /// Okcan and Riedewald 2011.
    OneBucketTheta,
    /// DeWitt et al. 1992.
    RangeBased,
}

#[derive(Debug, Clone, Copy)]
pub struct Parameters {
    pub algorithm: Algorithm,
    /// The paper's `p`.
    pub partitions: usize,
    /// The paper's `w`; without it, a side's rows after the pre-filter.
    pub window_size: Option<usize>,
}

/// One side of the window.
#[derive(Debug, Clone, Copy)]
pub struct Input<'a> {
    /// With a single key column.
    pub keys: &'a KeyBlock,
    /// The keys as numbers, since equal widths in keys are not equal widths in floats.
    pub values: &'a [f64],
}

#[derive(Debug, Clone)]
pub struct Partition {
    pub rows: Range<usize>,
    range: KeyRange,
}

/// One side in partition order.
#[derive(Debug)]
pub struct Cut {
    pub entries: Vec<Entry>,
    pub partitions: Vec<Partition>,
}

impl Parameters {
    /// Cuts the indexed and the probing side.
    pub fn cut(&self, inequality: Inequality, inputs: [Input; 2], workers: &Workers) -> Result<[Cut; 2]> {
        let extents = inputs.map(|input| Extent::of(input.keys));
        let reaches = [extents[1].reach(&[inequality.mirrored()], 1), extents[0].reach(&[inequality], 1)];
        let rows = [0, 1].map(|side| match self.algorithm {
            Algorithm::Prefap { prefilter: true, .. } => Selection::within(inputs[side].keys, &reaches[side]).rows(),
            _ => Selection::within(inputs[side].keys, &Extent::full(1)).rows(),
        });
        let spans = [0, 1].map(|side| Span::of(rows[side].iter().map(|&row| inputs[side].values[row as usize])));

        let cut_side = |side: usize| {
            let Input { keys, values } = inputs[side];
            let key_of = |row: usize| keys.columns[0][row];
            let mut entries = partition::entries(std::slice::from_ref(&rows[side]), |_, row| key_of(row), workers)?;
            let ranges = match self.algorithm {
                Algorithm::RangeBased | Algorithm::OneBucketTheta => self.cut_by_rank(&mut entries, workers)?,
                Algorithm::Prefap { amalgamate: true, .. } => {
                    self.cut_by_width(&mut entries, values, &[spans[side], spans[1 - side]], workers)?
                }
                _ => self.cut_by_width(&mut entries, values, &[spans[side]], workers)?,
            };
            let describe = |rows: Range<usize>| {
                let range = KeyRange::of(entries[rows.clone()].iter().map(|entry| key_of(entry.row as usize)));
                Partition { rows, range }
            };
            let mut partitions: Vec<_> = ranges.into_iter().filter(|rows| !rows.is_empty()).map(describe).collect();
            if self.algorithm == Algorithm::CrossFilter {
                partitions.retain(|partition| reaches[side].meets(&Extent(vec![partition.range])));
            }
            Ok::<_, arrow::error::ArrowError>(Cut { entries, partitions })
        };
        Ok([cut_side(0)?, cut_side(1)?])
    }

    /// The partition pairs that survive the filter and go to `worker`, indexed side first.
    pub fn share<'a>(
        &self,
        inequality: Inequality,
        [indexed, probing]: [&'a [Partition]; 2],
        (worker, workers): (usize, usize),
    ) -> impl Iterator<Item = (&'a Partition, &'a Partition)> + use<'a> {
        let algorithm = self.algorithm;
        let pairs = indexed.iter().flat_map(move |indexed| probing.iter().map(move |probing| (indexed, probing)));
        let survivors = pairs.filter(move |(indexed, probing)| match algorithm {
            Algorithm::Prefap { .. } | Algorithm::FastThetaJoin => inequality.can_hold(indexed.range, probing.range),
            _ => true,
        });
        let owner = move |turn: usize| match algorithm {
            Algorithm::OneBucketTheta => scatter_over(turn, workers),
            _ => turn % workers,
        };
        survivors.enumerate().filter(move |&(turn, _)| owner(turn) == worker).map(|(_, pair)| pair)
    }

    /// Sorts, and cuts at `p` equal ranks. Range-based boundaries are values, so equal keys stay together.
    fn cut_by_rank(&self, entries: &mut [Entry], workers: &Workers) -> Result<Vec<Range<usize>>> {
        partition::sort(entries, workers)?;
        let start = |partition: usize| {
            let rank = partition * entries.len() / self.partitions;
            match entries.get(rank).filter(|_| self.algorithm == Algorithm::RangeBased) {
                Some(boundary) => entries.partition_point(|entry| entry.key < boundary.key),
                None => rank,
            }
        };
        Ok((0..self.partitions).map(|partition| start(partition)..start(partition + 1)).collect())
    }

    /// Steps 2 and 3. The first of `spans` is this side's own.
    fn cut_by_width(
        &self,
        entries: &mut [Entry],
        values: &[f64],
        spans: &[Span],
        workers: &Workers,
    ) -> Result<Vec<Range<usize>>> {
        let value_of = |entry: &Entry| values[entry.row as usize];
        let regroup = |entries: &mut [Entry], rows: Range<usize>, partition_of: &(dyn Fn(f64) -> usize + Sync)| {
            let key_of = |entry: &Entry| partition_of(value_of(entry)) as Key;
            partition::sort_segments(entries, std::slice::from_ref(&rows), key_of, workers)
                .map(|()| partition::equal_key_ranges(entries, rows).collect::<Vec<_>>())
        };

        let boundaries = spans.iter().flat_map(|span| span.boundaries(self.partitions));
        let mut boundaries: Vec<f64> = boundaries.filter(|&at| spans[0].min < at && at < spans[0].max).collect();
        boundaries.sort_by(f64::total_cmp);
        let ranges = regroup(entries, 0..entries.len(), &|value| boundaries.partition_point(|&at| at <= value))?;
        if self.algorithm == Algorithm::CrossFilter {
            return Ok(ranges);
        }

        let average = self.window_size.unwrap_or(entries.len()) as f64 / ranges.len() as f64;
        let mut refined = Vec::new();
        for rows in ranges {
            let pieces = (rows.len() as f64 / average).ceil();
            let span = Span::of(entries[rows.clone()].iter().map(value_of));
            let width = ((span.max - span.min) / pieces).ceil();
            if pieces > 1.0 && width > 0.0 {
                refined
                    .extend(regroup(entries, rows, &|value| ((value - span.min) / width).min(pieces - 1.0) as usize)?);
            } else {
                refined.push(rows);
            }
        }
        Ok(refined)
    }
}

/// The least and the greatest finite value. Others land in an outer partition, and the
/// filter judges every partition by its exact keys.
#[derive(Debug, Clone, Copy)]
struct Span {
    min: f64,
    max: f64,
}

impl Span {
    fn of(values: impl Iterator<Item = f64>) -> Self {
        let empty = Self { min: f64::INFINITY, max: f64::NEG_INFINITY };
        let widen = |span: Self, value: f64| Self { min: span.min.min(value), max: span.max.max(value) };
        values.filter(|value| value.is_finite()).fold(empty, widen)
    }

    /// The ends of `partitions` intervals of equal width.
    fn boundaries(self, partitions: usize) -> impl Iterator<Item = f64> {
        let width = (self.max - self.min) / partitions as f64;
        (0..partitions).map(move |index| self.min + index as f64 * width).chain([self.max])
    }
}
