//! The bound that all probes share when only the top k of the whole join are needed.
//!
//! The k-th best score so far is a *ceiling*: no worse pair is needed. To get a low one early, the few probes that
//! promise the most against the box around all indexed rows go first. Most others then need no search at all:
//!
//! ```text
//! ORDER BY r.x + s.x LIMIT 1       s.x in [10, 50]
//!
//! r.x            7    2    4
//! least score    17   12   14      the second goes first, and finds 13, which rules out the others
//! ```

use std::collections::BinaryHeap;

use arrow::array::Array;
use arrow::compute::SortOptions;
use datafusion::common::Result;
use parking_lot::Mutex;

use super::formulas::sort_positions;
use crate::algorithm::Key;
use crate::algorithm::encode::narrow::float_key;
use crate::algorithm::sort::sample::sample_positions;
use crate::condition::arithmetic::numbers::intervals_of;

/// The first round has about one probe in this many.
const FIRST_ROUND_SHARE: usize = 512;

/// The best scores that the partitions have found, as keys of their sort positions.
pub struct SharedBound {
    count: usize,
    options: SortOptions,
    best: Mutex<BinaryHeap<Key>>,
}

impl SharedBound {
    pub fn new(count: usize, options: SortOptions) -> Self {
        Self { count, options, best: Mutex::default() }
    }

    pub fn ceiling(&self) -> f64 {
        let best = self.best.lock();
        // A float's key is its own inverse.
        let worst = best.peek().filter(|_| best.len() == self.count);
        worst.map_or(f64::INFINITY, |&key| f64::from_bits(float_key(key, false) as u64))
    }

    /// Lowers the ceiling by the `scores` of some more pairs.
    pub fn add(&self, scores: &dyn Array) -> Result<()> {
        let (intervals, mut best) = (intervals_of(scores)?, self.best.lock());
        for score in intervals.iter() {
            best.push(float_key(sort_positions(score, self.options).high.to_bits() as i64, true));
            if best.len() > self.count {
                best.pop();
            }
        }
        Ok(())
    }
}

/// Probes that have not been searched for. Both fields are batch by batch.
pub struct WaitingProbes {
    pub rows: Vec<Vec<u32>>,
    /// For each row of a batch, a lower bound on the sort position of its scores.
    pub least_scores: Vec<Vec<f64>>,
}

impl WaitingProbes {
    /// Takes out those for the first round.
    pub fn take_most_promising(&mut self) -> Vec<Vec<u32>> {
        let sizes = Vec::from_iter(self.rows.iter().map(Vec::len));
        let least_score =
            |(batch, position): (usize, usize)| self.least_scores[batch][self.rows[batch][position] as usize];
        let sample = sample_positions(&sizes, FIRST_ROUND_SHARE).into_iter();
        self.take_up_to(sample.map(least_score).fold(f64::INFINITY, f64::min))
    }

    /// Takes out those that may have a score up to `ceiling`.
    pub fn take_up_to(&mut self, ceiling: f64) -> Vec<Vec<u32>> {
        let take = |(rows, least): (&mut Vec<u32>, &Vec<f64>)| {
            rows.extract_if(.., |row| least[*row as usize] <= ceiling).collect()
        };
        self.rows.iter_mut().zip(&self.least_scores).map(take).collect()
    }
}
