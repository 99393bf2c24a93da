//! Decides from a sample of both sides which key the indexed side is ordered by.

use super::sample::sample_positions;
use crate::algorithm::Key;
use crate::algorithm::keys::batch::BatchKeys;
use crate::algorithm::keys::inequality::Inequality;
use crate::algorithm::parallel::simd::{LANES, Mask, at_most, vectorized};

const SAMPLE_ROWS: usize = 128;
/// A probe passes over this many rows in less time than a search through tiles takes.
const CHEAP_CANDIDATES: f64 = 96.0;

#[derive(Debug, Clone, PartialEq, Eq)]
pub enum Layout {
    /// In the order of the `lead` inequality's points, so that its matches are one range.
    /// If another one limits the same key from the other end, that is the `floor`.
    Sorted { lead: usize, floor: Option<usize> },
    /// Cut by the points of each of `axes` in turn, for conditions that no one order serves.
    Tiled { axes: Vec<usize> },
}

/// For each inequality, which of the pairs of some sampled rows satisfy it.
#[derive(Debug)]
pub struct PairSample {
    pairs: usize,
    passes: Vec<Vec<Mask>>,
}

impl PairSample {
    pub fn new(inequalities: &[Inequality], indexed: &[&BatchKeys], probing: &[&BatchKeys]) -> Self {
        let (indexed, probing) = (sample_rows(indexed, SAMPLE_ROWS), sample_rows(probing, SAMPLE_ROWS));
        let passes = |inequality: &Inequality| {
            let points = indexed.iter().map(|&(batch, row)| inequality.point(batch.columns[inequality.indexed][row]));
            let caps = probing.iter().map(|&(batch, row)| inequality.cap(batch.columns[inequality.probing][row]));
            compare_all(&points.collect::<Vec<_>>(), &caps.collect::<Vec<_>>())
        };
        Self { pairs: indexed.len() / LANES * LANES * probing.len(), passes: inequalities.iter().map(passes).collect() }
    }

    /// The share of the pairs that satisfy all the inequalities.
    pub fn match_rate(&self) -> f64 {
        self.rate(&(0..self.passes.len()).collect::<Vec<_>>())
    }

    fn rate(&self, inequalities: &[usize]) -> f64 {
        let passing = |word: usize| inequalities.iter().fold(Mask::MAX, |mask, &i| mask & self.passes[i][word]);
        let count: u32 = (0..self.pairs / LANES).map(|word| passing(word).count_ones()).sum();
        f64::from(count) / self.pairs.max(1) as f64
    }

    /// The two of `candidates` that, with `chosen`, let the fewest pairs pass; the stronger one first.
    fn strongest_pair(&self, candidates: &[usize], chosen: &[usize]) -> Option<[usize; 2]> {
        let rate = |more: &[usize]| self.rate(&[chosen, more].concat());
        let pairs = candidates.iter().flat_map(|&a| candidates.iter().filter(move |&&b| b >= a).map(move |&b| [a, b]));
        let (_, [a, b]) = pairs.map(|pair| (rate(&pair), pair)).min_by(|a, b| a.0.total_cmp(&b.0))?;
        Some(if rate(&[b]) < rate(&[a]) { [b, a] } else { [a, b] })
    }
}

impl Layout {
    /// `rows_per_group` is the number of indexed rows that a probe is up against.
    pub fn choose(inequalities: &[Inequality], rows_per_group: usize, sample: impl FnOnce() -> PairSample) -> Self {
        let sorted = |lead: usize| Self::Sorted {
            lead,
            floor: inequalities.iter().position(|other| other.opposes(inequalities[lead])),
        };
        match inequalities {
            [] => return Self::Tiled { axes: Vec::new() },
            [_] => return sorted(0),
            [a, b] if a.opposes(*b) => return sorted(0),
            _ => {}
        }

        // One order serves two inequalities: the lead through the directory, the other through the tree.
        let sample = sample();
        let mut remaining: Vec<usize> = (0..inequalities.len()).collect();
        let (mut axes, mut served) = (Vec::new(), Vec::new());
        while let Some(pair) = sample.strongest_pair(&remaining, &served) {
            axes.push(pair[0]);
            served.extend(pair);
            remaining.retain(|inequality| !pair.contains(inequality));
            let rate = sample.rate(&served);
            if rate * rows_per_group as f64 <= CHEAP_CANDIDATES || rate <= 3.0 * sample.match_rate() {
                break;
            }
        }
        match axes[..] {
            [lead] => sorted(lead),
            _ => Self::Tiled { axes },
        }
    }
}

/// Up to `count` rows from all over `batches`, leaving out those with a NULL key.
fn sample_rows<'a>(batches: &[&'a BatchKeys], count: usize) -> Vec<(&'a BatchKeys, usize)> {
    let sizes: Vec<usize> = batches.iter().map(|batch| batch.rows).collect();
    let rows = sample_positions(&sizes, count).into_iter().map(|(batch, row)| (batches[batch], row));
    rows.filter(|(batch, row)| batch.nulls.as_ref().is_none_or(|nulls| nulls.is_valid(*row))).collect()
}

vectorized! {
    fn compare_all(points: &[Key], caps: &[Key]) -> Vec<Mask> {
        let mut masks = Vec::with_capacity(points.len() / LANES * caps.len());
        for &cap in caps {
            for lanes in points.as_chunks().0 {
                masks.push(at_most(lanes, cap));
            }
        }
        masks
    }
}
