//! A column of intervals, stored as a struct of arrays so that loops over it are vectorized.

use super::interval::{Interval, SpecialValues};
use crate::algorithm::parallel::simd::vectorized;

/// How many rows a formula is evaluated on at once, so that their intervals stay in the L1 cache.
pub const CACHED_ROWS: usize = 512;

/// One [`Interval`] for each row. An array of length 1 is a scalar: it stands for that interval in every row.
#[derive(Debug, Clone, Default)]
pub struct IntervalArray {
    pub lows: Vec<f64>,
    pub highs: Vec<f64>,
    pub others: Vec<SpecialValues>,
}

impl IntervalArray {
    pub fn filled(interval: Interval, rows: usize) -> Self {
        Self { lows: vec![interval.low; rows], highs: vec![interval.high; rows], others: vec![interval.others; rows] }
    }

    pub fn one(interval: Interval) -> Self {
        Self::filled(interval, 1)
    }

    /// Like `collect`, but without a capacity check for each interval.
    #[inline(always)]
    pub fn gather(intervals: impl ExactSizeIterator<Item = Interval>) -> Self {
        let mut all = Self::filled(Interval::between(0.0, 0.0), intervals.len());
        for (((low, high), others), interval) in
            all.lows.iter_mut().zip(&mut all.highs).zip(&mut all.others).zip(intervals)
        {
            (*low, *high, *others) = (interval.low, interval.high, interval.others);
        }
        all
    }

    pub fn len(&self) -> usize {
        self.lows.len()
    }

    #[inline(always)]
    pub fn get(&self, row: usize) -> Interval {
        let row = if self.len() == 1 { 0 } else { row };
        Interval { low: self.lows[row], high: self.highs[row], others: self.others[row] }
    }

    pub fn set(&mut self, row: usize, interval: Interval) {
        (self.lows[row], self.highs[row], self.others[row]) = (interval.low, interval.high, interval.others);
    }

    pub fn iter(&self) -> impl Iterator<Item = Interval> {
        let ends = self.lows.iter().zip(&self.highs);
        ends.zip(&self.others).map(|((&low, &high), &others)| Interval { low, high, others })
    }

    /// Expands a scalar to `rows` rows. An array that already has that length is returned as it is.
    pub fn for_rows(self, rows: usize) -> Self {
        if self.len() == rows { self } else { Self::filled(self.get(0), rows) }
    }

    /// Applies `operation` to each row. The loop is vectorized if `operation` is inlined and makes no calls.
    pub fn map(mut self, operation: impl Fn(Interval) -> Interval) -> Self {
        map_rows(&mut self.lows, &mut self.highs, &mut self.others, operation);
        self
    }

    /// Like [`Self::map`], for the rows of two arrays. Either may be a scalar.
    pub fn zip(mut self, other: &Self, operation: impl Fn(Interval, Interval) -> Interval) -> Self {
        if other.len() == 1 {
            let other = other.get(0);
            return self.map(
                #[inline(always)]
                move |first| operation(first, other),
            );
        }
        self = self.for_rows(other.len());
        zip_rows(&mut self.lows, &mut self.highs, &mut self.others, other, operation);
        self
    }
}

impl FromIterator<Interval> for IntervalArray {
    fn from_iter<I: IntoIterator<Item = Interval>>(intervals: I) -> Self {
        let (lows, highs, others) =
            intervals.into_iter().map(|interval| (interval.low, interval.high, interval.others)).collect();
        Self { lows, highs, others }
    }
}

vectorized! {
    fn map_rows<F: Fn(Interval) -> Interval>(lows: &mut [f64], highs: &mut [f64], others: &mut [SpecialValues], operation: F) {
        for ((low, high), others) in lows.iter_mut().zip(highs).zip(others) {
            let interval = operation(Interval { low: *low, high: *high, others: *others });
            (*low, *high, *others) = (interval.low, interval.high, interval.others);
        }
    }
}

vectorized! {
    fn zip_rows<F: Fn(Interval, Interval) -> Interval>(lows: &mut [f64], highs: &mut [f64], others: &mut [SpecialValues], second: &IntervalArray, operation: F) {
        let rows = lows.len();
        let (highs, others) = (&mut highs[..rows], &mut others[..rows]);
        let (second_lows, second_highs, second_others) = (&second.lows[..rows], &second.highs[..rows], &second.others[..rows]);
        for row in 0..rows {
            let first = Interval { low: lows[row], high: highs[row], others: others[row] };
            let second = Interval { low: second_lows[row], high: second_highs[row], others: second_others[row] };
            let interval = operation(first, second);
            (lows[row], highs[row], others[row]) = (interval.low, interval.high, interval.others);
        }
    }
}
