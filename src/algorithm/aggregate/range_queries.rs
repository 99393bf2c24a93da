//! Answers many orthogonal range queries at once, in time that does not follow the number of their matches.
//!
//! A query is a range of indexed rows, and for each *limit* an upper bound on one more sort key. The queries are turned
//! into runs and [sweeps](super::sweep), which any monoid can then be folded over:
//!
//! | Limits | Method |
//! |---|---|
//! | 0 | The range is the answer. |
//! | 1 | One sweep. |
//! | more | Divide and conquer on the last limit, as in Bentley's offline range tree. Each costs a factor of log n. |
//!
//! With the keys 7 2 9 4 in the last limit, the rows are halved at the median:
//!
//! ```text
//!             rows with 2, 4                 rows with 7, 9
//! bound 3     halved again                   none match
//! bound 8     all match: one limit fewer     halved again
//! ```
//!
//! Queries whose ranges lie close together are answered as one job, on just the rows that they cover. The sweeps of a
//! narrow band thus stay in the cache, and a few probes do not pay for a pass over the whole index.

use std::ops::Range;

use arrow::buffer::BooleanBuffer;

use super::sweep::{Sweep, keep};
use crate::algorithm::keys::range::KeyRange;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::probe::matches::Run;
use crate::algorithm::sort::radix_sort::sort_rows;
use crate::algorithm::{Key, Result};

/// The ranges of a job start within this many rows of each other, or within twice the longest range if that is more.
const MIN_JOB_ROWS: usize = 4096;
/// A longer gap between two ranges ends a job.
const MAX_GAP_ROWS: usize = 64;
/// A sweep spends as long on a row as it takes to compare this many, and [`QUERY_COST`] times as long on a query.
const ROW_COST: usize = 8;
const QUERY_COST: usize = 4;

/// One more inequality: an indexed row matches a probe only if its sort key is at most the probe's upper bound.
#[derive(Debug, Clone)]
pub struct Limit<'a> {
    /// One for each indexed row.
    pub sort_keys: &'a [Key],
    /// One for each row of the probing batch.
    pub upper_bounds: Vec<Key>,
}

/// Some matches, in one of the two forms that an aggregate can take them in.
#[derive(Debug, Clone, Copy)]
pub enum MatchSet<'a> {
    /// Scattered pairs (probes, indexed rows), and runs.
    Listed((&'a [u32], &'a [u32]), &'a [Run]),
    Swept(&'a Sweep),
}

impl MatchSet<'_> {
    /// Adds the number of matches of each probe to its entry in `counts`.
    pub fn count_into(self, counts: &mut [u64], threads: &Threads) -> Result<()> {
        match self {
            Self::Swept(sweep) => return sweep.fold(|_| 1, counts, threads),
            Self::Listed((probing, _), runs) => {
                probing.chunk_by(|a, b| a == b).for_each(|same| counts[same[0] as usize] += same.len() as u64);
                runs.iter().for_each(|run| counts[run.probe as usize] += u64::from(run.len));
            }
        }
        Ok(())
    }
}

pub type Visit<'a> = &'a mut dyn FnMut(MatchSet) -> Result<()>;

/// What a row in a query's range must also satisfy to match.
pub struct RangeQueries<'a> {
    pub limits: &'a [Limit<'a>],
    /// The indexed rows that can match at all. `None` for all of them.
    pub candidates: Option<&'a BooleanBuffer>,
    /// Whether all matches must come as sweeps, also where listing them would be faster.
    pub only_sweeps: bool,
    pub threads: &'a Threads,
}

/// Some indexed rows in ascending order, and queries whose ranges are positions among those.
struct Job {
    rows: Vec<u32>,
    queries: Vec<Run>,
}

