//! Computes `median` and `percentile_cont` from the one or two matches that they depend on.
//!
//! The values of the indexed rows are replaced by their ranks. A wavelet matrix over those, or a search by sweeps,
//! finds the ranks at the wanted positions among an outer row's matches. Only those values reach DataFusion's
//! accumulator.
//!
//! ```text
//! values    30  10  NULL  50  20      the median of rows 1..5: 3 have a value, so it is at position 1
//! ranks      2   0     4   3   1      which has rank 1, the value 20
//! ```

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Float64Array, UInt32Array};
use arrow::buffer::BooleanBuffer;
use arrow::compute::{cast, take};
use arrow::datatypes::{DataType, Float64Type};
use datafusion::common::Result;

use super::contribution::{Content, Contribution};
use crate::algorithm::aggregate::range_queries::{Limit, MatchSet, RangeQueries};
use crate::algorithm::aggregate::sweep_selection::SweepSelection;
use crate::algorithm::aggregate::wavelet::{RankedBits, WaveletMatrix};
use crate::algorithm::encode::encoder::KeyEncoder;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::probe::matches::Run;
use crate::algorithm::sort::radix_sort::sort_rows;
use crate::expressions::valid_rows;

/// DataFusion interpolates between two values in this many steps.
const INTERPOLATION_STEPS: f64 = 1e6;

#[derive(Debug, Clone, Copy)]
pub enum Quantile {
    Median,
    /// `percentile_cont`, with the share of the values that lie below the result.
    Continuous(f64),
}

impl Quantile {
    /// Where it lies among `count` sorted values, counting from 0.
    fn position(self, count: u64) -> f64 {
        let share = if let Self::Continuous(share) = self { share } else { 0.5 };
        share * (count - 1) as f64
    }
}

/// The values of the indexed rows, ready for selection.
pub struct RankedValues {
    /// The distinct values, in ascending order.
    distinct: ArrayRef,
    /// For each row, the position of its value in `distinct`. A NULL ranks above all values.
    ranks: Vec<u32>,
    valid: BooleanBuffer,
    valid_before: RankedBits,
    matrix: WaveletMatrix,
}

/// For some groups, the number of their values and the ranks on either side of the quantile.
struct Selected {
    counts: Vec<u64>,
    ranks: [Vec<u32>; 2],
}

impl RankedValues {
    /// The peak, while the values are sorted.
    pub const BYTES_PER_ROW: usize = 40;

    pub fn new(values: &ArrayRef, threads: &Threads) -> Result<Self> {
        let keys = KeyEncoder::fit(&[values], threads)?.encode_with_signed_zeros(values)?;
        let valid = valid_rows(values);
        let (keys, rows) = sort_rows(values.len(), |row| keys[row], threads)?;
        let (mut ranks, mut firsts, mut last) = (vec![0; values.len()], Vec::new(), None);
        for (key, row) in keys.into_iter().zip(rows).filter(|&(_, row)| valid.value(row as usize)) {
            firsts.extend((last.replace(key) != Some(key)).then_some(row));
            ranks[row as usize] = firsts.len() as u32 - 1;
        }
        let null_rank = firsts.len() as u32;
        (!&valid).set_indices().for_each(|row| ranks[row] = null_rank);
        Ok(Self {
            distinct: take(values, &UInt32Array::from(firsts), None)?,
            valid_before: RankedBits::new(&ranks, |&rank| rank < null_rank),
            matrix: WaveletMatrix::new(ranks.clone(), threads)?,
            ranks,
            valid,
        })
    }

