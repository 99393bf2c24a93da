//! Turns the sums of a polynomial's pieces into the partial state of an aggregate function.
//!
//! Most summations have one piece. An argument that adds up several conditionals has a piece for each branch of each,
//! since the sum of a sum is the sum of its summands' sums. Crossing the branches would multiply their number, and
//! their inequalities.
//!
//! ```text
//! sum(least(r.hi, s.hi) - greatest(r.lo, s.lo))
//!
//! piece 0    all matches        nothing but the count
//! summand 1  s.hi >= r.hi       r.hi           otherwise   s.hi
//! summand 2  s.lo <= r.lo      -r.lo           otherwise  -s.lo
//! ```
//!
//! That is wrong if one summand is NULL on a match and another is not. The counts show it, and the row is declined.

use std::sync::Arc;

use arrow::array::{ArrayRef, Decimal128Array, Float64Array, Int64Array, UInt64Array};
use arrow::buffer::BooleanBuffer;
use arrow::compute::cast;
use arrow::datatypes::DataType;
use datafusion::common::Result;

use super::piece::{Piece, Sums, TermStatistics};
use super::ring::Ring;
use crate::algorithm::Key;
use crate::algorithm::aggregate::comoments::CoMoments;
use crate::algorithm::aggregate::double_double::DoubleDouble;
use crate::algorithm::aggregate::segment_tree::Monoid;
use crate::algorithm::parallel::threads::Threads;
use crate::output::aggregates::contribution::{Content, Contribution};
use crate::output::aggregates::covariance::comoments_array;
use crate::output::aggregates::totals::{IndexedMeasures, ProbeResults};
use crate::output::columns::Columns;

/// A float is accepted if its error is sure to be below this share of it.
const MAX_RELATIVE_ERROR: f64 = 1e-10;

/// The kind of aggregate function, which decides the columns of its state.
#[derive(Debug, Clone, PartialEq)]
pub enum Statistic {
    Count,
    /// With the type of the sum.
    Sum(DataType),
    Average(DataType),
    Variance,
    Covariance,
}

impl Statistic {
    /// The highest power of the arguments that it needs.
    pub fn degree(&self) -> usize {
        match self {
            Self::Count => 0,
            Self::Sum(_) | Self::Average(_) => 1,
            Self::Variance | Self::Covariance => 2,
        }
    }
}

#[derive(Debug)]
pub struct Summation {
    pub statistic: Statistic,
    /// Whether it is computed in floats, and not in integers.
    pub is_float: bool,
    /// The first has all the matches. The others are the branches of the summands.
    pub pieces: Vec<Piece>,
    pub summands: u64,
}

/// What is known of one piece: the statistics of its terms, and the results for [`Piece::sums`].
pub type PieceResults<'a> = (&'a TermStatistics, Vec<&'a ProbeResults>);

impl Summation {
    /// [`Piece::index`] for the piece at `position`.
    pub fn index(
        &self,
        position: usize,
        columns: &Columns,
        group_starts: &[u32],
        threads: &Threads,
    ) -> Result<(IndexedMeasures, TermStatistics)> {
        let piece = &self.pieces[position];
        match () {
            _ if self.is_float => piece.index::<DoubleDouble>(columns, group_starts, threads),
            _ if self.fits_64_bits() => piece.index::<i64>(columns, group_starts, threads),
            _ => piece.index::<i128>(columns, group_starts, threads),
        }
    }

    /// Whether an `i64` holds each integer term, and as much of the sum as its type keeps.
    fn fits_64_bits(&self) -> bool {
        let fits = |data_type: &DataType| !matches!(data_type, DataType::UInt64 | DataType::Decimal128(..));
        let mut terms = self.pieces[0].terms.iter().map(|term| term.row.expression.data_type(&term.row.mapping.schema));
        terms.all(|data_type| data_type.is_ok_and(|data_type| fits(&data_type)))
            && !matches!(&self.statistic, Statistic::Sum(sum) | Statistic::Average(sum) if !fits(sum))
    }

    /// The state of each `outer` row, which comes with the number of its equality group.
    pub fn contribution(
        &self,
        results: &[PieceResults],
        outer: (&Columns, Option<&[Key]>),
        threads: &Threads,
    ) -> Result<Contribution> {
        match () {
            _ if self.is_float => self.float_states(self.sums(results, outer, threads)?),
            _ if self.fits_64_bits() => self.integer_states(&self.sums::<i64>(results, outer, threads)?),
            _ => self.integer_states(&self.sums::<i128>(results, outer, threads)?),
        }
    }

    fn integer_states<R: Ring + Into<i128>>(&self, sums: &Sums<R>) -> Result<Contribution> {
        self.states(sums, |rows, data_type| {
            let totals = rows.set_indices().map(|row| sums.powers[0][row].into());
            Ok(match data_type {
                DataType::Decimal128(..) => {
                    Arc::new(Decimal128Array::from_iter_values(totals).with_data_type(data_type.clone()))
                }
                DataType::UInt64 => Arc::new(UInt64Array::from_iter_values(totals.map(|total| total as u64))),
                _ => cast(&Int64Array::from_iter_values(totals.map(|total| total as i64)), data_type)?,
            })
        })
    }

