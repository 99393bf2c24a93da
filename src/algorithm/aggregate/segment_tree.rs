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

use crate::algorithm::Result;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::probe::matches::Run;

const FAN_OUT: usize = 8;
/// Bounds the length of a chain of float additions, and so its rounding error.
const MAX_SLIDING_RUNS: usize = 256;
/// If the ends of sliding runs move by at most this many rows on average, the aggregate up to every row is computed.
const MAX_DENSE_STEP: usize = 6;

/// A commutative monoid: a partial aggregate that can be combined with others in any order.
pub trait Monoid: Copy + Send + Sync + 'static {
    /// The aggregate of no rows.
    const IDENTITY: Self;
    /// Takes a part out of an aggregate again, if that can be done exactly.
    const SUBTRACT: Option<fn(Self, Self) -> Self> = None;

    fn combine(self, other: Self) -> Self;
}

/// Counts combine by addition.
impl Monoid for u64 {
    const IDENTITY: Self = 0;
    const SUBTRACT: Option<fn(Self, Self) -> Self> = Some(|all, part| all - part);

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

/// A segment tree that does not store the values of its rows, but computes them from the input's arrays when needed.
pub struct LeaflessTree<T, F> {
    pub value_of: F,
    /// The levels from 1 up.
    nodes: SegmentTree<T>,
}

impl<T: Monoid, F: Fn(usize) -> T + Sync> LeaflessTree<T, F> {
    pub fn new(rows: usize, value_of: F, threads: &Threads) -> Result<Self> {
        // Only whole nodes are ever read.
        let mut nodes = vec![T::IDENTITY; rows / FAN_OUT];
        threads.for_parts(&mut nodes, |first, nodes| {
            for (node, start) in nodes.iter_mut().zip((first * FAN_OUT..).step_by(FAN_OUT)) {
                *node = reduce_rows(start..start + FAN_OUT, &value_of);
            }
        })?;
        Ok(Self { value_of, nodes: SegmentTree::new(nodes) })
    }

    /// The aggregate of a range of rows.
    #[inline(always)]
    pub fn range(&self, Range { start, end }: Range<usize>) -> T {
        let whole = start.div_ceil(FAN_OUT)..end / FAN_OUT;
        if whole.len() < 2 {
            return reduce_rows(start..end, &self.value_of);
        }
        let ends =
            [start..whole.start * FAN_OUT, whole.end * FAN_OUT..end].map(|rows| reduce_rows(rows, &self.value_of));
        ends[0].combine(ends[1]).combine(self.nodes.range(whole))
    }

    /// Calls `add` with the probe of each run, and with one or two aggregates that together are that of its rows.
    ///
    /// Runs that slide one way share their work, as in the two-stacks algorithm for sliding windows. They are cut at a
    /// row that all of them reach. The aggregates grow outward from there, each by just the rows that it adds:
    ///
    /// ```text
    /// runs 2..9, 4..10 and 7..13, cut at 9
    ///
    /// backward    7..9,  then 4..7 more,  then 2..4 more
    /// forward     9..10, then 10..13 more
    /// ```
    #[inline(always)]
    pub fn ranges(&self, mut runs: &[Run], mut add: impl FnMut(u32, T)) {
        let (mut suffixes, mut prefixes) = (Vec::new(), Vec::new());
        while let Some(first) = runs.first().map(|run| run.rows()) {
            let is_forward =
                runs.get(1).is_none_or(|second| first.start <= second.rows().start && first.end <= second.rows().end);
            let cut = if is_forward { first.end } else { first.start };
            let slides = |pair: &&[Run]| {
                let [low, high] = if is_forward { [0, 1] } else { [1, 0] }.map(|run| pair[run].rows());
                low.start <= high.start && high.start <= cut && cut <= low.end && low.end <= high.end
            };
            let sliding;
            (sliding, runs) = runs.split_at(1 + runs.windows(2).take(MAX_SLIDING_RUNS).take_while(slides).count());
            let last = sliding[sliding.len() - 1].rows();
            let (low, high) = if is_forward { (first, last) } else { (last, first) };
            if sliding.len() > 1
                && (high.start - low.start) + (high.end - low.end) <= 2 * MAX_DENSE_STEP * sliding.len()
            {
                self.scan(self.range(high.start..cut), (low.start..high.start).rev(), &mut suffixes);
                self.scan(self.range(cut..low.end), low.end..high.end, &mut prefixes);
                let (suffixes, prefixes) = (&suffixes[..], &prefixes[..]);
                for run in sliding {
                    add(run.probe, suffixes[high.start - run.rows().start].combine(prefixes[run.rows().end - low.end]));
                }
                continue;
            }
            let ascending =
                (0..sliding.len()).map(|run| sliding[if is_forward { run } else { sliding.len() - 1 - run }]);

            let (mut total, mut start) = (T::IDENTITY, cut);
            for run in ascending.clone().rev().filter(|run| run.rows().start < cut) {
                (total, start) = (total.combine(self.range(run.rows().start..start)), run.rows().start);
                add(run.probe, total);
            }
            let (mut total, mut end) = (T::IDENTITY, cut);
            for run in ascending.filter(|run| run.rows().end > cut) {
                (total, end) = (total.combine(self.range(end..run.rows().end)), run.rows().end);
                add(run.probe, total);
            }
        }
    }

