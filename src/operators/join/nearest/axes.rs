//! Decides how much each term and each inequality matters to a search, and orders the rows of either side by that.
//!
//! A k-d tree works best if its nodes have the shape of the region that a probe searches. No formula is recognized for
//! that. On a sample of close pairs, each term is nudged, to see how fast the score or a comparison follows it:
//!
//! ```text
//! abs(r.x - s.x) + 100 * abs(r.y - s.y)       slopes 1 and 100, so nodes are 100 times as long in x as in y
//! ```
//!
//! The region's size then follows from the share of the rows that it holds.

use arrow::array::ArrayRef;
use datafusion::common::Result;

use super::formulas::{Formulas, sort_positions};
use super::term_values::TermValues;
use crate::algorithm::Key;
use crate::algorithm::kd_tree::clustering::{Scale, ScaledKeys, cluster};
use crate::algorithm::kd_tree::nodes::FAN_OUT;
use crate::algorithm::keys::batch::BatchKeys;
use crate::algorithm::keys::inequality::Inequality;
use crate::algorithm::parallel::simd::vectorized;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::sort::layout::PairSample;
use crate::algorithm::sort::permutation::{Groups, Permutation, Sorted};
use crate::algorithm::sort::sample::sample_positions;
use crate::algorithm::sort::scatter::values_of;
use crate::condition::arithmetic::formula::{Formula, Operation, Term};
use crate::condition::arithmetic::interval::{Interval, Kind};
use crate::condition::arithmetic::interval_array::IntervalArray;
use crate::condition::arithmetic::program::ORDINARY;
use crate::operators::join::read::keyed_batch::{KeyedBatch, gather_column, keys_of_all, sampled_rows};
use crate::side::{Side, Sides};

const SAMPLED_ROWS: usize = 128;
const SAMPLED_PROBES: usize = 32;
/// A term is nudged by this share of its spread.
const NUDGE: f64 = 1.0 / 256.0;
/// The weight of a whole axis that is divided only when no other is left, and of one that is divided before all others.
const LAST: f64 = 1e-6;
const FIRST: f64 = 1e30;

/// For each axis, the inverse of the width that a probe searches along it.
#[derive(Debug)]
pub struct Weights {
    /// In the unit of each term.
    pub terms: Vec<f64>,
    /// The key columns of each inequality. Its width is a share of the rows.
    keys: Vec<(Sides<usize>, f64)>,
}

/// The rows of one side in k-d order.
pub struct Clustered {
    pub order: Permutation,
    pub group_starts: Vec<u32>,
    /// In that order.
    pub terms: Vec<TermValues>,
    /// The term that most rows are sorted by within their group, if there is one.
    pub sorted_by: Option<usize>,
}

/// The batches of one side, with what they can be ordered by.
pub struct Unordered<'a> {
    pub side: Side,
    pub batches: &'a [KeyedBatch],
    /// Batch by batch, the value of each term.
    pub terms: Vec<Vec<TermValues>>,
    /// The rank of each row of the chunk, if that breaks ties.
    pub ranks: Option<&'a [u32]>,
}

#[derive(Clone, Copy)]
enum Axis {
    Term(usize),
    Key(usize),
    Rank,
}

/// The cross product of a sample of each side, probe by probe, as an array for each term.
struct SampledPairs {
    terms: Vec<IntervalArray>,
    /// The width of each term's values, without outliers.
    spreads: Vec<f64>,
    is_indexed: Vec<bool>,
    rows: usize,
    probes: usize,
}

