//! Sums one branch of a polynomial argument over the matches of each outer row.
//!
//! An argument with a `CASE`, `least` or `greatest` is a different polynomial on different matches. Each is a *piece*.
//! [`Piece::index`] computes its monomials for all indexed rows, once. [`Piece::sums`] gets their sums over each outer
//! row's matches, and applies that row's coefficients.
//!
//! A centered term is summed as its difference from a *pivot*, a typical value in its equality group:
//!
//! ```text
//! (s.price - r.price)², with prices near the pivot 1e9, d = s.price - 1e9 and c = 1e9 - r.price
//!
//! 1 × sum(d²) + 2c × sum(d) + c² × count      all of which are small
//! ```

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray};
use arrow::buffer::BooleanBuffer;
use arrow::datatypes::UInt64Type;
use datafusion::common::Result;

use super::expression_tree::{Formula, Monomial, Polynomial, Term};
use super::ring::{LARGEST_REGULAR, Ring};
use super::span::Span;
use crate::algorithm::Key;
use crate::algorithm::parallel::threads::Threads;
use crate::expressions::{RowExpr, true_rows};
use crate::output::aggregates::deferred_errors::evaluate_deferring_errors;
use crate::output::aggregates::monoids::counts;
use crate::output::aggregates::totals::{IndexedMeasures, ProbeResults};
use crate::output::aggregates::values::erase;
use crate::output::columns::Columns;
use crate::side::Sides;

/// The positions of a piece's measures. The first two are left out if they would be all ones, or all zeros.
const COUNT: usize = 0;
const IRREGULAR: usize = 1;
const FIRST_MONOMIAL: usize = 2;

/// What a row adds to the count of irregular rows. NaNs are counted in its high half, since they decide the result.
const INFINITE_OR_FAILING: u64 = 1;
const NOT_A_NUMBER: u64 = 1 << 32;

#[derive(Debug, Clone)]
pub struct Piece {
    pub terms: Vec<Term>,
    /// What a match must satisfy on each side by itself.
    pub filters: Sides<Option<RowExpr>>,
    /// The aggregate's arguments.
    pub arguments: Vec<Formula>,
    /// Further terms that keep a match from counting if they are NULL.
    pub strict_terms: Vec<usize>,
    /// The formulas that must not overflow.
    pub checked: Vec<Formula>,
    /// The highest power of the arguments that is needed: 0 for a count, 1 for a sum and 2 for a variance.
    pub degree: usize,
}

/// What a piece knows of the indexed rows, beside the values of its monomials.
#[derive(Default)]
pub struct TermStatistics {
    /// For each inner term, its finite values.
    spans: Vec<Span>,
    /// For each centered term, its packed pivot for each equality group.
    pivots: Vec<Option<ArrayRef>>,
}

/// The results of a piece. Each inner vector has an entry for each outer row.
pub struct Sums<R> {
    /// The matches that count.
    pub counts: Vec<u64>,
    /// The sum of each argument. At degree 2, the sums of their squares follow, and then that of their product.
    pub powers: Vec<Vec<R>>,
    /// At degree 2, a constant that has been subtracted from each argument.
    pub shifts: Vec<Vec<R>>,
    /// Whether an argument is NaN on some match.
    pub has_nan: Vec<bool>,
    pub is_declined: Vec<bool>,
}

/// The terms of one side, evaluated on its rows.
struct TermValues<R> {
    /// Empty for a term of the other side.
    values: Vec<Vec<R>>,
    /// The rows that pass the filter, and have no NULL in a strict term.
    counted: BooleanBuffer,
    /// What each row adds to the count of irregular rows.
    irregular: Vec<u64>,
    spans: Vec<Span>,
}

impl Piece {
    /// The inner products that have to be summed.
    pub fn monomials(&self) -> Vec<Monomial> {
        let no_rows = vec![Vec::<i128>::new(); self.terms.len()];
        let (powers, _) = self.polynomials(no_rows, 0);
        let mut monomials = Vec::from_iter(powers.into_iter().flat_map(|power| power.0).map(|(monomial, _)| monomial));
        monomials.retain(|monomial| !monomial.is_empty());
        monomials.sort_unstable();
        monomials.dedup();
        monomials
    }

    /// The polynomials for [`Sums::powers`], and the shifts. `constants` has the values of each outer term, and the
    /// pivots of each centered one.
    fn polynomials<R: Ring>(&self, constants: Vec<Vec<R>>, rows: usize) -> (Vec<Polynomial<R>>, Vec<Vec<R>>) {
        let polynomial = |(position, (term, constant)): (usize, (&Term, Vec<R>))| {
            let variable = term.is_inner().then(|| (vec![position], vec![R::of_integer(1); rows]));
            let constant = (!term.is_inner() || term.is_centered).then_some((Vec::new(), constant));
            Polynomial(variable.into_iter().chain(constant).collect())
        };
        let terms = Vec::from_iter(self.terms.iter().zip(constants).enumerate().map(polynomial));
        let arguments = self.arguments.iter().filter(|_| self.degree > 0);
        let mut powers = Vec::from_iter(arguments.map(|argument| argument.expand(&terms)));
        if self.degree < 2 {
            return (powers, Vec::new());
        }
        // A variance does not depend on a constant. Without it, equal values give exactly zero.
        let shifts = powers.iter_mut().map(|power| power.take_constant(rows)).collect();
        let product = (powers.len() == 2).then(|| powers[0].times(&powers[1]));
        let squares = Vec::from_iter(powers.iter().map(|power| power.times(power)));
        (powers.into_iter().chain(squares).chain(product).collect(), shifts)
    }