    /// Fills `totals` with `total`, and with what it becomes after each of `rows`.
    #[inline(always)]
    fn scan(&self, total: T, rows: impl ExactSizeIterator<Item = usize>, totals: &mut Vec<T>) {
        totals.resize(totals.len().max(rows.len() + 1), total);
        totals[0] = total;
        // As arguments of a function of their own, these are known not to overlap, and stay in registers.
        #[inline(never)]
        fn fill<T: Monoid>(
            totals: &mut [T],
            mut total: T,
            rows: impl Iterator<Item = usize>,
            value_of: &impl Fn(usize) -> T,
        ) {
            for (after, row) in totals.iter_mut().zip(rows) {
                total = total.combine(value_of(row));
                *after = total;
            }
        }
        fill(&mut totals[1..], total, rows, &self.value_of);
    }

    pub fn memory_size(&self) -> usize {
        self.nodes.memory_size()
    }
}

#[inline(always)]
fn reduce_rows<T: Monoid>(rows: Range<usize>, value_of: &impl Fn(usize) -> T) -> T {
    rows.fold(T::IDENTITY, |result, row| result.combine(value_of(row)))
}

#[inline(always)]
fn reduce<T: Monoid>(values: &[T]) -> T {
    values.iter().fold(T::IDENTITY, |result, &value| result.combine(value))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sliding_and_jumping_runs_are_the_sums_of_their_rows() {
        let tree = LeaflessTree::new(2000, |row| row as u64, &Threads::new(1)).unwrap();
        for (step, width) in [(0, 3), (1, 500), (3, 1), (2, 40), (997, 40), (1398, 40)] {
            let run = |probe: u32| Run { probe, start: probe * step % 1400, len: width + probe % 3 };
            let (runs, mut sums) = (Vec::from_iter((0..600).map(run)), [0; 600]);
            tree.ranges(&runs, |probe, sum| sums[probe as usize] += sum);
            assert!(runs.iter().all(|run| sums[run.probe as usize] == run.rows().sum::<usize>() as u64));
        }
    }

    #[test]
    fn every_range_is_the_sum_of_its_rows() {
        for rows in [0, 1, 8, 9, 64, 65, 200] {
            let built = LeaflessTree::new(rows, |row| row as u64, &Threads::new(1)).unwrap();
            let mut grown = SegmentTree::new(vec![0; rows]);
            (0..rows).for_each(|row| grown.add(row, row as u64));
            for range in (0..=rows).flat_map(|start| (start..=rows).map(move |end| start..end)) {
                let expected = range.clone().sum::<usize>() as u64;
                assert_eq!((built.range(range.clone()), grown.range(range)), (expected, expected));
            }
        }
    }
}
