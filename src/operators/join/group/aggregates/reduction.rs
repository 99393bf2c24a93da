//! Adds the matches that passes find to the accumulators of some aggregates, for some groups of a block.

use std::cell::LazyCell;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, UInt32Array};
use arrow::buffer::BooleanBuffer;
use datafusion::common::Result;

use super::block::{Block, Job};
use super::pass::Pass;
use super::sources::{IndexedSources, Tallied};
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::probe::probes::Probes;
use crate::operators::join::cost_model::LONG_SEGMENT_ROWS;
use crate::operators::join::plan::group_aggregates::{Part, Way};
use crate::operators::resources::metrics::Phase;
use crate::output::aggregates::contribution::{Content, Contribution};
use crate::output::aggregates::group_states::{GroupStates, Segment, segments_of};
use crate::output::assemble::Assembler;

pub struct Reduction {
    job: Job,
    block: Arc<Block>,
    groups: Range<usize>,
    /// The accumulators, each with the position of its aggregate.
    states: Vec<(usize, GroupStates)>,
    /// Whether a single pass has all matches, so that some results need no accumulator.
    pub has_one_pass: bool,
    /// Those results, each with the position of its aggregate.
    finished: Vec<(usize, ArrayRef)>,
    /// For each row of the groups, whether it has a match.
    pub matched: Vec<bool>,
    /// The number of matches that have been listed.
    pub listed: usize,
}

impl Reduction {
    /// Starts the `aggregates` at these positions. One that has a [`Way::Merged`] needs all `groups` of the block.
    ///
    /// `mean_matches` is the number of matches to expect for an outer row, if it is known.
    pub fn new(
        job: &Job,
        block: &Arc<Block>,
        aggregates: &[usize],
        groups: Range<usize>,
        mean_matches: Option<usize>,
    ) -> Result<Self> {
        let start = |&position: &usize| {
            let aggregate = &job.plan.shortcuts.aggregates[position];
            let has_long_segments = matches!(aggregate.way, Way::Slices) && mean_matches >= Some(LONG_SEGMENT_ROWS);
            Ok((position, GroupStates::new(&aggregate.call, groups.len(), has_long_segments)?))
        };
        let (states, matched) =
            (aggregates.iter().map(start).collect::<Result<_>>()?, vec![false; block.rows_of(groups.clone()).len()]);
        let (job, block) = (job.clone(), Arc::clone(block));
        Ok(Self { job, block, groups, states, has_one_pass: false, finished: Vec::new(), matched, listed: 0 })
    }

    /// Adds the matches of `pass`. Gives up and returns false once more than `most_listed` have been listed.
    pub fn add(
        &mut self,
        pass: &Pass,
        sources: &IndexedSources,
        most_listed: usize,
        threads: &Threads,
    ) -> Result<bool> {
        let (shortcuts, mut tallied, mut sliced) = (Arc::clone(&self.job.plan.shortcuts), None, Vec::new());
        for slot in 0..self.states.len() {
            let Way::Merged(parts) = &shortcuts.aggregates[self.states[slot].0].way else {
                sliced.push(slot);
                continue;
            };
            let tallied = match &tallied {
                Some(tallied) => tallied,
                None => tallied.insert(self.tally(pass, sources, threads)?),
            };
            let position = self.states[slot].0;
            if let Some(results) = self.has_one_pass.then(|| tallied.results_of(position, pass)).flatten() {
                self.finished.push((position, results));
                continue;
            }
            let declined = pass
                .job
                .context
                .metrics()
                .time(Phase::Output, || self.merge(slot, parts, (pass, sources), tallied, threads))?;
            if declined.count_set_bits() > 0 {
                let probes =
                    (0..pass.probes.rows.len()).filter(|&probe| declined.value(pass.probes.rows[probe] as usize));
                self.add_listed(&[slot], pass, pass.probes.take(probes), usize::MAX, threads)?;
            }
        }
        if self.states.is_empty() {
            self.tally(pass, sources, threads)?;
        }
        let probes = || pass.probes_among(self.block.rows_of(self.groups.clone()));
        if sliced.is_empty() { Ok(true) } else { self.add_listed(&sliced, pass, probes(), most_listed, threads) }
    }

    fn tally(&mut self, pass: &Pass, sources: &IndexedSources, threads: &Threads) -> Result<Tallied> {
        let tallied = sources.tally(pass, threads)?;
        self.matched.iter_mut().zip(&tallied.counts).for_each(|(matched, &count)| *matched |= count > 0);
        Ok(tallied)
    }