impl RangeQueries<'_> {
    /// Calls `visit` with sets that together have each match of `queries` exactly once.
    pub fn answer(&self, queries: &[Run], visit: Visit) -> Result<()> {
        if self.limits.is_empty() && self.candidates.is_none() && !self.only_sweeps {
            return visit(MatchSet::Listed((&[], &[]), queries));
        }
        let (_, order) = sort_rows(queries.len(), |query| queries[query].start.into(), self.threads)?;
        let sorted = Vec::from_iter(order.into_iter().map(|query| queries[query as usize]));
        let mut rest = &sorted[..];
        while let Some(first) = rest.first() {
            let (mut covered, mut longest) = (first.rows(), 0);
            let is_near = |query: &&Run| {
                let is_near = query.start as usize <= covered.end + MAX_GAP_ROWS
                    && query.start as usize - covered.start <= MIN_JOB_ROWS.max(2 * longest);
                if is_near {
                    (covered.end, longest) = (covered.end.max(query.rows().end), longest.max(query.len as usize));
                }
                is_near
            };
            let near;
            (near, rest) = rest.split_at(rest.iter().take_while(is_near).count());
            self.solve(Job::covering(covered, near, self.candidates), self.limits, visit)?;
        }
        Ok(())
    }

    fn solve(&self, job: Job, limits: &[Limit], visit: Visit) -> Result<()> {
        self.threads.check()?;
        if job.queries.is_empty() {
            return Ok(());
        }
        let compared: usize = job.queries.iter().map(|query| query.len as usize).sum();
        let sweep_cost = ROW_COST * (job.rows.len() + QUERY_COST * job.queries.len());
        if !self.only_sweeps && compared <= sweep_cost * limits.len().max(1) {
            return job.list(limits, visit);
        }
        match limits {
            [] => visit(MatchSet::Swept(&Sweep::of_ranges(job.rows, &job.queries))),
            [Limit { sort_keys, upper_bounds }] => {
                visit(MatchSet::Swept(&Sweep::limited(job.rows, &job.queries, sort_keys, upper_bounds, self.threads)?))
            }
            [others @ .., last] => self.divide(job, limits, (others, last), visit),
        }
    }

    /// Halves the rows by the `last` of `limits`. A query that all of them satisfy needs only the `others`.
    fn divide(&self, job: Job, limits: &[Limit], (others, last): (&[Limit], &Limit), visit: Visit) -> Result<()> {
        let Job { rows, mut queries } = job;
        for limit in limits {
            let least = rows.iter().map(|&row| limit.sort_keys[row as usize]).min().unwrap_or(Key::MAX);
            queries.retain(|query| limit.upper_bounds[query.probe as usize] >= least);
        }
        let mut keys = Vec::from_iter(rows.iter().map(|&row| last.sort_keys[row as usize]));
        let KeyRange { max, .. } = KeyRange::of_all(&keys);
        let (whole, partial): (Vec<_>, _) =
            queries.into_iter().partition(|query| last.upper_bounds[query.probe as usize] >= max);
        if !partial.is_empty() {
            // A query is partial only if its bound lies between two keys, so neither half is empty.
            let middle = keys.len() / 2;
            let median = (*keys.select_nth_unstable(middle).1).min(max - 1);
            for is_low in [true, false] {
                let half = Job::among(&rows, &partial, |row| (last.sort_keys[row as usize] <= median) == is_low);
                self.solve(half, limits, visit)?;
            }
        }
        self.solve(Job { rows, queries: whole }, others, visit)
    }
}

/// Whether an indexed `row` meets all `limits` of `probe`.
#[inline(always)]
pub fn is_within(limits: &[Limit], probe: u32, row: u32) -> bool {
    limits.iter().all(|limit| limit.sort_keys[row as usize] <= limit.upper_bounds[probe as usize])
}

