//! Finds the matches of some probes in a k-d tree: all of them, or the top k of each.
//!
//! The tree gives candidates, and says which of them are sure to match. The residuals are evaluated on the others.
//!
//! A search for the top k cannot wait for those evaluations, which are fast only in batches. So it takes a candidate
//! for a match, and asks for a few more than k. A probe that loses too many is searched again, with a larger quota:
//!
//! ```text
//! k = 1, ON r.id <> s.id AND r.team <> s.team
//!
//! quota 2    the probe itself, and a teammate      both fail
//! quota 8    those two, and six more               three fail, so the nearest of the other five is the answer
//! ```

use datafusion::common::Result;

use super::adjacent_rows::AdjacentSearch;
use super::shared_bound::SharedBound;
use super::tile_bounds::TileBounds;
use super::top_k_selection::TopKSelection;
use super::tree_index::{ProbeTerms, TreeIndex};
use crate::algorithm::index::range_index::RangeIndex;
use crate::algorithm::kd_tree::best_first::BestFirst;
use crate::algorithm::kd_tree::best_rows::Quota;
use crate::algorithm::kd_tree::tile::Found;
use crate::algorithm::keys::batch::BatchKeys;
use crate::algorithm::probe::matches::Matches;
use crate::condition::disjunct::Disjunct;
use crate::operators::join::context::JoinContext;
use crate::operators::join::emit::residuals::ResidualFilter;
use crate::operators::resources::metrics::Phase;
use crate::output::assemble::Sources;
use crate::output::batcher::MatchBatch;

const QUOTA_GROWTH: usize = 4;
/// A probe that needs a larger quota gets all its candidates.
const MAX_RETRIED_QUOTA: usize = 1 << 15;

/// Rows of the probing side.
pub struct TreeProbes<'a> {
    pub keys: &'a BatchKeys,
    /// `None` if one raises an error.
    pub terms: Option<&'a ProbeTerms>,
    /// Those to search for, in ascending order.
    pub rows: Vec<u32>,
}

pub struct TreeSearch<'a> {
    context: &'a JoinContext,
    /// If there is one, it goes first, and leaves the rest of the probes to the `search`.
    adjacent: Option<AdjacentSearch<'a>>,
    search: BestFirst<'a>,
    bounds: TileBounds<'a>,
    residuals: ResidualFilter<'a>,
    found: Found,
    shared_bound: Option<&'a SharedBound>,
    /// `None` if all matches are wanted.
    top_k: Option<Rounds<'a>>,
}

/// The state of a search for the top k.
struct Rounds<'a> {
    selection: TopKSelection<'a>,
    quota: Option<Quota>,
    /// For each probe, how many candidates have failed the residuals in this round. Empty without residuals.
    failures: Vec<u32>,
    /// How many probes of this round have been settled.
    settled: usize,
    retries: Vec<u32>,
}

impl<'a> TreeSearch<'a> {
    pub fn new(
        context: &'a JoinContext,
        disjunct: &'a Disjunct,
        (index, tree): (&'a RangeIndex, &'a TreeIndex),
        TreeProbes { keys, terms, mut rows }: TreeProbes<'a>,
        sources: &Sources<'a>,
    ) -> Self {
        let (top_k, has_residuals) = (context.join.mode.top_k(), !disjunct.residuals.is_empty());
        let bounds = TileBounds::new(tree, terms.map(|terms| &terms.values[..]), top_k.is_some(), has_residuals);
        let needs_one_match = context.join.needs_one_match(disjunct, tree.side.other());
        let top_k = (top_k.is_some() || needs_one_match).then(|| {
            let selection = TopKSelection::new(top_k.map(AsRef::as_ref), tree, sources, keys.rows);
            let (Quota { count, keeps_ties }, is_bounded) =
                (selection.quota, bounds.bounds_score() || !selection.has_score());
            let spare = usize::from(has_residuals && !tree.formulas.has_all_conditions);
            let quota = is_bounded.then_some(Quota { count: count + spare, keeps_ties });
            Rounds {
                selection,
                quota,
                failures: vec![0; if has_residuals { keys.rows } else { 0 }],
                settled: 0,
                retries: Vec::new(),
            }
        });
        let quota = top_k.as_ref().and_then(|rounds| rounds.quota);
        let sorted_probes = terms.and_then(|terms| Some(&terms.values[terms.sorted_by?]));
        let adjacent = tree.sorted.as_ref().zip(sorted_probes).zip(quota).map(|((sorted, values), quota)| {
            let probes = (std::mem::take(&mut rows), keys.groups.as_deref(), values);
            AdjacentSearch::new((tree, sorted, &index.group_starts), probes, quota)
        });
        let mut search = BestFirst::new(index, &tree.tree, keys, rows, quota);
        search.finds_runs = top_k.is_none();
        Self {
            context,
            adjacent,
            search,
            bounds,
            residuals: ResidualFilter::new(&disjunct.residuals, sources, context.metrics()),
            found: Found::default(),
            shared_bound: tree.shared_bound.as_ref(),
            top_k,
        }
    }