    fn evaluate<R: Ring>(&self, is_inner: bool, columns: &Columns, threads: &Threads) -> Result<TermValues<R>> {
        let mut irregular = vec![0; columns.rows()];
        let mut evaluate = |row: &RowExpr, wanted: Option<&BooleanBuffer>, is_needed: bool| -> Result<ArrayRef> {
            let (values, failure) = evaluate_deferring_errors(row, columns, wanted, threads)?;
            let failing = failure.into_iter().filter(|_| is_needed).flat_map(|failure| failure.rows);
            failing.for_each(|row| irregular[row] = INFINITE_OR_FAILING);
            Ok(values)
        };
        let passing = match if is_inner { &self.filters.left } else { &self.filters.right } {
            Some(filter) => true_rows(evaluate(filter, None, true)?.as_boolean()),
            None => BooleanBuffer::new_set(columns.rows()),
        };
        let strict = self.arguments.iter().flat_map(Formula::strict_terms).chain(self.strict_terms.iter().copied());
        let (strict, mut counted) = (Vec::from_iter(strict), passing.clone());
        let (mut values, mut spans) = (vec![Vec::new(); self.terms.len()], vec![Span::ZERO; self.terms.len()]);
        let is_used = |position: usize| strict.contains(&position) || !self.checked.is_empty();
        for (position, term) in
            self.terms.iter().enumerate().filter(|&(position, term)| term.is_inner() == is_inner && is_used(position))
        {
            let array = evaluate(&term.row, Some(&passing), strict.contains(&position))?;
            let numbers = &mut values[position];
            *numbers = R::of_array(&array)?;
            if term.is_reciprocal {
                numbers.iter_mut().for_each(|number| *number = number.reciprocal());
            }
            let valid = array.nulls().map_or(passing.clone(), |nulls| nulls.inner() & &passing);
            (!&valid).set_indices().for_each(|row| numbers[row] = R::IDENTITY);
            let span_of = |(start, end)| R::span_of(numbers[start..end].iter().copied());
            spans[position] = valid.set_slices().map(span_of).reduce(Span::union).unwrap_or(Span::ZERO);
            if strict.contains(&position) {
                counted = &counted & &valid;
            }
        }
        for numbers in strict.iter().map(|&term| &values[term]).filter(|_| !R::IS_ALWAYS_FINITE) {
            for (row, float) in numbers.iter().map(|number| number.to_f64()).enumerate() {
                if (float.is_nan() || float.abs() > LARGEST_REGULAR) && counted.value(row) {
                    irregular[row] |= if float.is_nan() { NOT_A_NUMBER } else { INFINITE_OR_FAILING };
                }
            }
        }
        Ok(TermValues { values, counted, irregular, spans })
    }

    /// Evaluates the monomials on the indexed rows. `group_starts` has the first row of each equality group.
    pub fn index<R: Ring>(
        &self,
        columns: &Columns,
        group_starts: &[u32],
        threads: &Threads,
    ) -> Result<(IndexedMeasures, TermStatistics)> {
        let TermValues { mut values, counted, irregular, spans } = self.evaluate::<R>(true, columns, threads)?;
        let (rows, mut pivots) = (columns.rows(), vec![None; self.terms.len()]);
        let regular = &counted & &BooleanBuffer::collect_bool(rows, |row| irregular[row] == 0);
        let centered = (0..self.terms.len()).filter(|&term| self.terms[term].is_centered && !values[term].is_empty());
        for position in Vec::from_iter(centered) {
            let center = |ends: &[u32]| {
                let (start, end) = (ends[0] as usize, ends[1] as usize);
                let typical = (start.midpoint(end)..end).chain(start..end).find(|&row| regular.value(row));
                let pivot = typical.map_or(R::IDENTITY, |row| values[position][row]);
                let differences = values[position][start..end].iter_mut();
                differences.for_each(|value| *value = value.combine(pivot.negated()));
                pivot
            };
            pivots[position] = Some(R::pack(group_starts.windows(2).map(center).collect()));
        }

        let mut measures = Vec::new();
        if counted.count_set_bits() < rows {
            measures.push((COUNT, counts(rows, move |row| counted.value(row).into(), threads)?));
        }
        if irregular.iter().any(|&irregular| irregular > 0) {
            measures.push((IRREGULAR, counts(rows, move |row| irregular[row], threads)?));
        }
        for (monomial, position) in self.monomials().into_iter().zip(FIRST_MONOMIAL..) {
            let mut products = vec![R::IDENTITY; rows];
            threads.for_parts(&mut products, |first, products| {
                for (start, end) in regular.slice(first, products.len()).set_slices() {
                    let (products, factors) =
                        (&mut products[start..end], |term: usize| &values[term][first + start..first + end]);
                    products.copy_from_slice(factors(monomial[0]));
                    for &term in &monomial[1..] {
                        products
                            .iter_mut()
                            .zip(factors(term))
                            .for_each(|(product, &factor)| *product = product.times(factor));
                    }
                }
            })?;
            measures.push((position, erase(rows, move |row| products[row], |sums| Ok(R::pack(sums)), threads)?));
        }
        Ok((IndexedMeasures::of_states(measures), TermStatistics { spans, pivots }))
    }

