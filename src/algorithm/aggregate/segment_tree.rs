//! Aggregates over a probe's matches, without listing the matches.
//!
//! Values are only ever combined, never subtracted, so a float sum is as accurate as
//! adding the matches directly, and a NaN reaches only the probes that match it.

use std::ops::Range;

const FAN_OUT: usize = 8;

/// A value that can be combined with others in any order.
pub trait Monoid: Copy + Send + Sync + 'static {
    /// What no rows at all come to.
    const IDENTITY: Self;

    fn combine(self, other: Self) -> Self;
}

/// A count.
impl Monoid for u64 {
    const IDENTITY: Self = 0;

    #[inline(always)]
    fn combine(self, other: Self) -> Self {
        self + other
    }
}

/// A value for each indexed row, and above them the result for each bucket of rows.
#[derive(Debug)]
pub struct SegmentTree<T> {
    levels: Vec<Vec<T>>,
}

impl<T: Monoid> SegmentTree<T> {
    pub fn new(values: Vec<T>) -> Self {
        let parents = |level: &Vec<T>| (level.len() > FAN_OUT).then(|| level.chunks(FAN_OUT).map(fold).collect());
        Self { levels: std::iter::successors(Some(values), parents).collect() }
    }

    pub fn values(&self) -> &[T] {
        &self.levels[0]
    }

    /// Combines `value` into that of `row`.
    #[inline(always)]
    pub fn add(&mut self, mut row: usize, value: T) {
        for level in &mut self.levels {
            level[row] = level[row].combine(value);
            row /= FAN_OUT;
        }
    }

    /// Takes whole buckets where it can, and single ones only at the two ends.
    #[inline(always)]
    pub fn range(&self, Range { mut start, mut end }: Range<usize>) -> T {
        let mut result = T::IDENTITY;
        for level in &self.levels {
            let whole = start.div_ceil(FAN_OUT)..end / FAN_OUT;
            if whole.is_empty() || level.len() <= FAN_OUT {
                return result.combine(fold(&level[start..end]));
            }
            result = result
                .combine(fold(&level[start..whole.start * FAN_OUT]))
                .combine(fold(&level[whole.end * FAN_OUT..end]));
            (start, end) = (whole.start, whole.end);
        }
        result
    }

    pub fn memory_size(&self) -> usize {
        self.levels.iter().map(|level| size_of_val(&level[..])).sum()
    }
}

#[inline(always)]
fn fold<T: Monoid>(values: &[T]) -> T {
    values.iter().fold(T::IDENTITY, |result, &value| result.combine(value))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_range_is_the_sum_of_its_rows() {
        for rows in [0, 1, 8, 9, 64, 65, 200] {
            let built = SegmentTree::new((0..rows as u64).collect());
            let mut grown = SegmentTree::new(vec![0; rows]);
            (0..rows).for_each(|row| grown.add(row, row as u64));
            for range in (0..=rows).flat_map(|start| (start..=rows).map(move |end| start..end)) {
                let expected = range.clone().sum::<usize>() as u64;
                assert_eq!((built.range(range.clone()), grown.range(range)), (expected, expected));
            }
        }
    }
}
