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

/// `pairs`, without the rows that survive beside nearly every other one, as a NaN may.
///
/// One such row in a sample has more survivors than all the rest, and would hide what a term is worth to those.
pub fn pairs_of_usual_rows(pairs: &[(usize, usize)], surviving: &[bool]) -> Vec<(usize, usize)> {
    const TELLING_PAIRS: usize = 8;
    let unusual = |row_of: fn(&(usize, usize)) -> usize| -> Vec<bool> {
        let mut tallies = vec![(0, 0); pairs.iter().map(row_of).max().map_or(0, |last| last + 1)];
        for (pair, &survives) in pairs.iter().zip(surviving) {
            let (all, survivors) = &mut tallies[row_of(pair)];
            (*all, *survivors) = (*all + 1, *survivors + usize::from(survives));
        }
        tallies.into_iter().map(|(all, survivors)| all >= TELLING_PAIRS && 8 * survivors >= 7 * all).collect()
    };
    let (own, other) = (unusual(|pair| pair.0), unusual(|pair| pair.1));
    pairs.iter().copied().filter(|pair| !own[pair.0] && !other[pair.1]).collect()
}
