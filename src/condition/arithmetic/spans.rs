//! A column of spans, laid out for vector instructions.

use super::span::{Others, Span};
use crate::algorithm::parallel::simd::vectorized;

/// The rows that a formula works on at once, so that their spans stay in the fastest cache.
pub const CACHED_ROWS: usize = 512;

/// A column of one span has that span in every row.
#[derive(Debug, Clone, Default)]
pub struct Spans {
    pub lows: Vec<f64>,
    pub highs: Vec<f64>,
    pub others: Vec<Others>,
}

impl Spans {
    pub fn filled(span: Span, rows: usize) -> Self {
        Self { lows: vec![span.low; rows], highs: vec![span.high; rows], others: vec![span.others; rows] }
    }

    pub fn one(span: Span) -> Self {
        Self::filled(span, 1)
    }

    /// As `collect`, without a check of the capacity for each span.
    #[inline(always)]
    pub fn gather(spans: impl ExactSizeIterator<Item = Span>) -> Self {
        let mut all = Self::filled(Span::between(0.0, 0.0), spans.len());
        for (((low, high), others), span) in all.lows.iter_mut().zip(&mut all.highs).zip(&mut all.others).zip(spans) {
            (*low, *high, *others) = (span.low, span.high, span.others);
        }
        all
    }

    pub fn len(&self) -> usize {
        self.lows.len()
    }

    #[inline(always)]
    pub fn get(&self, row: usize) -> Span {
        let row = if self.len() == 1 { 0 } else { row };
        Span { low: self.lows[row], high: self.highs[row], others: self.others[row] }
    }

    pub fn set(&mut self, row: usize, span: Span) {
        (self.lows[row], self.highs[row], self.others[row]) = (span.low, span.high, span.others);
    }

    pub fn iter(&self) -> impl Iterator<Item = Span> {
        let ends = self.lows.iter().zip(&self.highs);
        ends.zip(&self.others).map(|((&low, &high), &others)| Span { low, high, others })
    }

    /// The same with a span for each of `rows` rows.
    pub fn for_rows(self, rows: usize) -> Self {
        if self.len() == rows { self } else { Self::filled(self.get(0), rows) }
    }

    /// `operation` on each row. It becomes vector instructions if it is inlined and has no calls.
    pub fn map(mut self, operation: impl Fn(Span) -> Span) -> Self {
        map_rows(&mut self.lows, &mut self.highs, &mut self.others, operation);
        self
    }

    /// As `map`, on the rows of two columns.
    pub fn zip(mut self, other: &Self, operation: impl Fn(Span, Span) -> Span) -> Self {
        if other.len() == 1 {
            let other = other.get(0);
            return self.map(
                #[inline(always)]
                move |own| operation(own, other),
            );
        }
        self = self.for_rows(other.len());
        zip_rows(&mut self.lows, &mut self.highs, &mut self.others, other, operation);
        self
    }
}

impl FromIterator<Span> for Spans {
    fn from_iter<I: IntoIterator<Item = Span>>(spans: I) -> Self {
        let (lows, highs, others) = spans.into_iter().map(|span| (span.low, span.high, span.others)).collect();
        Self { lows, highs, others }
    }
}

vectorized! {
    fn map_rows<F: Fn(Span) -> Span>(lows: &mut [f64], highs: &mut [f64], others: &mut [Others], operation: F) {
        for ((low, high), others) in lows.iter_mut().zip(highs).zip(others) {
            let span = operation(Span { low: *low, high: *high, others: *others });
            (*low, *high, *others) = (span.low, span.high, span.others);
        }
    }
}

vectorized! {
    fn zip_rows<F: Fn(Span, Span) -> Span>(lows: &mut [f64], highs: &mut [f64], others: &mut [Others], second: &Spans, operation: F) {
        let rows = lows.len();
        let (highs, others) = (&mut highs[..rows], &mut others[..rows]);
        let (second_lows, second_highs, second_others) = (&second.lows[..rows], &second.highs[..rows], &second.others[..rows]);
        for row in 0..rows {
            let own = Span { low: lows[row], high: highs[row], others: others[row] };
            let span = operation(own, Span { low: second_lows[row], high: second_highs[row], others: second_others[row] });
            (lows[row], highs[row], others[row]) = (span.low, span.high, span.others);
        }
    }
}
