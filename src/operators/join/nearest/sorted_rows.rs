//! The boxes around all rows before and after each position, for rows that are sorted by one term.
//!
//! [`super::adjacent_rows`] uses them to show that the best rows of a probe are those next to it.

use datafusion::common::Result;

use super::term_values::TermValues;
use crate::algorithm::kd_tree::nodes::FAN_OUT;
use crate::algorithm::parallel::threads::Threads;
use crate::condition::arithmetic::interval::Interval;

/// Windows start at multiples of this, so a probe has at least two rows on either side.
pub const STRIDE: usize = FAN_OUT / 2;
/// A window is too small for a greater k.
pub const MAX_COUNT: usize = 3;

/// What the search needs of rows that are sorted by a term.
pub struct SortedRows {
    pub term: usize,
    /// For each term and each multiple of [`STRIDE`], the interval of the rows of that group before it, and from it on.
    pub sides: Vec<[Vec<Interval>; 2]>,
}

impl SortedRows {
    pub fn new(term: usize, terms: &[TermValues], group_starts: &[u32], threads: &Threads) -> Result<Self> {
        let jobs = terms.iter().flat_map(|term| [(term, false), (term, true)]);
        let sides = threads.map(jobs, |(values, backwards)| match values {
            _ if values.len() == 0 => Vec::new(),
            TermValues::Points(points) => {
                running_unions(points, |point| Interval::between(point, point), group_starts, backwards)
            }
            TermValues::Intervals(intervals) => running_unions(intervals, |interval| interval, group_starts, backwards),
        })?;
        let mut sides = sides.into_iter();
        Ok(Self { term, sides: std::iter::from_fn(|| Some([sides.next()?, sides.next()?])).collect() })
    }

    pub fn memory_size(&self) -> usize {
        self.sides.iter().flatten().map(|side| size_of_val(&side[..])).sum()
    }
}

/// For each multiple of [`STRIDE`], the union of the values of its group before it, or else from it on.
fn running_unions<T: Copy>(
    values: &[T],
    interval: impl Fn(T) -> Interval,
    group_starts: &[u32],
    backwards: bool,
) -> Vec<Interval> {
    let union = |first: Interval, values: &[T]| values.iter().fold(first, |union, &value| union.union(interval(value)));
    let (strides, mut unions) = (values.as_chunks::<STRIDE>().0, vec![Interval::ANYTHING; values.len() / STRIDE]);
    for group in group_starts.windows(2).filter(|ends| ends[1] - ends[0] > FAN_OUT as u32) {
        let (start, end) = (group[0] as usize, group[1] as usize);
        let whole = start.div_ceil(STRIDE)..end / STRIDE;
        let edge = if backwards { &values[whole.end * STRIDE..end] } else { &values[start..whole.start * STRIDE] };
        let mut running = union(Interval::only(0), edge);
        let of_stride = |stride: usize| union(interval(strides[stride][0]), &strides[stride][1..]);
        if backwards {
            for stride in whole.rev() {
                running = running.union(of_stride(stride));
                unions[stride] = running;
            }
        } else {
            for stride in whole {
                unions[stride] = running;
                running = running.union(of_stride(stride));
            }
        }
    }
    unions
}