    /// Adds what the shortcuts know to the accumulators at `slot`. Returns the rows that any of them has declined.
    fn merge(
        &mut self,
        slot: usize,
        parts: &[Part],
        (pass, sources): (&Pass, &IndexedSources),
        tallied: &Tallied,
        threads: &Threads,
    ) -> Result<BooleanBuffer> {
        let (all, rows) =
            (parts.iter().map(|part| sources.contributions(part, pass, tallied, threads)), self.matched.len());
        let Some(all) = all.collect::<Option<Vec<_>>>() else { return Ok(BooleanBuffer::new_set(rows)) };
        let declined = all.iter().flatten().fold(tallied.undecided.clone(), |declined, one| &declined | &one.declined);
        let mut groups = Vec::with_capacity(rows);
        for contribution in all.into_iter().flatten() {
            let Contribution { rows, content, .. } = contribution.without(&declined)?;
            groups.clear();
            groups.extend(rows.set_indices().map(|row| self.block.group_of(row)));
            self.states[slot].1.add(&content, &groups)?;
        }
        Ok(declined)
    }

    /// Hands the matches of `probes` to the accumulators at `slots`.
    fn add_listed(
        &mut self,
        slots: &[usize],
        pass: &Pass,
        probes: Probes,
        most_listed: usize,
        threads: &Threads,
    ) -> Result<bool> {
        let (aggregates, first_row) =
            (&pass.job.plan.shortcuts.aggregates, self.block.rows_of(self.groups.clone()).start);
        let assembler = |&slot: &usize| Assembler::new(&aggregates[self.states[slot].0].call.mapping, pass.sources());
        let mut assemblers = Vec::from_iter(slots.iter().map(assembler));
        pass.list(probes, threads, |batch| {
            // At first the segments are those of outer rows.
            let ((probing, _), runs) = batch.parts();
            let mut segments = segments_of(probing);
            segments.extend(runs.iter().map(|run| Segment { group: run.probe, rows: run.len }));
            for Segment { group, .. } in &mut segments {
                self.matched[*group as usize - first_row] = true;
                *group = (self.block.group_of(*group as usize) - self.groups.start) as u32;
            }
            for (&slot, assembler) in slots.iter().zip(&mut assemblers).filter(|_| batch.len() > 0) {
                self.states[slot].1.add_pairs(assembler.assemble(batch)?, segments.clone())?;
            }
            self.listed += batch.len();
            pass.job.context.metrics().sliced_pairs.add(batch.len());
            Ok(self.listed <= most_listed)
        })
    }

    /// Adds what another reduction of the same aggregates and groups has accumulated.
    pub fn absorb(&mut self, other: Self) -> Result<()> {
        self.matched.iter_mut().zip(other.matched).for_each(|(matched, other)| *matched |= other);
        let groups = Vec::from_iter(0..self.groups.len());
        let mut both = self.states.iter_mut().zip(other.states);
        both.try_for_each(|((_, states), (_, other))| states.add(&Content::States(other.states()?), &groups))
    }

    /// Adds the padded rows of an outer join, and puts the columns of each aggregate at its position in `results`.
    pub fn finish(self, results: &mut [Vec<ArrayRef>]) -> Result<Vec<bool>> {
        let (plan, rows) = (&self.job.plan, self.block.rows_of(self.groups.clone()));
        let unmatched = rows.zip(&self.matched).filter(|&(_, &matched)| plan.keeps_unmatched && !matched);
        let unmatched = LazyCell::new(|| UInt32Array::from(Vec::from_iter(unmatched.map(|(row, _)| row as u32))));
        let segment =
            |&row: &u32| Segment { group: (self.block.group_of(row as usize) - self.groups.start) as u32, rows: 1 };
        for (position, mut states) in self.states {
            if let Some((_, column)) = self.finished.iter().find(|(finished, _)| *finished == position) {
                results[position] = vec![Arc::clone(column)];
                continue;
            }
            if !unmatched.is_empty() {
                let padded = self.block.padded(&plan.shortcuts.aggregates[position].call, &unmatched)?;
                states.add_pairs(padded, unmatched.values().iter().map(segment).collect())?;
            }
            results[position] = if plan.is_partial {
                states.partial_states(!self.job.plan.keys.is_empty())?
            } else {
                vec![states.results()?]
            };
        }
        drop(unmatched);
        Ok(self.matched)
    }

    /// The output of all its groups, if it has all aggregates.
    pub fn into_output(self) -> Result<RecordBatch> {
        let (job, block, groups) = (self.job.clone(), Arc::clone(&self.block), self.groups.clone());
        let mut results = vec![Vec::new(); job.plan.shortcuts.aggregates.len()];
        let matched = self.finish(&mut results)?;
        block.output(&job, groups, &matched, results)
    }

    /// A reduction of all aggregates that are not carried, over the whole block.
    pub fn of_all(job: &Job, block: &Arc<Block>) -> Result<Self> {
        let aggregates = &job.plan.shortcuts.aggregates;
        let positions = (0..aggregates.len()).filter(|&position| !matches!(aggregates[position].way, Way::Carried));
        Self::new(job, block, &Vec::from_iter(positions), block.all_groups(), None)
    }
}
