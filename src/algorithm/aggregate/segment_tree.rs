//! A segment tree, which aggregates any range of indexed rows in logarithmic time.
//!
//! Each node combines eight of the level below. A range takes single values at its two ends, and whole nodes between
//! them:
//!
//! ```text
//! level 1     [ 0..8 ]  [ 8..16 ]  [ 16..24 ]  [ 24..32 ]
//! level 0     32 values
//!
//! range 5..27 = values 5, 6, 7  +  nodes 8..16 and 16..24  +  values 24, 25, 26
//! ```
//!
//! Unlike prefix sums, it only ever combines values and never subtracts. So a float sum is as accurate as adding the
//! matches directly, and a NaN reaches only the probes that match it.

use std::ops::Range;

const FAN_OUT: usize = 8;

/// A commutative monoid: a partial aggregate that can be combined with others in any order.
pub trait Monoid: Copy + Send + Sync + 'static {
    /// The aggregate of no rows.
    const IDENTITY: Self;

    fn combine(self, other: Self) -> Self;
}

/// Counts combine by addition.
impl Monoid for u64 {
    const IDENTITY: Self = 0;

    #[inline(always)]
    fn combine(self, other: Self) -> Self {
        self + other
    }
}

/// A value for each indexed row, and levels of partial aggregates above them.
#[derive(Debug)]
pub struct SegmentTree<T> {
    levels: Vec<Vec<T>>,
}

impl<T: Monoid> SegmentTree<T> {
    pub fn new(values: Vec<T>) -> Self {
        let parents = |level: &Vec<T>| (level.len() > FAN_OUT).then(|| level.chunks(FAN_OUT).map(reduce).collect());
        Self { levels: std::iter::successors(Some(values), parents).collect() }
    }

    pub fn values(&self) -> &[T] {
        &self.levels[0]
    }

    /// Combines `value` into the value of `row`, and into each node above it.
    #[inline(always)]
    pub fn add(&mut self, mut row: usize, value: T) {
        for level in &mut self.levels {
            level[row] = level[row].combine(value);
            row /= FAN_OUT;
        }
    }

    /// The aggregate of a range of rows.
    #[inline(always)]
    pub fn range(&self, Range { mut start, mut end }: Range<usize>) -> T {
        let mut result = T::IDENTITY;
        for level in &self.levels {
            let whole = start.div_ceil(FAN_OUT)..end / FAN_OUT;
            if whole.is_empty() || level.len() <= FAN_OUT {
                return result.combine(reduce(&level[start..end]));
            }
            result = result
                .combine(reduce(&level[start..whole.start * FAN_OUT]))
                .combine(reduce(&level[whole.end * FAN_OUT..end]));
            (start, end) = (whole.start, whole.end);
        }
        result
    }

    pub fn memory_size(&self) -> usize {
        self.levels.iter().map(|level| size_of_val(&level[..])).sum()
    }
}

#[inline(always)]
fn reduce<T: Monoid>(values: &[T]) -> T {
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