    /// The values that give the `quantile` of each of `groups`. The `probe` of a run is its group, and the runs of one
    /// group are adjacent. With a `limit`, a group may have only one run.
    pub fn contributions(
        &self,
        quantile: Quantile,
        (runs, limit): (&[Run], &[Limit]),
        groups: usize,
        threads: &Threads,
    ) -> Result<Vec<Contribution>> {
        let mut selected = Selected { counts: vec![0; groups], ranks: [vec![0; groups], vec![0; groups]] };
        match limit {
            [] => self.select_in_ranges(quantile, runs, &mut selected),
            _ => self.select_by_sweeps(quantile, (runs, limit), &mut selected, threads)?,
        }
        let Selected { counts, ranks } = selected;
        let values_of = |ranks: &[u32], rows: &BooleanBuffer| {
            take(&self.distinct, &UInt32Array::from_iter_values(rows.set_indices().map(|group| ranks[group])), None)
        };
        let rows = BooleanBuffer::collect_bool(groups, |group| counts[group] > 0);
        let Quantile::Continuous(share) = quantile else {
            let even = &rows & &BooleanBuffer::collect_bool(groups, |group| counts[group] % 2 == 0);
            let middle = |(ranks, rows): (&Vec<u32>, BooleanBuffer)| {
                let values = values_of(ranks, &rows)?;
                Ok(Contribution::new(rows, Content::Values(vec![values])))
            };
            return ranks.iter().zip([rows, even]).map(middle).collect();
        };

        let floats = |ranks: &[u32]| cast(&values_of(ranks, &rows)?, &DataType::Float64);
        let (lows, highs) = (floats(&ranks[0])?, floats(&ranks[1])?);
        let ends = lows.as_primitive::<Float64Type>().values().iter().zip(highs.as_primitive::<Float64Type>().values());
        let interpolated =
            rows.set_indices().zip(ends).map(|(group, (&low, &high))| match quantile.position(counts[group]).fract() {
                0.0 => low,
                fraction => low + (high - low) * ((fraction * INTERPOLATION_STEPS).floor() / INTERPOLATION_STEPS),
            });
        let values = cast(&Float64Array::from_iter_values(interpolated), self.distinct.data_type())?;
        let shares = Arc::new(Float64Array::from_value(share, values.len()));
        Ok(vec![Contribution::new(rows, Content::Values(vec![values, shares]))])
    }

    fn select_in_ranges(&self, quantile: Quantile, runs: &[Run], selected: &mut Selected) {
        let mut ranges: Vec<Range<u32>> = Vec::new();
        for runs in runs.chunk_by(|a, b| a.probe == b.probe) {
            let valid = |run: &Run| {
                self.valid_before.ones_before(run.start + run.len) - self.valid_before.ones_before(run.start)
            };
            let (group, count) = (runs[0].probe as usize, runs.iter().map(|run| u64::from(valid(run))).sum());
            if count == 0 {
                continue;
            }
            let mut select = |position: f64| match runs {
                [only] => self.matrix.select(&mut [only.start..only.start + only.len; 1], position as u64),
                _ => {
                    ranges.splice(.., runs.iter().map(|run| run.start..run.start + run.len));
                    self.matrix.select(&mut ranges, position as u64)
                }
            };
            let position = quantile.position(count);
            let low = select(position.floor());
            let high = if position.fract() == 0.0 { low } else { select(position.ceil()) };
            (selected.counts[group], selected.ranks[0][group], selected.ranks[1][group]) = (count, low, high);
        }
    }

    fn select_by_sweeps(
        &self,
        quantile: Quantile,
        (runs, limits): (&[Run], &[Limit]),
        Selected { counts, ranks }: &mut Selected,
        threads: &Threads,
    ) -> Result<()> {
        let (mut positions, mut scratch) = (vec![0; counts.len()], vec![0; counts.len()]);
        let mut select = |matches: MatchSet| {
            matches.count_into(counts, threads)?;
            let MatchSet::Swept(sweep) = matches else { return Ok(()) };
            let sweep = sweep.select(|_| true, |group| counts[group] > 0);
            for (selected, round) in ranks.iter_mut().zip([f64::floor, f64::ceil]) {
                for group in sweep.queries.iter().map(|query| query.probe as usize) {
                    positions[group] = round(quantile.position(counts[group])) as u64;
                }
                let (values, positions, counts) = (&self.ranks[..], &mut positions[..], &mut scratch[..]);
                SweepSelection { values, positions, counts, selected, threads }.run(&sweep)?;
            }
            Ok(())
        };
        Ok(RangeQueries { limits, candidates: Some(&self.valid), only_sweeps: true, threads }
            .answer(runs, &mut select)?)
    }

    pub fn memory_size(&self) -> usize {
        let bits = self.valid_before.memory_size() + self.matrix.memory_size();
        self.distinct.get_array_memory_size() + size_of_val(&self.ranks[..]) + bits
    }
}