    /// Adds up the pieces.
    fn sums<R: Ring>(
        &self,
        results: &[PieceResults],
        outer: (&Columns, Option<&[Key]>),
        threads: &Threads,
    ) -> Result<Sums<R>> {
        let sums_of = |piece: usize| self.pieces[piece].sums::<R>(results[piece].0, &results[piece].1, outer, threads);
        let (mut all, mut counted) = (sums_of(0)?, vec![0; outer.0.rows()]);
        all.powers.resize(all.powers.len().max(1), vec![R::IDENTITY; counted.len()]);
        for piece in 1..self.pieces.len() {
            let sums = sums_of(piece)?;
            for (row, counted) in counted.iter_mut().enumerate() {
                *counted += sums.counts[row];
                all.has_nan[row] |= sums.has_nan[row];
                all.is_declined[row] |= sums.is_declined[row];
            }
            let totals = all.powers[0].iter_mut().zip(sums.powers.iter().flatten());
            totals.for_each(|(total, &sum)| *total = total.combine(sum));
        }
        for (row, counted) in counted.into_iter().enumerate() {
            all.is_declined[row] |= counted != self.summands * all.counts[row];
        }
        Ok(all)
    }

    /// The state of a count, a sum or an average. `totals` gives the sums of the given rows, in the given type.
    fn states<R>(
        &self,
        sums: &Sums<R>,
        totals: impl Fn(&BooleanBuffer, &DataType) -> Result<ArrayRef>,
    ) -> Result<Contribution> {
        let rows = accepted_rows(sums);
        let counts = || rows.set_indices().map(|row| sums.counts[row]);
        let states: Vec<ArrayRef> = match &self.statistic {
            Statistic::Sum(data_type) => vec![totals(&rows, data_type)?],
            Statistic::Average(data_type) => {
                vec![Arc::new(UInt64Array::from_iter_values(counts())), totals(&rows, data_type)?]
            }
            _ => vec![Arc::new(Int64Array::from_iter_values(counts().map(|count| count as i64)))],
        };
        Ok(Contribution { rows, content: Content::States(states), declined: sums.is_declined[..].into() })
    }

    fn float_states(&self, mut sums: Sums<DoubleDouble>) -> Result<Contribution> {
        if self.statistic.degree() == 2 {
            return self.moments(sums);
        }
        for (row, total) in sums.powers[0].iter().enumerate().filter(|_| self.statistic != Statistic::Count) {
            sums.is_declined[row] |= !sums.has_nan[row] && !is_accurate(*total, total.high);
        }
        let total = |row: usize| if sums.has_nan[row] { f64::NAN } else { sums.powers[0][row].high };
        self.states(&sums, |rows, _| Ok(Arc::new(Float64Array::from_iter_values(rows.set_indices().map(total)))))
    }

    /// The state of a variance or a covariance.
    fn moments(&self, mut sums: Sums<DoubleDouble>) -> Result<Contribution> {
        let (arguments, mut all) = (sums.shifts.len(), Vec::new());
        for row in (0..sums.counts.len()).filter(|&row| sums.counts[row] > 0) {
            let (count, power) = (sums.counts[row], |power: usize| sums.powers[power][row]);
            let (matches, per_match) = (DoubleDouble::of(count as f64), DoubleDouble::of(count as f64).reciprocal());
            // (n Σab - Σa Σb) / n, where `products` is the position of Σab. One point deviates from nothing.
            let deviations = |products: usize, a: usize, b: usize| match count {
                1 => DoubleDouble::IDENTITY,
                _ => power(products).times(matches).combine(power(a).times(power(b)).negated()).times(per_match),
            };
            let axes = [0, arguments - 1];
            let means = axes.map(|axis| sums.shifts[axis][row].combine(power(axis).times(per_match)));
            let squares = axes.map(|axis| deviations(arguments + axis, axis, axis));
            let products = deviations(sums.powers.len() - 1, axes[0], axes[1]);
            let is_sure = squares.iter().all(|&square| is_accurate(square, square.high))
                && is_accurate(products, (squares[0].high * squares[1].high).sqrt())
                && means.iter().all(|mean| mean.high.is_finite());
            // Which argument is NaN matters to a covariance, and is not known.
            sums.is_declined[row] |= if sums.has_nan[row] { arguments == 2 } else { !is_sure };
            let float = |number: DoubleDouble| if sums.has_nan[row] { f64::NAN } else { number.high };
            let (pivot, squares, products) = (means.map(float), squares.map(float), float(products));
            let moments = CoMoments { count: count as f64, pivot, sums: [0.0; 2], squares, products };
            all.extend((!sums.is_declined[row]).then_some(moments));
        }
        let floats = |field: fn(&CoMoments) -> f64| Arc::new(Float64Array::from_iter_values(all.iter().map(field)));
        let states: Vec<ArrayRef> = match self.statistic {
            Statistic::Covariance => vec![comoments_array(all)?],
            _ => vec![
                Arc::new(UInt64Array::from_iter_values(all.iter().map(|moments| moments.count as u64))),
                floats(|moments| moments.pivot[0]),
                floats(|moments| moments.squares[0]),
            ],
        };
        Ok(Contribution {
            rows: accepted_rows(&sums),
            content: Content::States(states),
            declined: sums.is_declined[..].into(),
        })
    }
}

fn accepted_rows<R>(sums: &Sums<R>) -> BooleanBuffer {
    BooleanBuffer::collect_bool(sums.counts.len(), |row| sums.counts[row] > 0 && !sums.is_declined[row])
}

fn is_accurate(number: DoubleDouble, scale: f64) -> bool {
    number.high.is_finite() && number.error <= MAX_RELATIVE_ERROR * scale.abs()
}