impl Weights {
    /// `inequalities` are those for the `indexed` side.
    pub fn new(
        formulas: &Formulas,
        inequalities: &[Inequality],
        indexed: &Unordered,
        probing: &[KeyedBatch],
        rows_per_group: usize,
    ) -> Self {
        let least_share = (FAN_OUT as f64 / rows_per_group.max(1) as f64).min(1.0);
        let (mut keys, mut matching) = (Vec::new(), 1.0);
        if !inequalities.is_empty() {
            let sample =
                PairSample::of_distinct_rows(inequalities, &keys_of_all(indexed.batches), &keys_of_all(probing));
            matching = sample.match_rate();
            keys.extend(inequalities.iter().enumerate().map(|(position, inequality)| {
                let columns = Sides::with(indexed.side, inequality.indexed, inequality.probing);
                (columns, sample.rate_with_partner(position).max(least_share).recip())
            }));
        }
        let sampled = (least_share < 1.0).then(|| SampledPairs::new(formulas, indexed, probing).ok()).flatten();
        let Some(pairs) = sampled else { return Self { terms: vec![1.0; formulas.terms.len()], keys } };

        let mut terms = vec![0.0; formulas.terms.len()];
        let mut raise =
            |weights: Vec<f64>| terms.iter_mut().zip(weights).for_each(|(most, weight)| *most = weight.max(*most));
        for condition in &formulas.conditions {
            matching *= pairs.share(&condition.evaluate(&pairs.terms));
            for comparison in condition.parts().into_iter().filter(|part| matches!(part.operation, Operation::Less)) {
                let excess = Formula { operation: Operation::Subtract, kind: Kind::Double, ..comparison.clone() };
                let share = pairs.share(&comparison.evaluate(&pairs.terms)).max(least_share);
                raise(pairs.weights(&excess, |excess| excess.low, share));
            }
        }
        if let Some((score, options)) = &formulas.score {
            let share = least_share / matching.max(least_share);
            raise(pairs.weights(score, |score| sort_positions(score, *options).low, share));
        }
        for ((weight, term), spread) in terms.iter_mut().zip(&formulas.terms).zip(&pairs.spreads) {
            *weight = if term.kind == Kind::Boolean { FIRST } else { weight.max(LAST / spread) };
        }
        Self { terms, keys }
    }

    /// Orders the given `rows` of each batch by their `groups`, and within those into leaves of `leaf_rows`.
    pub fn cluster(
        &self,
        formulas: &Formulas,
        input: &Unordered,
        rows: Vec<Vec<u32>>,
        (groups, leaf_rows): (Option<usize>, usize),
        threads: &Threads,
    ) -> Result<Clustered> {
        let (axes, keys) = (self.axes(formulas, input, &rows), keys_of_all(input.batches));
        let keys_of = |(axis, scale): &(Axis, Scale), batch: usize| match *axis {
            Axis::Term(term) => keys_along(scale, &input.terms[batch][term]),
            Axis::Key(column) => keys[batch].columns[column].to_vec(),
            Axis::Rank => input
                .ranks
                .iter()
                .flat_map(|ranks| &ranks[input.batches[batch].row_range()])
                .map(|&rank| rank.into())
                .collect(),
        };
        let of_batches = |axis| threads.map(0..keys.len(), |batch| keys_of(axis, batch));
        let group_ids = BatchKeys::groups_of(&keys);
        let grouping = groups.map(|count| Groups { numbers: &group_ids, count });
        let Sorted { mut order, keys: sorted_keys, group_starts } = match axes.first() {
            Some(first) => Permutation::sort(rows, grouping, &values_of(&slices(&of_batches(first)?)), threads)?,
            None => Permutation::sort(rows, grouping, &|_| |_| 0, threads)?,
        };

        let of_side = |term: usize| formulas.terms[term].side == input.side;
        let arrange = |term: usize| {
            let batches = Vec::from_iter(input.terms.iter().map(|terms| &terms[term]));
            let is_own_key = matches!(axes.first(), Some(&(Axis::Term(first), Scale::Linear { typical: Scale::WHOLE_NUMBERS, .. })) if first == term)
                && is_whole(&formulas.terms[term])
                && batches.iter().all(|values| matches!(values, TermValues::Points(_)));
            match of_side(term) {
                true if is_own_key && let Some(points) = TermValues::of_whole_keys(&sorted_keys, threads)? => {
                    Ok(points)
                }
                true => TermValues::arranged(&batches, &order, threads),
                false => Ok(TermValues::default()),
            }
        };
        let mut terms = (0..formulas.terms.len()).map(arrange).collect::<Result<Vec<_>>>()?;
        let mut scaled =
            Vec::from_iter(axes.first().map(|(_, scale)| ScaledKeys { keys: sorted_keys, scale: scale.clone() }));
        for axis in axes.iter().skip(1) {
            let keys = match axis {
                (Axis::Term(term), scale) => keys_along(scale, &terms[*term]),
                _ => order.arrange(&values_of(&slices(&of_batches(axis)?)), threads)?,
            };
            scaled.push(ScaledKeys { keys, scale: axis.1.clone() });
        }
        let mut sorted_by = if let Some((Axis::Term(term), _)) = axes.first() { Some(*term) } else { None };
        if let Some(positions) = cluster(&scaled, &group_starts, leaf_rows, threads)? {
            let unmoved = (0..).zip(&positions).filter(|&(position, &earlier)| position == earlier).count();
            sorted_by = sorted_by.filter(|_| 2 * unmoved > positions.len());
            for term in (0..terms.len()).filter(|&term| of_side(term)) {
                terms[term] = terms[term].gather(&positions, threads)?;
            }
            order.then_move(positions);
        }
        Ok(Clustered { order, group_starts, terms, sorted_by })
    }

