//! The values of a residual's terms on the rows of a load.

use arrow::array::ArrayRef;
use arrow::buffer::ScalarBuffer;
use arrow::compute::interleave;
use datafusion::common::Result;

use super::keyed_batch::KeyedBatch;
use crate::algorithm::Key;
use crate::algorithm::encode::narrow::float_key;
use crate::algorithm::keys::batch::BatchKeys;
use crate::condition::arithmetic::judge::Judge;
use crate::condition::arithmetic::span::Span;
use crate::condition::arithmetic::spans::Spans;
use crate::side::Side;

/// The spans of the terms of `side` on some rows of `batches`, of which there is at least one.
pub fn sampled_spans(judge: &Judge, side: Side, batches: &[KeyedBatch], rows: &[(usize, usize)]) -> Result<Vec<Spans>> {
    judge.spans(side, rows.len(), |column| {
        Ok(interleave(&Vec::from_iter(batches.iter().map(|keyed| keyed.batch.column(column).as_ref())), rows)?)
    })
}

/// The keys of a batch, followed by one for each of `terms` by which close values lie together.
pub fn with_term_keys(judge: &Judge, terms: &[usize], side: Side, keyed: &KeyedBatch) -> Result<BatchKeys> {
    let spans = judge.spans(side, keyed.keys.rows, |column| Ok(ArrayRef::clone(keyed.batch.column(column))))?;
    let keys = |&term: &usize| -> ScalarBuffer<Key> {
        spans[term].iter().map(|span| float_key(span.low.to_bits() as i64, true)).collect()
    };
    Ok(BatchKeys {
        columns: keyed.keys.columns.iter().cloned().chain(terms.iter().map(keys)).collect(),
        ..keyed.keys.clone()
    })
}

/// The span of all numbers but the outermost few.
pub fn usual_span(spans: &Spans) -> Span {
    let mut numbers: Vec<Span> = spans.iter().filter(|span| span.has_numbers()).collect();
    numbers.sort_by(|a, b| a.low.total_cmp(&b.low));
    let outliers = numbers.len() / 32;
    numbers[outliers..numbers.len() - outliers].iter().copied().fold(Span::only(0), Span::union)
}