impl Job {
    /// The job for `queries`, whose ranges lie within the indexed rows `covered`.
    fn covering(covered: Range<usize>, queries: &[Run], candidates: Option<&BooleanBuffer>) -> Self {
        let rows = Vec::from_iter(covered.start as u32..covered.end as u32);
        let queries = queries.iter().map(|query| Run { start: query.start - covered.start as u32, ..*query }).collect();
        let job = Self { rows, queries };
        match candidates {
            Some(candidates) => Self::among(&job.rows, &job.queries, |row| candidates.value(row as usize)),
            None => job,
        }
    }

    /// The job of just the `rows` that are kept, and of the `queries` that have some of those in their range.
    fn among(rows: &[u32], queries: &[Run], is_kept: impl Fn(u32) -> bool) -> Self {
        let (rows, before) = keep(rows.iter().map(|&row| (row, is_kept(row))));
        let moved = |query: &Run| {
            let (start, end) = (before[query.start as usize], before[query.rows().end]);
            (start < end).then_some(Run { probe: query.probe, start, len: end - start })
        };
        Self { rows, queries: queries.iter().filter_map(moved).collect() }
    }

    /// Compares each query with every row of its range.
    fn list(&self, limits: &[Limit], visit: Visit) -> Result<()> {
        let (mut probing, mut indexed) = (Vec::new(), Vec::new());
        for (position, query) in self.queries.iter().enumerate() {
            let first = indexed.len();
            indexed.extend(&self.rows[query.rows()]);
            for Limit { sort_keys, upper_bounds } in limits {
                // Every row is written, and counted only if it passes, since a branch would be unpredictable.
                let (mut end, bound) = (first, upper_bounds[query.probe as usize]);
                for position in first..indexed.len() {
                    let row: u32 = indexed[position];
                    indexed[end] = row;
                    end += usize::from(sort_keys[row as usize] <= bound);
                }
                indexed.truncate(end);
            }
            probing.resize(indexed.len(), query.probe);
            if indexed.len() >= MIN_JOB_ROWS || position + 1 == self.queries.len() {
                visit(MatchSet::Listed((&probing, &indexed), &[]))?;
                probing.clear();
                indexed.clear();
            }
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn each_match_is_visited_once() {
        let (mut rng, threads, rows, probes) = (StdRng::seed_from_u64(1), Threads::new(1), 12_000, 400);
        for (dimensions, longest, only_sweeps) in (0..4)
            .flat_map(|dimensions| [(dimensions, 40, true), (dimensions, 900, false), (dimensions, 12_000, false)])
        {
            let mut keys = |count| Vec::from_iter((0..count).map(|_| rng.random_range(-20..20)));
            let columns = Vec::from_iter((0..dimensions).map(|_| (keys(rows), keys(probes))));
            let limits = columns.iter().map(|(sort_keys, bounds)| Limit { sort_keys, upper_bounds: bounds.clone() });
            let (limits, candidates) = (Vec::from_iter(limits), BooleanBuffer::collect_bool(rows, |row| row % 7 > 0));
            let queries = Vec::from_iter((0..probes as u32).map(|probe| {
                let len = rng.random_range(1..=longest);
                Run { probe, start: rng.random_range(0..=rows as u32 - len), len }
            }));

            let mut sums = vec![0u64; probes];
            let mut add = |matches: MatchSet| match matches {
                MatchSet::Swept(sweep) => sweep.fold(|row| row as u64, &mut sums, &threads),
                MatchSet::Listed((probing, indexed), _) => {
                    probing.iter().zip(indexed).for_each(|(&probe, &row)| sums[probe as usize] += u64::from(row));
                    Ok(())
                }
            };
            let solver =
                RangeQueries { limits: &limits, candidates: Some(&candidates), only_sweeps, threads: &threads };
            solver.answer(&queries, &mut add).unwrap();
            for query in queries {
                let matches = query.rows().filter(|&row| row % 7 > 0 && is_within(&limits, query.probe, row as u32));
                assert_eq!(sums[query.probe as usize], matches.sum::<usize>() as u64);
            }
        }
    }
}