    /// Applies the coefficients of the `outer` rows. `groups` has their equality groups.
    ///
    /// The piece's matches are those of the first of `results`, less those of the second if there is one.
    pub fn sums<R: Ring>(
        &self,
        statistics: &TermStatistics,
        results: &[&ProbeResults],
        (outer, groups): (&Columns, Option<&[Key]>),
        threads: &Threads,
    ) -> Result<Sums<R>> {
        let rows = outer.rows();
        let counts_at = |position: usize, otherwise: &dyn Fn(&ProbeResults) -> Vec<u64>| {
            let of_each = results.iter().map(|results| match results.state(position) {
                Some(counts) => counts.as_primitive::<UInt64Type>().values().to_vec(),
                None => otherwise(results),
            });
            of_each.reduce(|all, less| all.iter().zip(less).map(|(all, less)| all - less).collect()).unwrap_or_default()
        };
        let mut counts = counts_at(COUNT, &|results| results.counts.clone());
        let irregular = counts_at(IRREGULAR, &|_| vec![0; rows]);

        let mut terms = self.evaluate::<R>(false, outer, threads)?;
        let span_on = |row: usize, term: usize| match terms.values[term].get(row) {
            Some(value) => Span::of(value.to_f64()),
            None => statistics.spans[term],
        };
        let span_on_all =
            |term: usize| if self.terms[term].is_inner() { statistics.spans[term] } else { terms.spans[term] };
        let may_overflow =
            |span_of: &dyn Fn(usize) -> Span| self.checked.iter().any(|formula| formula.span(&span_of).is_none());
        let checks_each_row = may_overflow(&span_on_all);
        let (mut has_nan, mut is_declined) = (vec![false; rows], vec![false; rows]);
        for row in (0..rows).filter(|&row| counts[row] > 0 || irregular[row] > 0) {
            let irregular = terms.irregular[row] | if terms.counted.value(row) { irregular[row] } else { 0 };
            has_nan[row] = irregular >= NOT_A_NUMBER;
            is_declined[row] = irregular % NOT_A_NUMBER > 0
                || (checks_each_row && irregular == 0 && may_overflow(&|term| span_on(row, term)));
        }
        (!&terms.counted).set_indices().for_each(|row| counts[row] = 0);

        for (constants, pivots) in terms.values.iter_mut().zip(&statistics.pivots) {
            if let Some(pivots) = pivots.as_ref().map(R::unpack) {
                let pivot_of = |row: usize| pivots.get(groups.map_or(0, |groups| groups[row] as usize)).copied();
                *constants = (0..rows).map(|row| pivot_of(row).unwrap_or(R::IDENTITY)).collect();
            }
        }
        let mut moments =
            vec![(Monomial::new(), Vec::from_iter(counts.iter().map(|&count| R::of_integer(count.into()))))];
        for (monomial, position) in self.monomials().into_iter().zip(FIRST_MONOMIAL..) {
            let of_each = results.iter().filter_map(|results| results.state(position)).map(R::unpack);
            let sums = of_each
                .reduce(|all, less| all.iter().zip(less).map(|(all, less)| all.combine(less.negated())).collect());
            moments.push((monomial, sums.unwrap_or_default()));
        }
        let (powers, shifts) = self.polynomials(terms.values, rows);
        let total = |polynomial: Polynomial<R>| {
            let mut totals = vec![R::IDENTITY; rows];
            for (monomial, coefficients) in polynomial.0 {
                let sums = moments.iter().filter(|(known, _)| *known == monomial).flat_map(|(_, sums)| sums);
                for (row, (coefficient, &sum)) in coefficients.into_iter().zip(sums).enumerate() {
                    if counts[row] > 0 {
                        totals[row] = totals[row].combine(coefficient.times(sum));
                    }
                }
            }
            totals
        };
        let powers = powers.into_iter().map(total).collect();
        Ok(Sums { counts, powers, shifts, has_nan, is_declined })
    }
}

impl TermStatistics {
    pub fn memory_size(&self) -> usize {
        self.pivots.iter().flatten().map(Arc::as_ref).map(Array::get_array_memory_size).sum()
    }
}
