//! Computes the `min` or `max` of an argument that only rises or only falls with one term of the inner side.
//!
//! Both extremes of such an argument are at the extremes of that term, which a segment tree finds. The argument is
//! evaluated at those two, so it need not be known which way it goes:
//!
//! ```text
//! max((s.price - r.price) * r.side)     s.price is 3 to 9 among the matches of a row with price 5 and side -1
//!                                       max(2, -4) = 2
//! ```
//!
//! An overflow, an infinity or a NaN can break the order, so a row that may meet one is declined.

use arrow::array::{Array, ArrayRef, BooleanArray, RecordBatch};
use arrow::buffer::BooleanBuffer;
use arrow::compute::filter;
use datafusion::common::Result;

use super::contribution::{Content, Contribution};
use super::polynomial::expression_tree::{Formula, Term};
use super::polynomial::ring::{Ring, is_number};
use super::polynomial::span::Span;
use crate::algorithm::aggregate::double_double::DoubleDouble;
use crate::expressions::{RowExpr, evaluate};
use crate::output::columns::Columns;

#[derive(Debug)]
pub struct Extreme {
    /// The argument, with a column of the inner side in the place of the term.
    pub argument: RowExpr,
    /// The arithmetic in the argument, and its terms. Exactly one of those is inner.
    pub formula: Formula,
    pub terms: Vec<Term>,
}

impl Extreme {
    /// `ends` has the least and the greatest term for each of the `outer` rows that are `matched`, or NULL twice.
    pub fn contributions(
        &self,
        ends: &RecordBatch,
        matched: &BooleanBuffer,
        outer: &Columns,
    ) -> Result<Vec<Contribution>> {
        let has_ends = BooleanArray::from_iter((0..ends.num_rows()).map(|row| ends.column(0).is_valid(row)));
        let mut flags = has_ends.values().iter();
        let rows = BooleanArray::from_iter(matched.iter().map(|is_matched| is_matched && flags.next() == Some(true)));
        let ends = [filter(ends.column(0), &has_ends)?, filter(ends.column(1), &has_ends)?];
        let evaluate_at = |RowExpr { expression, mapping }: &RowExpr, end: &ArrayRef| {
            evaluate(expression, &mapping.batch_with_left_term(end, |column| Ok(filter(outer.get(column)?, &rows)?))?)
        };
        let results = [evaluate_at(&self.argument, &ends[0])?, evaluate_at(&self.argument, &ends[1])?];

        // For each term, its values at both ends.
        let mut values = Vec::new();
        for term in &self.terms {
            values.push(match term.is_inner() {
                // One over the term falls as that rises, unless it passes through zero.
                true if term.is_reciprocal => {
                    let (low, mut high) = (floats(&ends[1], true)?, floats(&ends[0], true)?);
                    let pairs = high.iter_mut().zip(&low).filter(|(high, low)| high.signum() != low.signum());
                    pairs.for_each(|(high, _)| *high = f64::INFINITY);
                    [low, high]
                }
                true => [floats(&ends[0], false)?, floats(&ends[1], false)?],
                false => {
                    floats(&evaluate_at(&term.row, &ends[0])?, term.is_reciprocal).map(|same| [same.clone(), same])?
                }
            });
        }
        if is_number(results[0].data_type()) {
            values.push([floats(&results[0], false)?, floats(&results[1], false)?]);
        }
        let is_safe = |row: usize| {
            let span_of = |term: usize| Span { low: values[term][0][row], high: values[term][1][row] };
            results[0].is_null(row)
                || (values.iter().flatten().all(|values| values[row].is_finite())
                    && self.formula.span(&span_of).is_some())
        };
        let mut safe = (0..ends[0].len()).map(is_safe);
        let declined =
            BooleanBuffer::from_iter(rows.values().iter().map(|has_ends| has_ends && safe.next() == Some(false)));
        let contribution = |result| Contribution {
            rows: rows.values().clone(),
            content: Content::Values(vec![result]),
            declined: declined.clone(),
        };
        Ok(results.map(contribution).into())
    }
}

fn floats(values: &ArrayRef, is_reciprocal: bool) -> Result<Vec<f64>> {
    let float = |number: DoubleDouble| if is_reciprocal { Ring::reciprocal(number).high } else { number.high };
    Ok(DoubleDouble::of_array(values)?.into_iter().map(float).collect())
}
