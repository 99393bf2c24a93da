//! Chooses the order of the indexed rows, from the selectivity of each inequality on a sample of pairs.
//!
//! One sort order serves two inequalities well. The *primary* inequality, which the rows are sorted by, gives each
//! probe a range, and the min/max tree prunes that range by the second. If further inequalities would rule out most of
//! what those two leave, the rows are tiled along several keys instead, as when an R-tree is bulk-loaded.
//!
//! [`Layout::choose`] takes the selectivities from a [`PairSample`], which tests each inequality on every pair of a
//! sampled indexed row and a sampled probe.
//!
//! ```text
//! condition (i is indexed, p probes)     layout
//! i.a < p.x                              sorted by a
//! i.a BETWEEN p.x AND p.y                sorted by a; the opposite inequality gives the start of the range
//! i.lo <= p.hi AND i.hi >= p.lo          sorted by the key of the more selective one
//! boxes that overlap in x and in y       tiled by an x key and a y key, unless one dimension leaves few candidates
//! ```

use super::outliers::{Pair, without_outliers};
use super::sample::sample_positions;
use crate::algorithm::Key;
use crate::algorithm::keys::batch::BatchKeys;
use crate::algorithm::keys::inequality::{Axis, Inequality};
use crate::algorithm::keys::key_order::KeyOrder;
use crate::algorithm::parallel::simd::{LANES, Mask, lanes_where, vectorized};

/// This many rows of a batch show whether it is likely to be sorted.
const ORDER_SAMPLE_ROWS: usize = 256;
const SAMPLE_ROWS: usize = 128;
/// A probe checks this many candidate rows in less time than a search through tiles takes.
pub const CHEAP_CANDIDATES: f64 = 96.0;
/// Another axis is added only if its inequalities leave fewer than one in this many candidates.
const MIN_REDUCTION: usize = 3;

/// The order of the indexed rows within each equality group.
#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Layout {
    /// Sorted by the sort keys of the `primary` inequality, so that its matches are one range. `opposite` is an
    /// inequality that limits the same key from the other end, as in a band. Both are positions among the inequalities.
    Sorted { primary: usize, opposite: Option<usize> },
    /// Divided along each of `axes` in turn, for conditions that no one sort order serves. A join without inequalities
    /// has no axes, and its rows are ordered only by group.
    Tiled { axes: Vec<Axis> },
}

/// The cross product of a sample of each side, with the pairs that satisfy each inequality.
#[derive(Debug)]
pub struct PairSample {
    /// The batch and the row of each sampled indexed row.
    pub indexed: Vec<(usize, usize)>,
    /// The batch and the row of each sampled probe.
    pub probing: Vec<(usize, usize)>,
    /// The number of pairs.
    pub pairs: usize,
    /// For each inequality, a bitmap with a bit for each pair, probe by probe.
    passes: Vec<Vec<Mask>>,
}

impl PairSample {
    pub fn new(inequalities: &[Inequality], indexed: &[&BatchKeys], probing: &[&BatchKeys]) -> Self {
        let rows = [indexed, probing].map(|batches| sample_rows(batches, SAMPLE_ROWS));
        Self::of_rows(inequalities, [indexed, probing], rows)
    }

    /// Like `new`, but samples different positions on the two sides. In a self-join no row is then paired with itself,
    /// which would overstate rare matches.
    pub fn of_distinct_rows(inequalities: &[Inequality], indexed: &[&BatchKeys], probing: &[&BatchKeys]) -> Self {
        // `sample_rows` may return fewer rows than asked for. The `LANES` spare ones keep a small shortfall from
        // costing a whole vector when `of_rows` rounds down.
        let half =
            |batches, first| sample_rows(batches, 2 * SAMPLE_ROWS + LANES).into_iter().skip(first).step_by(2).collect();
        Self::of_rows(inequalities, [indexed, probing], [half(indexed, 0), half(probing, 1)])
    }

    fn of_rows(
        inequalities: &[Inequality],
        [indexed, probing]: [&[&BatchKeys]; 2],
        [mut indexed_rows, probing_rows]: [Vec<(usize, usize)>; 2],
    ) -> Self {
        // With whole vectors of indexed rows, each probe's bits fill whole masks of `passes`.
        indexed_rows.truncate(indexed_rows.len() / LANES * LANES);
        let passes = |inequality: &Inequality| {
            let sort_keys = indexed_rows
                .iter()
                .map(|&(batch, row)| inequality.sort_key(indexed[batch].columns[inequality.indexed][row]));
            let upper_bounds = probing_rows
                .iter()
                .map(|&(batch, row)| inequality.upper_bound(probing[batch].columns[inequality.probing][row]));
            compare_all(&sort_keys.collect::<Vec<_>>(), &upper_bounds.collect::<Vec<_>>())
        };
        let passes = inequalities.iter().map(passes).collect();
        Self { pairs: indexed_rows.len() * probing_rows.len(), passes, indexed: indexed_rows, probing: probing_rows }
    }

    /// The pairs that satisfy all the inequalities.
    pub fn matches(&self) -> Vec<Pair> {
        self.every_pair().filter(|&pair| self.satisfies(pair, 0..self.passes.len())).collect()
    }

    fn every_pair(&self) -> impl Iterator<Item = Pair> {
        (0..self.probing.len()).flat_map(|probe| (0..self.indexed.len()).map(move |row| (row, probe)))
    }

    fn satisfies(&self, (row, probe): Pair, mut inequalities: impl Iterator<Item = usize>) -> bool {
        let position = probe * self.indexed.len() + row;
        inequalities.all(|inequality| self.passes[inequality][position / LANES] >> (position % LANES) & 1 == 1)
    }

