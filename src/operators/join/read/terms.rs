//! The values of a residual's terms on the rows of a load.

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

/// The spans of the terms of `side` on some rows of `batches`, of which there is at least one.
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

/// The keys of a batch, followed by one for each of `terms` by which close values lie together.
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

/// The span of all numbers but the outermost few.
pub fn usual_interval(intervals: &IntervalArray) -> Interval {
    let mut numbers: Vec<Interval> = intervals.iter().filter(|interval| interval.has_numbers()).collect();
    numbers.sort_by(|a, b| a.low.total_cmp(&b.low));
    let outliers = numbers.len() / 32;
    numbers[outliers..numbers.len() - outliers].iter().copied().fold(Interval::only(0), Interval::union)
}
