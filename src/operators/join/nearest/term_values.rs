//! The values of a term on some rows, as floats that interval arithmetic can read.

use std::sync::atomic::{AtomicBool, Ordering};

use arrow::array::{Array, ArrayRef};
use datafusion::common::Result;

use crate::algorithm::Key;
use crate::algorithm::kd_tree::clustering::Scale;
use crate::algorithm::kd_tree::nodes::{FAN_OUT, KdTree};
use crate::algorithm::kd_tree::tile::{greatest_of, least_of};
use crate::algorithm::parallel::simd::{LANES, fast_max, fast_min, vectorized};
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::sort::permutation::{Permutation, gather};
use crate::algorithm::sort::scatter::values_of;
use crate::condition::arithmetic::formula::Term;
use crate::condition::arithmetic::interval::Interval;
use crate::condition::arithmetic::interval_array::IntervalArray;
use crate::condition::arithmetic::numbers::exact_floats;
use crate::condition::arithmetic::program::ORDINARY;
use crate::side::Side;

#[derive(Debug, Clone)]
pub enum TermValues {
    /// Every value is an [`ORDINARY`] number, which a float holds exactly.
    Points(Vec<f64>),
    Intervals(Vec<Interval>),
}

/// A term of the indexed side, on the rows and on the nodes of the tree.
pub struct IndexedTerm {
    pub rows: TermValues,
    pub nodes: TermValues,
    /// See [`TermValues::summary`].
    pub summary: (Interval, bool),
}

impl Default for TermValues {
    fn default() -> Self {
        Self::Points(Vec::new())
    }
}

impl TermValues {
    /// Evaluates the `terms` of `side` on `rows` rows. Those of the other side stay empty. `column` returns a column of
    /// the side's input by its index.
    pub fn of_all(
        terms: &[Term],
        side: Side,
        rows: usize,
        column: impl Fn(usize) -> Result<ArrayRef>,
    ) -> Result<Vec<Self>> {
        let of_term = |term: &Term| Self::new(term, &term.values(rows, &column)?);
        terms.iter().map(|term| if term.side == side { of_term(term) } else { Ok(Self::default()) }).collect()
    }

    fn new(term: &Term, values: &dyn Array) -> Result<Self> {
        let Some(floats) = exact_floats(values)?.filter(|_| term.added_to.is_none()) else {
            return Ok(Self::Intervals(term.intervals(values)?.iter().collect()));
        };
        let are_ordinary = || floats.iter().fold(true, |all, value| all & (value.abs() <= ORDINARY.high));
        if values.null_count() == 0 && (!values.data_type().is_floating() || are_ordinary()) {
            return Ok(Self::Points(floats));
        }
        let interval =
            |row| if values.is_null(row) { Interval::only(Interval::NULL) } else { Interval::of_float(floats[row]) };
        Ok(Self::Intervals((0..floats.len()).map(interval).collect()))
    }

    /// Concatenates the values of several `batches`, and permutes them into `order`.
    pub fn arranged(batches: &[&Self], order: &Permutation, threads: &Threads) -> Result<Self> {
        let points =
            batches.iter().map(|values| if let Self::Points(points) = values { Some(&points[..]) } else { None });
        Ok(match points.collect::<Option<Vec<_>>>() {
            Some(points) => Self::Points(order.arrange(&values_of(&points), threads)?),
            None => Self::Intervals(order.arrange(&|batch: usize| move |row| batches[batch].get(row), threads)?),
        })
    }

    /// The whole numbers that have these `keys`, which saves arranging them. `None` if one is too large to be its own key.
    pub fn of_whole_keys(keys: &[Key], threads: &Threads) -> Result<Option<Self>> {
        let (mut points, is_large) = (vec![0.0; keys.len() + FAN_OUT], AtomicBool::new(false));
        points.truncate(keys.len());
        threads.for_parts(&mut points, |first, points| {
            let mut bits = 0;
            for (point, &key) in points.iter_mut().zip(&keys[first..]) {
                (*point, bits) = (key as f64, bits | key.unsigned_abs());
            }
            is_large.fetch_or(bits >= Scale::WHOLE_NUMBERS as u64, Ordering::Relaxed);
        })?;
        Ok((!is_large.into_inner()).then_some(Self::Points(points)))
    }

    pub fn gather(&self, positions: &[u32], threads: &Threads) -> Result<Self> {
        Ok(match self {
            Self::Points(points) => Self::Points(gather(points, positions, threads)?),
            Self::Intervals(intervals) => Self::Intervals(gather(intervals, positions, threads)?),
        })
    }

    pub fn len(&self) -> usize {
        match self {
            Self::Points(points) => points.len(),
            Self::Intervals(intervals) => intervals.len(),
        }
    }

    #[inline(always)]
    pub fn get(&self, row: usize) -> Interval {
        match self {
            Self::Points(points) => point(points[row]),
            Self::Intervals(intervals) => intervals[row],
        }
    }

    /// Repeats the last value, so that a whole tile can be read from any position.
    pub fn padded(mut self) -> Self {
        fn pad<T: Copy>(values: &mut Vec<T>) {
            values.reserve_exact(FAN_OUT);
            values.extend(values.last().map(|&last| [last; FAN_OUT]).into_iter().flatten());
        }
        match &mut self {
            Self::Points(points) => pad(points),
            Self::Intervals(intervals) => pad(intervals),
        }
        self
    }

    pub fn into_intervals(self) -> IntervalArray {
        match self {
            Self::Points(points) => {
                IntervalArray { highs: points.clone(), others: vec![0; points.len()], lows: points }
            }
            Self::Intervals(intervals) => intervals.into_iter().collect(),
        }
    }

    /// The interval around the values of each node.
    pub fn of_nodes(&self, tree: &KdTree) -> Self {
        Self::Intervals(match self {
            _ if self.len() == 0 => return Self::default(),
            Self::Points(points) => tree.fold(points, point, Interval::union),
            Self::Intervals(intervals) => tree.fold(intervals, |interval| interval, Interval::union),
        })
    }

    /// The interval around all values, and whether one of them is -0.0.
    pub fn summary(&self) -> (Interval, bool) {
        let is_negative_zero = |number: f64| number.to_bits() == (-0f64).to_bits();
        match self {
            Self::Intervals(intervals) => (
                intervals.iter().copied().fold(Interval::only(0), Interval::union),
                intervals.iter().any(|interval| is_negative_zero(interval.low)),
            ),
            Self::Points(points) => {
                let range = range_of(points);
                (range, range.has_zero() && points.iter().fold(false, |any, &point| any | is_negative_zero(point)))
            }
        }
    }

    pub fn memory_size(&self) -> usize {
        self.len() * if matches!(self, Self::Points(_)) { size_of::<f64>() } else { size_of::<Interval>() }
    }
}

#[inline(always)]
fn point(number: f64) -> Interval {
    Interval::between(number, number)
}

vectorized! {
    // Separate totals for the lanes need not wait for each other.
    fn range_of(points: &[f64]) -> Interval {
        let (mut lows, mut highs) = ([f64::INFINITY; LANES], [f64::NEG_INFINITY; LANES]);
        let (chunks, rest) = points.as_chunks::<LANES>();
        for chunk in chunks {
            for lane in 0..LANES {
                (lows[lane], highs[lane]) = (fast_min(lows[lane], chunk[lane]), fast_max(highs[lane], chunk[lane]));
            }
        }
        rest.iter().copied().map(point).fold(Interval::between(least_of(&lows), greatest_of(&highs)), Interval::union)
    }
}
