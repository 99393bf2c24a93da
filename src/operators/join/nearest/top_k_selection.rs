//! Picks the top k of each probe among its candidates, by the query's own score.
//!
//! Most probes have just k candidates, and nothing is evaluated for those. A probe with very many, as under a score that
//! intervals cannot bound, is cut down to its top k again and again, so that memory stays flat.

use std::cmp::Ordering;

use arrow::array::{ArrayRef, make_comparator};
use datafusion::common::Result;

use super::tree_index::TreeIndex;
use crate::algorithm::kd_tree::best_rows::Quota;
use crate::algorithm::probe::matches::Matches;
use crate::expressions::evaluate;
use crate::operators::join::plan::top_k::{Score, TopK};
use crate::output::assemble::{Assembler, Sources};
use crate::output::batcher::MatchBatch;

/// The matches of unfinished probes are cut down once they are this many, and twice as many as after the last time.
const MIN_CUT_PAIRS: usize = 1 << 12;

type Pair = (u32, u32);

pub struct TopKSelection<'a> {
    index: &'a TreeIndex,
    pub quota: Quota,
    score: Option<(&'a Score, Assembler<'a>)>,
    /// The rank of each indexed row, if that counts.
    ranks: Option<&'a [u32]>,
    /// The matches of the probes that are not yet emitted, and how many each has had.
    pending: Vec<Pair>,
    counts: Vec<u32>,
    next_cut: usize,
}

impl<'a> TopKSelection<'a> {
    /// Without a `top_k`, it picks any one match of each probe.
    pub fn new(top_k: Option<&'a TopK>, index: &'a TreeIndex, sources: &Sources<'a>, probes: usize) -> Self {
        let quota =
            |top_k: &TopK| Quota { count: top_k.count as usize, keeps_ties: top_k.keeps_ties || !index.has_all_ranks };
        let score = top_k.and_then(|top_k| top_k.score.as_ref());
        Self {
            index,
            quota: top_k.map_or(Quota { count: 1, keeps_ties: false }, quota),
            score: score.map(|score| (score, Assembler::new(&score.key.mapping, sources.clone()))),
            ranks: top_k.and(index.tree.ranks.as_ref()).map(|(rows, _)| &rows[..]),
            pending: Vec::new(),
            counts: vec![0; probes],
            next_cut: MIN_CUT_PAIRS,
        }
    }

    pub fn has_score(&self) -> bool {
        self.score.is_some()
    }

    /// Whether any k matches will do.
    pub fn takes_any(&self) -> bool {
        self.score.is_none() && self.ranks.is_none() && !self.quota.keeps_ties
    }

    pub fn matches_of(&self, probe: u32) -> usize {
        self.counts[probe as usize] as usize
    }

    /// Takes the `matches` out of their buffer.
    pub fn add(&mut self, matches: &mut Vec<Pair>) {
        matches.iter().for_each(|&(probe, _)| self.counts[probe as usize] += 1);
        self.pending.append(matches);
    }

    /// Emits the top k of the probes up to the `last` one that is finished. It forgets those that are `retried`.
    pub fn emit(&mut self, last: Option<u32>, retried: &[u32], matches: &mut Matches) -> Result<()> {
        if let Some(last) = last {
            retried.iter().for_each(|&probe| self.counts[probe as usize] = 0);
            let (mut chosen, mut contested) = (std::mem::take(&mut self.pending), Vec::new());
            chosen.retain(|&pair| {
                match self.counts[pair.0 as usize] as usize {
                    _ if pair.0 > last => self.pending.push(pair),
                    0 => {}
                    count if count <= self.quota.count => return true,
                    _ => contested.push(pair),
                }
                false
            });
            chosen.extend(self.select(contested)?);
            self.lower_ceiling(&chosen)?;
            matches.push_singles(chosen.into_iter().map(|(probe, row)| (probe, row, true)));
            self.next_cut = MIN_CUT_PAIRS;
        }
        if self.pending.len() >= self.next_cut {
            let pending = std::mem::take(&mut self.pending);
            self.pending = self.select(pending)?;
            self.next_cut = MIN_CUT_PAIRS.max(2 * self.pending.len());
        }
        Ok(())
    }

    fn scores(&mut self, pairs: &[Pair]) -> Result<Option<(ArrayRef, &'a Score)>> {
        let Some((score, assembler)) = self.score.as_mut().filter(|_| !pairs.is_empty()) else { return Ok(None) };
        Ok(Some((evaluate(&score.key.expression, &assembler.assemble(&MatchBatch::of_pairs(pairs))?)?, score)))
    }

    /// The top k of each probe among `pairs`.
    fn select(&mut self, pairs: Vec<Pair>) -> Result<Vec<Pair>> {
        let by_score =
            self.scores(&pairs)?.map(|(values, score)| make_comparator(&values, &values, score.options)).transpose()?;
        let compare = |&a: &usize, &b: &usize| {
            let rank = |pair: usize| self.ranks.map(|ranks| ranks[pairs[pair].1 as usize]);
            by_score.as_ref().map_or(Ordering::Equal, |compare| compare(a, b)).then_with(|| rank(a).cmp(&rank(b)))
        };
        let (mut order, Quota { count, keeps_ties }) = (Vec::from_iter(0..pairs.len()), self.quota);
        order.sort_unstable_by_key(|&pair| pairs[pair].0);
        let mut chosen = Vec::new();
        for of_probe in order.chunk_by_mut(|&a, &b| pairs[a].0 == pairs[b].0) {
            let (better, last, worse) = of_probe.select_nth_unstable_by(count.min(of_probe.len()) - 1, compare);
            let ties = worse.iter().take_while(|_| keeps_ties).filter(|other| compare(last, other).is_eq());
            chosen.extend(better.iter().chain([&*last]).chain(ties).map(|&pair| pairs[pair]));
        }
        Ok(chosen)
    }

    fn lower_ceiling(&mut self, chosen: &[Pair]) -> Result<()> {
        let Some(bound) = &self.index.shared_bound else { return Ok(()) };
        self.scores(chosen)?.map_or(Ok(()), |(scores, _)| bound.add(&scores))
    }
}
