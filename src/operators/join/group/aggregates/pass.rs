//! Finds the matches of a block of outer rows in one index.
//!
//! They come in one of two forms. As *range queries* they cost logarithmic time for each outer row, however many they
//! are. That works unless the condition has a residual other than one `<>`. *Listed*, they are found by the join's
//! usual search, which is faster where they are few.

use std::ops::Range;
use std::sync::Arc;

use datafusion::common::Result;

use super::block::{Block, Job};
use super::restriction::Restriction;
use crate::algorithm;
use crate::algorithm::aggregate::not_equal::NotEqualKeys;
use crate::algorithm::aggregate::range_queries::{Limit, MatchSet, RangeQueries};
use crate::algorithm::index::trie::Strings;
use crate::algorithm::keys::batch::BatchKeys;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::probe::matches::{Matches, Run, RunUse};
use crate::algorithm::probe::probes::Probes;
use crate::algorithm::probe::search::Search;
use crate::algorithm::probe::top_k_search::TopKSearch;
use crate::algorithm::sort::radix_sort::sort;
use crate::condition::disjunct::Disjunct;
use crate::expressions::RowExpr;
use crate::operators::join::build::indexed::IndexedRows;
use crate::operators::join::build::like_index::narrowed_by_trie;
use crate::operators::join::cost_model::{range_queries_pay, runs_are_worth_sorting};
use crate::operators::join::emit::residuals::ResidualFilter;
use crate::operators::join::nearest::tree_index::ProbeTerms;
use crate::operators::join::nearest::tree_search::{TreeProbes, TreeSearch};
use crate::operators::resources::metrics::Phase;
use crate::output::assemble::Sources;
use crate::output::batcher::{Batcher, MatchBatch};
use crate::side::{Side, Sides};

/// Runs are collected up to this many, since those under a guard may cost a sweep each time.
const AGGREGATED_RUNS: usize = 1 << 15;

/// A block, and its probes of the index of one disjunct.
pub struct Pass {
    pub job: Job,
    pub block: Arc<Block>,
    pub indexed: Arc<IndexedRows>,
    disjunct: Arc<Disjunct>,
    pub keys: BatchKeys,
    /// In the order of their rows.
    pub probes: Probes,
    /// The terms of the outer rows, if the index has a k-d tree.
    terms: Option<ProbeTerms>,
    /// Their operands of a `LIKE`, if it has a trie.
    like_operands: Option<Strings>,
}

/// Gets some matches, and the position of the restriction that they satisfy.
pub type VisitRestricted<'a> = &'a mut dyn FnMut(usize, MatchSet) -> algorithm::Result<()>;

/// Adds some matches, and returns whether there may be more.
type Step<'a> = Box<dyn FnMut(&mut Matches) -> Result<bool> + 'a>;

impl Pass {
    /// Looks up the `rows` of `block` that have passed the pre-filter.
    pub fn new(
        (job, block): (Job, Arc<Block>),
        (indexed, disjunct): (Arc<IndexedRows>, Arc<Disjunct>),
        (keys, rows): (BatchKeys, Vec<u32>),
        threads: &Threads,
    ) -> Result<Self> {
        let probes = job.context.metrics().search(|stats| Probes::new(&indexed.index, &keys, rows, stats));
        let terms = indexed.kd_tree.as_ref().and_then(|tree| tree.terms_of_probes(&block.columns));
        let like_operands = indexed.like.as_ref().and_then(|like| like.operands_of(&block.columns));
        let mut pass = Self { job, block, indexed, disjunct, keys, probes, terms, like_operands };
        pass.apply_limit(threads)?;
        Ok(pass)
    }

    /// If only the top k matches count, narrows each probe's range to those.
    fn apply_limit(&mut self, threads: &Threads) -> Result<()> {
        let index = &self.indexed.index;
        let Some((limit, ties)) = self.job.plan.limit.as_ref().zip(index.ties.as_ref()) else { return Ok(()) };
        if index.tree.is_none() && self.disjunct.residuals.is_empty() {
            self.probes.ranges.iter_mut().for_each(|rows| *rows = ties.last_of(rows.clone(), limit.count));
            return Ok(());
        }
        self.indexed.equal_runs.as_ref().and_then(|runs| runs.skip(&mut self.probes, &self.block.columns));
        let mut search = TopKSearch::new(index, ties, std::mem::take(&mut self.probes), limit.count);
        let mut residuals = ResidualFilter::new(&self.disjunct.residuals, &self.sources(), self.job.context.metrics());
        while !search.is_done() {
            threads.check()?;
            residuals.take_top_k_step(&mut search)?;
        }
        self.probes = search.finish();
        Ok(())
    }