    /// Whether `further` inequalities rule out most of the pairs that the `served` ones leave.
    fn would_gain_from(&self, further: &[usize], served: &[usize]) -> bool {
        let candidates = Vec::from_iter(self.every_pair().filter(|&pair| self.satisfies(pair, served.iter().copied())));
        let passed = Vec::from_iter(candidates.iter().map(|&pair| self.satisfies(pair, further.iter().copied())));
        let (typical, matches) = without_outliers(&candidates, &passed);
        typical.len() > MIN_REDUCTION * matches
    }

    /// The share of the pairs that satisfy all the inequalities.
    pub fn match_rate(&self) -> f64 {
        self.rate(&(0..self.passes.len()).collect::<Vec<_>>())
    }

    /// The least share of the pairs that satisfy the inequality at `position` together with any one other.
    pub fn rate_with_partner(&self, position: usize) -> f64 {
        (0..self.passes.len()).map(|partner| self.rate(&[position, partner])).fold(1.0, f64::min)
    }

    /// The share of the pairs that satisfy the given inequalities.
    fn rate(&self, inequalities: &[usize]) -> f64 {
        let passing = |word: usize| inequalities.iter().fold(Mask::MAX, |mask, &i| mask & self.passes[i][word]);
        let count: u32 = (0..self.pairs / LANES).map(|word| passing(word).count_ones()).sum();
        f64::from(count) / self.pairs.max(1) as f64
    }

    /// The two of `candidates` that, with `chosen`, let the fewest pairs pass, the more selective one first. They may
    /// be the same one.
    fn most_selective_two(&self, candidates: &[usize], chosen: &[usize]) -> Option<[usize; 2]> {
        let rate = |more: &[usize]| self.rate(&[chosen, more].concat());
        let choices =
            candidates.iter().flat_map(|&a| candidates.iter().filter(move |&&b| b >= a).map(move |&b| [a, b]));
        let (_, [a, b]) = choices.map(|two| (rate(&two), two)).min_by(|x, y| x.0.total_cmp(&y.0))?;
        Some(if rate(&[b]) < rate(&[a]) { [b, a] } else { [a, b] })
    }
}

impl Layout {
    /// Of two inequalities, either can be the primary one. This takes the other if the `batches` seem sorted by that.
    pub fn following(self, inequalities: &[Inequality], batches: &[&BatchKeys]) -> Self {
        let batch = batches.iter().find(|batch| batch.rows >= ORDER_SAMPLE_ROWS);
        let (&Self::Sorted { primary, opposite }, Some(batch)) = (&self, batch) else { return self };
        let Some(other) = opposite.or_else(|| (inequalities.len() == 2).then(|| 1 - primary)) else { return self };
        // Ascending is better than descending, which is better than unsorted.
        let order = |position: usize| {
            let Inequality { indexed, descending, .. } = inequalities[position];
            KeyOrder::of(&batch.columns[indexed][..ORDER_SAMPLE_ROWS]).map(|order| order.descending == descending)
        };
        match order(other) > order(primary) {
            true => Self::Sorted { primary: other, opposite: opposite.map(|_| primary) },
            false => self,
        }
    }

    /// `rows_per_group` is the number of indexed rows in a probe's equality group. `sample` is called only if there is
    /// a choice to make.
    pub fn choose(inequalities: &[Inequality], rows_per_group: usize, sample: impl FnOnce() -> PairSample) -> Self {
        let sorted = |primary: usize| Self::Sorted {
            primary,
            opposite: inequalities.iter().position(|other| other.opposes(inequalities[primary])),
        };
        match inequalities {
            [] => return Self::Tiled { axes: Vec::new() },
            [_] => return sorted(0),
            [a, b] if a.opposes(*b) => return sorted(0),
            _ => {}
        }

        // Each axis serves two inequalities, and is the key of the more selective one. Greedily add the most selective
        // two, until more would gain little.
        let sample = sample();
        let mut remaining: Vec<usize> = (0..inequalities.len()).collect();
        let (mut axis_inequalities, mut served) = (Vec::new(), Vec::new());
        while let Some(two) = sample.most_selective_two(&remaining, &served) {
            axis_inequalities.push(two[0]);
            served.extend(two);
            remaining.retain(|inequality| !two.contains(inequality));
            let is_cheap = sample.rate(&served) * rows_per_group as f64 <= CHEAP_CANDIDATES;
            if remaining.is_empty() || is_cheap || !sample.would_gain_from(&remaining, &served) {
                break;
            }
        }
        match axis_inequalities[..] {
            [primary] => sorted(primary),
            _ => {
                Self::Tiled { axes: axis_inequalities.iter().map(|&position| inequalities[position].axis()).collect() }
            }
        }
    }
}

/// Up to `count` rows from all over `batches`, without those that have a NULL key.
fn sample_rows(batches: &[&BatchKeys], count: usize) -> Vec<(usize, usize)> {
    let sizes: Vec<usize> = batches.iter().map(|batch| batch.rows).collect();
    let rows = sample_positions(&sizes, count).into_iter();
    rows.filter(|&(batch, row)| batches[batch].nulls.as_ref().is_none_or(|nulls| nulls.is_valid(row))).collect()
}

vectorized! {
    fn compare_all(sort_keys: &[Key], upper_bounds: &[Key]) -> Vec<Mask> {
        let mut masks = Vec::with_capacity(sort_keys.len() / LANES * upper_bounds.len());
        for &upper_bound in upper_bounds {
            for lanes in sort_keys.as_chunks::<LANES>().0 {
                masks.push(lanes_where(lanes, |sort_key| sort_key <= upper_bound));
            }
        }
        masks
    }
}
