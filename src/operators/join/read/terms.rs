//! Evaluates a residual's terms on a chunk, to decide on a zone map and to order the rows for it.
//!
//! A *residual* is a part of the condition that the keys do not decide. A *term* is a largest subexpression of it that
//! reads one side only, such as `l.a + l.b` in `(l.a + l.b) * r.c > 1`.

use arrow::array::ArrayRef;
use arrow::buffer::ScalarBuffer;
use arrow::compute::interleave;
use datafusion::common::Result;

use super::keyed_batch::KeyedBatch;
use crate::algorithm::Key;
use crate::algorithm::encode::narrow::float_key;
use crate::algorithm::keys::batch::BatchKeys;
use crate::condition::arithmetic::evaluator::IntervalEvaluator;
use crate::condition::arithmetic::interval::Interval;
use crate::condition::arithmetic::interval_array::IntervalArray;
use crate::side::Side;

/// The intervals of the terms of `side` on `rows`, which are (batch, row) positions. `batches` must not be empty.
pub fn sampled_intervals(
    evaluator: &IntervalEvaluator,
    side: Side,
    batches: &[KeyedBatch],
    rows: &[(usize, usize)],
) -> Result<Vec<IntervalArray>> {
    evaluator.intervals(side, rows.len(), |column| {
        Ok(interleave(&Vec::from_iter(batches.iter().map(|keyed| keyed.batch.column(column).as_ref())), rows)?)
    })
}

/// The keys of a batch, followed by a column for each of `terms` that sorts the rows by that term's value.
pub fn with_term_keys(
    evaluator: &IntervalEvaluator,
    terms: &[usize],
    side: Side,
    keyed: &KeyedBatch,
) -> Result<BatchKeys> {
    let intervals =
        evaluator.intervals(side, keyed.keys.rows, |column| Ok(ArrayRef::clone(keyed.batch.column(column))))?;
    let keys = |&term: &usize| -> ScalarBuffer<Key> {
        intervals[term].iter().map(|interval| float_key(interval.low.to_bits() as i64, true)).collect()
    };
    Ok(BatchKeys {
        columns: keyed.keys.columns.iter().cloned().chain(terms.iter().map(keys)).collect(),
        ..keyed.keys.clone()
    })
}

/// The interval that covers the numbers in `intervals`, without the lowest and the highest 1/32 of them.
pub fn trimmed_interval(intervals: &IntervalArray) -> Interval {
    let mut numbers: Vec<Interval> = intervals.iter().filter(|interval| interval.has_numbers()).collect();
    numbers.sort_by(|a, b| a.low.total_cmp(&b.low));
    let outliers = numbers.len() / 32;
    numbers[outliers..numbers.len() - outliers].iter().copied().fold(Interval::only(0), Interval::union)
}