    /// The columns that pairs are assembled from.
    pub fn sources(&self) -> Sources<'_> {
        let columns = Sides { left: &self.indexed.rows.columns, right: &self.block.columns };
        Sources { columns, indexed: Side::Left, batch_size: self.job.context.budget.batch_size() }
    }

    /// The probes among the given `rows` of the block.
    pub fn probes_among(&self, rows: Range<usize>) -> Probes {
        let position = |row: usize| self.probes.rows.partition_point(|&other| (other as usize) < row);
        self.probes.take(position(rows.start)..position(rows.end))
    }

    /// The mean number of indexed rows in a probe's range, if all of those match.
    pub fn mean_matches(&self) -> Option<usize> {
        let all: usize = self.probes.ranges.iter().map(|rows| rows.len()).sum();
        (self.indexed.index.tree.is_none() && self.disjunct.residuals.is_empty())
            .then(|| all / self.probes.rows.len().max(1))
    }

    /// Whether range queries find all matches, with at most one sweep over the index.
    pub fn needs_at_most_a_sweep(&self) -> bool {
        self.disjunct.residuals.is_empty() && self.indexed.index.tree_inequalities.len() <= 1
    }

    /// Calls `visit` with each batch of the matches of `probes`, until it returns false. Returns whether it never did.
    pub fn list(
        &self,
        probes: Probes,
        threads: &Threads,
        mut visit: impl FnMut(&MatchBatch) -> Result<bool>,
    ) -> Result<bool> {
        let (sources, metrics) = (self.sources(), self.job.context.metrics());
        // The search of a k-d tree applies the residuals itself.
        let residuals = if self.indexed.kd_tree.is_some() { &[] } else { &self.disjunct.residuals[..] };
        let mut matches = Matches::new(sources.batch_size);
        matches.prepare_for(if residuals.is_empty() { RunUse::Copied } else { RunUse::Other });
        let (mut batcher, mut residuals) =
            (Batcher::new(sources.batch_size), ResidualFilter::new(residuals, &sources, metrics));
        self.search(probes, &mut matches, threads, |matches, is_last| {
            loop {
                for candidates in batcher.take_batches(matches, is_last) {
                    threads.check()?;
                    if !metrics.time(Phase::Output, || visit(&residuals.apply(candidates)?))? {
                        return Ok(false);
                    }
                }
                if matches.runs().is_empty() {
                    return Ok(true);
                }
            }
        })
    }

    /// Searches for `probes`, and lets `consume` empty the buffer after each step. It is told which step is the last.
    fn search(
        &self,
        probes: Probes,
        matches: &mut Matches,
        threads: &Threads,
        mut consume: impl FnMut(&mut Matches, bool) -> Result<bool>,
    ) -> Result<bool> {
        let (context, index, mut has_more) = (&self.job.context, &self.indexed.index, !probes.rows.is_empty());
        let mut step: Step = match &self.indexed.kd_tree {
            Some(tree) => {
                let probes = TreeProbes { keys: &self.keys, terms: self.terms.as_ref(), rows: probes.rows };
                let mut search = TreeSearch::new(context, &self.disjunct, (index, tree), probes, &self.sources());
                Box::new(move |matches| search.step(matches))
            }
            None => {
                let parts =
                    narrowed_by_trie(self.indexed.like.as_ref().zip(self.like_operands.as_ref()), &self.keys, probes);
                let mut searches = parts.map(|probes| Search::within(index, &self.keys, probes)).peekable();
                Box::new(move |matches| {
                    if searches
                        .peek_mut()
                        .is_some_and(|search| !context.metrics().search(|stats| search.step(matches, stats)))
                    {
                        searches.next();
                    }
                    Ok(searches.peek().is_some())
                })
            }
        };
        while has_more {
            threads.check()?;
            has_more = step(matches)?;
            if !consume(matches, !has_more)? {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// A run for each probe, and the limits that the rows in it must meet. `None` if there is a residual, or if listing
    /// the matches is faster.
    pub fn as_range_queries(&self) -> Option<(Vec<Run>, Vec<Limit<'_>>)> {
        let pays = || range_queries_pay(&self.indexed.index, &self.keys, &self.probes, true);
        (self.disjunct.residuals.is_empty() && (self.indexed.index.tree.is_none() || pays()))
            .then(|| self.range_queries())
    }

    /// Runs that have just the matches, if the only residual is a `<>` that leaves out few rows of each probe's range.
    pub fn runs_around_equal_rows(&self, threads: &Threads) -> Option<Vec<Run>> {
        let operands = self.disjunct.not_equal_operands().filter(|_| self.indexed.index.tree.is_none())?;
        let keys = range_queries_pay(&self.indexed.index, &self.keys, &self.probes, true)
            .then(|| self.keys_of(&operands, threads))??;
        keys.split_runs(&self.range_queries().0, threads).ok()?
    }

    /// `None` if an operand of the `<>` raises an error, which is then left to the residual.
    fn keys_of(&self, operands: &Sides<RowExpr>, threads: &Threads) -> Option<NotEqualKeys> {
        let values = |side: Side| self.sources().columns[side].evaluate(&operands[side]);
        NotEqualKeys::new(&values(Side::Left).ok()?, &values(Side::Right).ok()?, threads).ok()
    }

    fn range_queries(&self) -> (Vec<Run>, Vec<Limit<'_>>) {
        let (probes, tree) = (&self.probes, self.indexed.index.tree.as_ref());
        let limit = |column: usize| {
            let mut upper_bounds = vec![0; self.keys.rows];
            for (position, &probe) in probes.rows.iter().enumerate() {
                upper_bounds[probe as usize] = probes.upper_bounds_of(position)[column];
            }
            tree.map(|tree| Limit { sort_keys: tree.sort_keys(column), upper_bounds })
        };
        let run = |(&probe, rows): (&u32, &Range<u32>)| Run { probe, start: rows.start, len: rows.end - rows.start };
        let mut runs = Vec::from_iter(probes.rows.iter().zip(&probes.ranges).map(run));
        for (tree, (position, run)) in tree.into_iter().cycle().zip(runs.iter_mut().enumerate()) {
            let end = run.start + run.len;
            run.start = tree.earliest_match(run.start..end, probes.upper_bounds_of(position));
            run.len = end.saturating_sub(run.start);
        }
        if runs.iter().fold(false, |any, run| any | (run.len == 0)) {
            runs.retain(|run| run.len > 0);
        }
        (runs, (0..self.indexed.index.tree_inequalities.len()).filter_map(limit).collect())
    }

    /// Calls `visit` with the matches that satisfy each of `restrictions`, in sets that an aggregate takes as a whole.
    pub fn for_match_sets(
        &self,
        restrictions: &[&Restriction],
        threads: &Threads,
        visit: VisitRestricted,
    ) -> Result<()> {
        let (index, metrics) = (&self.indexed.index, self.job.context.metrics());
        let has_residual = !self.disjunct.residuals.is_empty();
        let pays = || range_queries_pay(index, &self.keys, &self.probes, has_residual || restrictions.len() > 1);
        let not_equal =
            self.disjunct.not_equal_operands().filter(|_| pays()).and_then(|operands| self.keys_of(&operands, threads));
        if not_equal.is_some() || (!has_residual && (index.tree.is_none() || pays())) {
            return Ok(metrics
                .time(Phase::Probe, || self.answer_range_queries(restrictions, not_equal.as_ref(), threads, visit))?);
        }

        let remaining = Vec::from_iter(restrictions.iter().map(|restriction| restriction.remaining_limits(&[])));
        let mut restrict = |(probing, indexed): (&[u32], &[u32]), runs: &[Run]| -> Result<bool> {
            for (position, (restriction, remaining)) in restrictions.iter().zip(&remaining).enumerate() {
                let visit = &mut |matches: MatchSet| visit(position, matches);
                let queries = RangeQueries {
                    limits: remaining,
                    candidates: restriction.candidates.as_ref(),
                    only_sweeps: false,
                    threads,
                };
                queries.answer(&restriction.narrow(runs), visit)?;
                restriction.filter((probing, indexed), visit)?;
            }
            Ok(true)
        };
        if has_residual {
            return self
                .list(self.probes.clone(), threads, |batch| restrict(batch.parts().0, batch.parts().1))
                .map(drop);
        }
        let consume = |matches: &mut Matches, _| {
            metrics.time(Phase::Output, || restrict(matches.pairs(), matches.runs()))?;
            matches.clear();
            Ok(true)
        };
        self.search(self.probes.clone(), &mut Matches::of_any_runs(AGGREGATED_RUNS), threads, consume).map(drop)
    }

    fn answer_range_queries(
        &self,
        restrictions: &[&Restriction],
        not_equal: Option<&NotEqualKeys>,
        threads: &Threads,
        visit: VisitRestricted,
    ) -> algorithm::Result<()> {
        let (mut runs, of_tree) = self.range_queries();
        if runs_are_worth_sorting(&self.indexed.index, &runs) {
            sort(&mut Vec::from_iter(runs.iter().map(|run| run.start.into())), &mut runs, threads)?;
        }
        for (position, restriction) in restrictions.iter().enumerate() {
            let mut visit = |matches: MatchSet| match (matches, not_equal) {
                (MatchSet::Swept(sweep), Some(not_equal)) => {
                    not_equal.for_differing(sweep.clone(), threads, &mut |part| visit(position, MatchSet::Swept(part)))
                }
                _ => visit(position, matches),
            };
            let (limits, only_sweeps) = (&restriction.remaining_limits(&of_tree), not_equal.is_some());
            RangeQueries { limits, candidates: restriction.candidates.as_ref(), only_sweeps, threads }
                .answer(&restriction.narrow(&runs), &mut visit)?;
        }
        Ok(())
    }
}
