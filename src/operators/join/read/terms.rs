//! Evaluates a residual's terms on a sample of a chunk, to decide whether a k-d tree pays.
//!
//! A *residual* is a part of the condition that the keys do not decide. A *term* is a largest subexpression of it that
//! reads one side only, such as `l.a + l.b` in `(l.a + l.b) * r.c > 1`.

use datafusion::common::Result;

use super::keyed_batch::{KeyedBatch, gather_column};
use crate::condition::arithmetic::evaluator::IntervalEvaluator;
use crate::condition::arithmetic::interval_array::IntervalArray;
use crate::side::Side;

/// The intervals of the terms of `side` on `rows`, which are (batch, row) positions. `batches` must not be empty.
pub fn sampled_intervals(
    evaluator: &IntervalEvaluator,
    side: Side,
    batches: &[KeyedBatch],
    rows: &[(usize, usize)],
) -> Result<Vec<IntervalArray>> {
    evaluator.intervals(side, rows.len(), |column| gather_column(batches, column, rows))
}