    /// The axes of one side, with the widest first.
    fn axes(&self, formulas: &Formulas, input: &Unordered, rows: &[Vec<u32>]) -> Vec<(Axis, Scale)> {
        let sample = sample_positions(&Vec::from_iter(rows.iter().map(Vec::len)), SAMPLED_ROWS).into_iter();
        let sample = Vec::from_iter(sample.map(|(batch, position)| (batch, rows[batch][position] as usize)));
        let mut axes = Vec::new();
        for term in (0..self.terms.len()).filter(|&term| formulas.terms[term].side == input.side) {
            let values = Vec::from_iter(sample.iter().map(|&(batch, row)| input.terms[batch][term].get(row)));
            let magnitudes = sorted_numbers(values.iter().map(|value| value.magnitudes()));
            let least = if is_whole(&formulas.terms[term]) { Scale::WHOLE_NUMBERS } else { 0.0 };
            let typical = magnitudes.get(magnitudes.len() / 2).map_or(0.0, |median| 4.0 * median).max(least);
            let scale = Scale::Linear { typical, weight: self.terms[term] };
            let is_constant = values.windows(2).all(|pair| pair[0] == pair[1]);
            let width = if is_constant { 0.0 } else { spread_of(values.into_iter()) * self.terms[term] };
            axes.push((width, Axis::Term(term), scale));
        }
        let mut add = |axis, weight, key_of: &dyn Fn(&KeyedBatch, usize) -> Key| {
            let mut sample = Vec::from_iter(sample.iter().map(|&(batch, row)| key_of(&input.batches[batch], row)));
            sample.sort_unstable();
            axes.push((weight, axis, Scale::Quantiles { sample, weight }));
        };
        for (position, (columns, weight)) in self.keys.iter().enumerate() {
            let column = columns[input.side];
            if self.keys[..position].iter().all(|(earlier, _)| earlier[input.side] != column) {
                add(Axis::Key(column), *weight, &|keyed, row| keyed.keys.columns[column][row]);
            }
        }
        if let Some(ranks) = input.ranks {
            add(Axis::Rank, LAST * LAST, &|keyed, row| ranks[keyed.first_row + row].into());
        }
        axes.sort_by(|a, b| b.0.total_cmp(&a.0));
        axes.into_iter().map(|(_, axis, scale)| (axis, scale)).collect()
    }
}

impl<'a> Unordered<'a> {
    /// Fails if a term raises an error, which it may on a row that has no match.
    pub fn new(formulas: &Formulas, side: Side, batches: &'a [KeyedBatch], threads: &Threads) -> Result<Self> {
        let terms = threads.map(batches, |KeyedBatch { batch, .. }| {
            TermValues::of_all(&formulas.terms, side, batch.num_rows(), |column| {
                Ok(ArrayRef::clone(batch.column(column)))
            })
        });
        Ok(Self { side, batches, terms: terms?.into_iter().collect::<Result<_>>()?, ranks: None })
    }
}

impl SampledPairs {
    fn new(formulas: &Formulas, indexed: &Unordered, probing: &[KeyedBatch]) -> Result<Self> {
        let (rows, probes) = (sampled_rows(indexed.batches, SAMPLED_ROWS), sampled_rows(probing, SAMPLED_PROBES));
        let column = |column| gather_column(probing, column, &probes);
        let of_probes = TermValues::of_all(&formulas.terms, indexed.side.other(), probes.len(), column)?;
        let is_indexed = Vec::from_iter(formulas.terms.iter().map(|term| term.side == indexed.side));
        let (mut terms, mut spreads) = (Vec::new(), Vec::new());
        for (term, &is_indexed) in is_indexed.iter().enumerate() {
            let values = match is_indexed {
                true => Vec::from_iter(rows.iter().map(|&(batch, row)| indexed.terms[batch][term].get(row))),
                false => Vec::from_iter((0..probes.len()).map(|probe| of_probes[term].get(probe))),
            };
            let of_pair = |pair: usize| values[if is_indexed { pair % rows.len() } else { pair / rows.len() }];
            terms.push(IntervalArray::gather((0..rows.len() * probes.len()).map(of_pair)));
            spreads.push(spread_of(values.into_iter()));
        }
        Ok(Self { terms, spreads, is_indexed, rows: rows.len(), probes: probes.len() })
    }

