//! A multi-level zone map: the min and max of a residual's terms over buckets of indexed rows.
//!
//! A *term* is a largest subexpression that reads one side only. `probe::pruning` evaluates the residual on these
//! intervals to skip whole buckets. A bucket has 16 rows at level 0, and four times as many at each level above. For
//! one term over 128 rows:
//!
//! ```text
//! level 2   [0, 60]
//! level 1   [0, 10]                          [30, 60]
//! level 0   [0, 3] [2, 5] [4, 9] [7, 10]     [30, 41] [35, 44] [40, 52] [51, 60]
//! ```

use datafusion::common::Result;

use crate::algorithm::parallel::jobs::JOB_ROWS;
use crate::algorithm::parallel::simd::LANES;
use crate::algorithm::parallel::threads::Threads;
use crate::condition::arithmetic::evaluator::IntervalEvaluator;
use crate::condition::arithmetic::interval::Interval;
use crate::output::columns::Columns;
use crate::side::Side;

/// The buckets of each level are this many times as large as those below, as the tiles of an index are.
const FAN_OUT: usize = 4;

/// The intervals of the indexed side's terms, for each bucket at each level.
#[derive(Debug)]
pub struct TermZoneMap {
    /// Indexed by level, term and bucket. A term of the probing side has no buckets.
    levels: Vec<Vec<Vec<Interval>>>,
}

impl TermZoneMap {
    /// Evaluates the terms of `side` on `columns`, which are in index order.
    pub fn new(evaluator: &IntervalEvaluator, side: Side, columns: &Columns, threads: &Threads) -> Result<Self> {
        let merge_buckets = |terms: &[Vec<Interval>], size: usize| -> Vec<Vec<Interval>> {
            let union = |intervals: &[Interval]| intervals.iter().copied().fold(Interval::only(0), Interval::union);
            terms.iter().map(|intervals| intervals.chunks(size).map(union).collect()).collect()
        };
        let jobs = threads.map((0..columns.rows()).step_by(JOB_ROWS), |first| {
            let rows = JOB_ROWS.min(columns.rows() - first);
            evaluator.intervals(side, rows, |column| Ok(columns.get(column)?.slice(first, rows))).map(|terms| {
                merge_buckets(&Vec::from_iter(terms.iter().map(|intervals| intervals.iter().collect())), LANES)
            })
        })?;
        let mut leaves = vec![Vec::new(); evaluator.terms.len()];
        for job in jobs {
            leaves.iter_mut().zip(job?).for_each(|(all, of_job)| all.extend(of_job));
        }
        let parents = |level: &Vec<Vec<Interval>>| {
            level.iter().any(|intervals| intervals.len() > 1).then(|| merge_buckets(level, FAN_OUT))
        };
        Ok(Self { levels: std::iter::successors(Some(leaves), parents).collect() })
    }

    /// A bucket at `level` has `1 << bucket_shift(level)` rows.
    #[inline(always)]
    pub fn bucket_shift(level: usize) -> usize {
        LANES.ilog2() as usize + level * FAN_OUT.ilog2() as usize
    }

    /// The level at which a run of `rows` rows covers just a few buckets.
    pub fn level_for(&self, rows: usize) -> usize {
        let leaves = rows.saturating_sub(1) / LANES;
        (leaves.checked_ilog2().unwrap_or(0) / FAN_OUT.ilog2()).min(self.levels.len() as u32 - 1) as usize
    }

    #[inline(always)]
    pub fn interval(&self, level: usize, term: usize, bucket: usize) -> Interval {
        self.levels[level][term][bucket]
    }

    pub fn memory_size(&self) -> usize {
        self.levels.iter().flatten().map(|intervals| size_of_val(&intervals[..])).sum()
    }
}