    /// Adds some matches, which need no further check. Returns whether there may be more.
    pub fn step(&mut self, matches: &mut Matches) -> Result<bool> {
        let metrics = self.context.metrics();
        if let Some((adjacent, Rounds { selection, quota, .. })) = self.adjacent.as_mut().zip(self.top_k.as_mut()) {
            let last = metrics.search(|stats| adjacent.step(&mut self.bounds, &mut self.found, stats));
            if last.is_some() {
                selection.add(&mut self.found.pairs[1]);
                return metrics.time(Phase::Output, || selection.emit(last, &[], matches)).map(|()| true);
            }
            (self.search, self.adjacent) = (self.search.again(std::mem::take(&mut adjacent.unsettled), *quota), None);
        }
        self.search.ceiling = self.shared_bound.map_or(f64::INFINITY, SharedBound::ceiling);
        let has_more = metrics.search(|stats| self.search.step(&mut self.bounds, &mut self.found, stats));
        metrics.time(Phase::Output, || {
            self.check_candidates()?;
            let pairs = &mut self.found.pairs[1];
            let Some(rounds) = &mut self.top_k else {
                matches.push_singles(pairs.drain(..).map(|(probe, row)| (probe, row, true)));
                self.found
                    .runs
                    .drain(..)
                    .for_each(|run| matches.push_as_run(run.probe, run.start..run.start + run.len));
                return Ok(has_more);
            };
            rounds.selection.add(pairs);
            rounds.settle(self.search.finished_probes(), matches)?;
            if !has_more && !rounds.retries.is_empty() {
                let larger = rounds.quota.map(|quota| Quota { count: quota.count * QUOTA_GROWTH, ..quota });
                rounds.quota = larger
                    .filter(|quota| quota.count <= MAX_RETRIED_QUOTA.max(QUOTA_GROWTH * rounds.selection.quota.count));
                (self.search, rounds.settled) =
                    (self.search.again(std::mem::take(&mut rounds.retries), rounds.quota), 0);
                return Ok(true);
            }
            Ok(has_more)
        })
    }

    /// Evaluates the residuals on the doubtful pairs, and adds those that pass to the sure ones.
    fn check_candidates(&mut self) -> Result<()> {
        let [doubtful, sure] = &mut self.found.pairs;
        let mut failures = self.top_k.as_mut().map(|rounds| &mut rounds.failures);
        for pairs in doubtful.chunks(self.context.budget.input_batch_rows()) {
            let passed = self.residuals.apply(MatchBatch::of_pairs(pairs))?;
            let ((probes, rows), _) = passed.parts();
            sure.extend(probes.iter().copied().zip(rows.iter().copied()));
            if let Some(failures) = failures.as_mut().filter(|_| probes.len() < pairs.len()) {
                pairs.iter().for_each(|&(probe, _)| failures[probe as usize] += 1);
                probes.iter().for_each(|&probe| failures[probe as usize] -= 1);
            }
        }
        doubtful.clear();
        Ok(())
    }
}

impl Rounds<'_> {
    /// Emits the top k of the probes that have newly `finished`, or notes them for the next round.
    fn settle(&mut self, finished: &[u32], matches: &mut Matches) -> Result<()> {
        let (new, known_retries) =
            (&finished[std::mem::replace(&mut self.settled, finished.len())..], self.retries.len());
        if let Some(Quota { count: quota, .. }) = self.quota.filter(|_| !self.failures.is_empty()) {
            let count = self.selection.quota.count;
            for &probe in new {
                let (passed, failed) =
                    (self.selection.matches_of(probe), std::mem::take(&mut self.failures[probe as usize]) as usize);
                // A row that the search has left out is no better than `quota` candidates, of which k must have passed.
                let is_complete = passed + failed < quota
                    || failed + count <= quota
                    || (passed >= count && self.selection.takes_any());
                self.retries.extend((!is_complete).then_some(probe));
            }
        }
        self.selection.emit(new.last().copied(), &self.retries[known_retries..], matches)
    }
}