    fn share(&self, truths: &IntervalArray) -> f64 {
        truths.iter().filter(|truth| truth.may_be_true()).count() as f64 / truths.len().max(1) as f64
    }

    /// The weights for a region that holds the `share` of the rows for which `formula` has the least `position`.
    fn weights(&self, formula: &Formula, position: impl Fn(Interval) -> f64, share: f64) -> Vec<f64> {
        let results = formula.evaluate(&self.terms).for_rows(self.rows * self.probes);
        // Each probe takes its second best value, since the best is often a flat spot, such as a distance of zero.
        let close_pair = |probe: usize| {
            let pairs = || (probe * self.rows..(probe + 1) * self.rows).map(|pair| (position(results.get(pair)), pair));
            let best = pairs().map(|(position, _)| position).fold(f64::INFINITY, f64::min);
            pairs().filter(|&(position, _)| position > best).min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, pair)| pair)
        };
        let close = Vec::from_iter((0..self.probes).filter_map(close_pair));
        let slope = |nudged: usize| {
            let nudge = |term: usize| if term == nudged { self.spreads[term] * NUDGE } else { 0.0 };
            let values = |(term, all): (usize, &IntervalArray)| {
                close.iter().map(|&pair| all.get(pair).widened(0.0, nudge(term))).collect()
            };
            let after =
                formula.evaluate(&Vec::from_iter(self.terms.iter().enumerate().map(values))).for_rows(close.len());
            let width = |result: Interval| result.high - result.low;
            let growths = after.iter().zip(&close).map(|(after, &pair)| width(after) - width(results.get(pair)));
            growths.filter(|growth| growth.is_finite()).sum::<f64>() / nudge(nudged)
        };
        let slopes = Vec::from_iter((0..self.terms.len()).map(slope));

        // The region is a cube in the units of the formula, less the axes that are shorter than its edge.
        let indexed = (0..slopes.len()).filter(|&term| self.is_indexed[term]);
        let mut lengths =
            Vec::from_iter(indexed.map(|term| slopes[term] * self.spreads[term]).filter(|&length| length > 0.0));
        lengths.sort_by(|a, b| b.total_cmp(a));
        let (mut edge, mut log_volume) = (0.0, share.ln());
        for (dimensions, &length) in (1..).zip(&lengths) {
            if length > edge {
                log_volume += length.ln();
                edge = (log_volume / f64::from(dimensions)).exp();
            }
        }
        slopes.into_iter().map(|slope| Some(slope / edge).filter(|weight| weight.is_finite()).unwrap_or(0.0)).collect()
    }
}

fn is_whole(term: &Term) -> bool {
    matches!(term.kind, Kind::Fixed { step: 1.0, .. })
}

fn sorted_numbers(values: impl Iterator<Item = Interval>) -> Vec<f64> {
    let mut numbers =
        Vec::from_iter(values.filter(|&value| ORDINARY.contains(value) && value.has_numbers()).map(|value| value.low));
    numbers.sort_by(f64::total_cmp);
    numbers
}

/// The width of the numbers among `values`, without the lowest and the highest 1/32 of them. It is above zero.
fn spread_of(values: impl Iterator<Item = Interval>) -> f64 {
    let numbers = sorted_numbers(values);
    let [low, .., high] = numbers[numbers.len() / 32..numbers.len() - numbers.len() / 32] else { return 1.0 };
    (high - low).max(1e-9 * high.abs()).max(1e-100)
}

fn keys_along(scale: &Scale, values: &TermValues) -> Vec<Key> {
    let typical = if let Scale::Linear { typical, .. } = scale { *typical } else { 0.0 };
    match values {
        TermValues::Points(points) => keys_of_points(points, typical),
        TermValues::Intervals(intervals) => {
            let key = |&value: &Interval| match ORDINARY.contains(value) {
                true => Scale::key_of(value.low, typical),
                false => Scale::NO_NUMBER,
            };
            intervals.iter().map(key).collect()
        }
    }
}

fn slices(batches: &[Vec<Key>]) -> Vec<&[Key]> {
    batches.iter().map(Vec::as_slice).collect()
}

vectorized! {
    fn keys_of_points(points: &[f64], typical: f64) -> Vec<Key> {
        let mut keys = vec![0; points.len()];
        keys.iter_mut().zip(points).for_each(|(key, &number)| *key = Scale::key_of(number, typical));
        keys
    }
}
