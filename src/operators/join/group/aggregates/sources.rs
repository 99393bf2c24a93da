//! Builds the guards and the sources over one index, and applies the shortcuts that use them.
//!
//! These evaluate expressions on rows that may have no match, where an error must not fail the query. So whatever goes
//! wrong here only makes a shortcut unavailable. The matches are then listed, which raises the error if it is real.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Int64Array, UInt32Array, UInt64Array};
use arrow::buffer::BooleanBuffer;
use arrow::compute::{cast, nullif};
use arrow::datatypes::{DataType, Float64Type};
use datafusion::common::Result;
use datafusion::physical_expr::expressions::Literal;

use super::guards::IndexedGuard;
use super::pass::Pass;
use super::restriction::Restriction;
use crate::algorithm::aggregate::distinct::DistinctCounter;
use crate::algorithm::aggregate::group_by_ids::GroupByIds;
use crate::algorithm::aggregate::range_queries::{Limit, MatchSet};
use crate::algorithm::encode::types::value_type;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::probe::matches::Run;
use crate::condition::decomposed::KeyUse;
use crate::expressions::{evaluate, only_where, valid_rows, where_true};
use crate::operators::join::build::indexed::IndexedRows;
use crate::operators::join::plan::group_aggregates::{GroupAggregate, Part, Shortcuts, Source, Tally, Way};
use crate::output::aggregates::contribution::{Content, Contribution};
use crate::output::aggregates::fused::FusedAggregate;
use crate::output::aggregates::measure::{Function, Measure};
use crate::output::aggregates::polynomial::piece::TermStatistics;
use crate::output::aggregates::quantile::{Quantile, RankedValues};
use crate::output::aggregates::totals::{ColumnRole, IndexedMeasures, ProbeResults};
use crate::side::Side;

/// The guards and the sources of a [`Shortcuts`] over one index. Those that are unavailable are `None`.
pub struct IndexedSources {
    guards: Vec<Option<IndexedGuard>>,
    sources: Vec<Option<IndexedSource>>,
    /// A selection cannot skip rows. Under a guard that rules some out altogether, it gets its source without those.
    masked: Vec<(Tally, Option<IndexedSource>)>,
}

enum IndexedSource {
    Monoids(IndexedMeasures, TermStatistics),
    Ranks(RankedValues),
    Distinct(DistinctCounter),
}

/// What one pass has added up.
pub struct Tallied {
    /// The number of matches of each outer row.
    pub counts: Vec<u64>,
    has_unmatched: bool,
    /// The outer rows with a match that some guard could not decide.
    pub undecided: BooleanBuffer,
    /// For each tally, its results if it is available.
    results: Vec<Option<ProbeResults>>,
}

impl Tallied {
    /// The final result of the aggregate at `position` for each outer row, if this pass has all matches.
    ///
    /// `None` unless it is a count, sum, min or max of inner values, whose state is its result.
    pub fn results_of(&self, position: usize, pass: &Pass) -> Option<ArrayRef> {
        let (plan, block) = (&pass.job.plan, &pass.block);
        let GroupAggregate { call, way: Way::Merged(parts), .. } = &plan.shortcuts.aggregates[position] else {
            return None;
        };
        let [Part::State(tallies)] = &parts[..] else { return None };
        let &[tally] = &tallies[..] else { return None };
        let Tally { guard: None, source } = plan.shortcuts.tallies[tally] else { return None };
        let Source::Measures(FusedAggregate { measures, .. }) = &plan.shortcuts.sources[source] else { return None };
        let ([measure], Some(results)) = (&measures[..], &self.results[tally]) else { return None };
        let constant = measure.argument.expression.downcast_ref::<Literal>();
        let ignores_padding = || {
            let padded = block.padded(call, &UInt32Array::from(vec![0])).ok()?;
            Some(evaluate(call.inputs.first()?, &padded).ok()?.logical_null_count() == 1)
        };
        if plan.is_partial
            || block.has_repeated_keys()
            || call.deduplicates
            || !(measure.argument.reads(Side::Left) || constant.is_some_and(|constant| !constant.value().is_null()))
            || measure.filters.right.is_some()
            || call.mapping.columns_of(Side::Right).next().is_some()
            || measure.state_type != *call.function.field().data_type()
            || (plan.keeps_unmatched && self.has_unmatched && !ignores_padding()?)
        {
            return None;
        }
        let column = match (measure.function, &results.columns[..]) {
            (Function::Count, []) => Arc::new(UInt64Array::from(self.counts.clone())),
            (Function::Count, [(_, ColumnRole::Count, counts)]) => Arc::clone(counts),
            (Function::Sum | Function::Min | Function::Max, [(_, ColumnRole::State, states)]) => Arc::clone(states),
            _ => return None,
        };
        let column = measure.state_of(&column).ok()?.pop().filter(is_finite)?;
        if measure.function == Function::Count || !self.has_unmatched {
            return Some(column);
        }
        nullif(&column, &BooleanBuffer::collect_bool(column.len(), |row| self.counts[row] == 0).into()).ok()
    }
}

/// Whether `values` have no infinity or NaN, on which DataFusion's accumulators have rules of their own.
fn is_finite(values: &ArrayRef) -> bool {
    match values.as_primitive_opt::<Float64Type>() {
        Some(floats) => floats.values().iter().fold(true, |all, float| all & float.is_finite()),
        None => !value_type(values.data_type()).is_floating(),
    }
}

impl IndexedSources {
    /// Medians and distinct counts are left out unless this index `has_all_matches`, since their results do not merge.
    pub fn new(shortcuts: &Shortcuts, indexed: &IndexedRows, has_all_matches: bool, threads: &Threads) -> Result<Self> {
        let (columns, index) = (&indexed.rows.columns, &indexed.index);
        let argument_of = |measure: &Measure, mask: Option<&BooleanBuffer>| {
            let inputs = has_all_matches.then(|| measure.inputs(Side::Left, columns, threads).ok())??;
            only_where(&inputs.argument.filter(|_| inputs.failures.is_empty())?, mask).ok()
        };
        let source = |source: &Source, mask| match source {
            Source::Measures(fused) => {
                let measures = IndexedMeasures::new(&fused.measures, Side::Left, columns, threads).ok()?;
                Some(IndexedSource::Monoids(measures, TermStatistics::default()))
            }
            Source::Piece(summation, piece) => {
                let (measures, statistics) = summation.index(*piece, columns, &index.group_starts, threads).ok()?;
                Some(IndexedSource::Monoids(measures, statistics))
            }
            Source::Ranks(measure) => {
                RankedValues::new(&argument_of(measure, mask)?, threads).ok().map(IndexedSource::Ranks)
            }
            Source::Distinct(measure) => {
                distinct_counter(argument_of(measure, mask)?, threads).map(IndexedSource::Distinct)
            }
        };
        let mut guards = Vec::new();
        for guard in &shortcuts.guards {
            guards.push(IndexedGuard::new(guard, &guards, indexed, threads));
        }
        let (mut masked, mut needs_unmasked) = (Vec::new(), Vec::new());
        for aggregate in &shortcuts.aggregates {
            let (Way::Quantile(_, tally) | Way::DistinctCount(tally)) = aggregate.way else { continue };
            match tally.guard.and_then(|guard| guards[guard].as_ref()?.candidates()) {
                Some(candidates) => masked.push((tally, source(&shortcuts.sources[tally.source], Some(candidates)))),
                None => needs_unmasked.push(tally.source),
            }
        }
        let sources = threads.map(shortcuts.sources.iter().enumerate(), |(position, plain)| match plain {
            Source::Ranks(_) | Source::Distinct(_) if !needs_unmasked.contains(&position) => None,
            _ => source(plain, None),
        })?;
        Ok(Self { guards, sources, masked })
    }

    pub fn memory_size(&self) -> usize {
        let of_source = |source: &IndexedSource| match source {
            IndexedSource::Monoids(measures, statistics) => measures.memory_size() + statistics.memory_size(),
            IndexedSource::Ranks(ranks) => ranks.memory_size(),
            IndexedSource::Distinct(counter) => counter.memory_size(),
        };
        let guards: usize = self.guards.iter().flatten().map(IndexedGuard::memory_size).sum();
        let sources = self.sources.iter().chain(self.masked.iter().map(|(_, source)| source));
        guards + sources.flatten().map(of_source).sum::<usize>()
    }

    fn source_of_selection(&self, tally: Tally) -> Option<&IndexedSource> {
        let masked = self.masked.iter().find(|(known, _)| *known == tally);
        masked.map_or(&self.sources[tally.source], |(_, source)| source).as_ref()
    }

    fn restrictions<'a>(
        &'a self,
        pass: &Pass,
        guard: Option<usize>,
        weakest: KeyUse,
        doubts: &mut Vec<Restriction<'a>>,
    ) -> Option<Vec<Restriction<'a>>> {
        let Some(guard) = guard else { return Some(vec![Restriction::default()]) };
        self.guards[guard].as_ref()?.restrictions(&pass.job.plan.shortcuts.guards[guard], pass, weakest, doubts)
    }

    /// Computes all tallies over the matches of `pass`.
    pub fn tally(&self, pass: &Pass, threads: &Threads) -> Result<Tallied> {
        let (tallies, rows) = (&pass.job.plan.shortcuts.tallies, pass.keys.rows);
        // The guards are counted from 1 here, so that 0 is for all matches. The last slot is for their doubts.
        let slot_of = |guard: Option<usize>| guard.map_or(0, |guard| guard + 1);
        let mut doubts = Vec::new();
        let of_guards = (0..=self.guards.len()).map(|slot| {
            let is_used = slot == 0 || tallies.iter().any(|tally| slot_of(tally.guard) == slot);
            is_used.then(|| self.restrictions(pass, slot.checked_sub(1), KeyUse::Apart, &mut doubts))?
        });
        let mut of_guards = Vec::from_iter(of_guards);
        of_guards.push(Some(doubts));
        let all =
            of_guards.iter().enumerate().flat_map(|(slot, some)| some.iter().flatten().map(move |one| (slot, one)));
        let (slots, restrictions): (Vec<_>, Vec<_>) = all.unzip();

        let start = |tally: &Tally| match (&self.sources[tally.source], &of_guards[slot_of(tally.guard)]) {
            (Some(IndexedSource::Monoids(measures, _)), Some(_)) => Some(measures.totals(rows).without_counts()),
            _ => None,
        };
        let (mut totals, mut counts) =
            (Vec::from_iter(tallies.iter().map(start)), Vec::from_iter(of_guards.iter().map(|_| vec![0; rows])));
        pass.for_match_sets(&restrictions, threads, &mut |restriction, matches: MatchSet| {
            let slot = slots[restriction];
            matches.count_into(&mut counts[slot], threads)?;
            let of_guard = tallies.iter().zip(&mut totals).filter(|(tally, _)| slot_of(tally.guard) == slot);
            of_guard.flat_map(|(_, totals)| totals).try_for_each(|totals| totals.add(matches, threads))
        })?;

        let results = tallies.iter().zip(totals).map(|(tally, totals)| {
            Some(ProbeResults { counts: counts[slot_of(tally.guard)].clone(), ..totals?.finish().ok()? })
        });
        let undecided = match slots.last() == Some(&(counts.len() - 1)) {
            true => BooleanBuffer::collect_bool(rows, |row| counts[counts.len() - 1][row] > 0),
            false => BooleanBuffer::new_unset(rows),
        };
        Ok(Tallied {
            results: results.collect(),
            undecided,
            has_unmatched: counts[0].contains(&0),
            counts: counts.swap_remove(0),
        })
    }

    /// What `part` contributes to the outer rows of `pass`. `None` if it is unavailable.
    pub fn contributions(
        &self,
        part: &Part,
        pass: &Pass,
        tallied: &Tallied,
        threads: &Threads,
    ) -> Option<Vec<Contribution>> {
        let (shortcuts, outer) = (&pass.job.plan.shortcuts, &pass.block.columns);
        let states_of = |tallies: &[usize]| {
            let (Source::Measures(fused), mut results) =
                (&shortcuts.sources[shortcuts.tallies[tallies[0]].source], tallied.results[tallies[0]].clone()?)
            else {
                return None;
            };
            for &less in &tallies[1..] {
                let counts = results.counts.iter_mut().zip(&tallied.results[less].as_ref()?.counts);
                counts.for_each(|(count, less)| *count -= less);
            }
            let matched = BooleanBuffer::collect_bool(outer.rows(), |row| results.counts[row] > 0);
            Some((matched, fused.matched(Side::Right, outer, results, &[]).ok()?))
        };
        match part {
            Part::State(tallies) => {
                let (matched, states) = states_of(tallies)?;
                Some(vec![Contribution::new(matched, Content::States(states.columns().to_vec()))])
            }
            Part::Extreme(tally, extreme) => {
                let (matched, ends) = states_of(&[*tally])?;
                extreme.contributions(&ends, &matched, outer).ok()
            }
            Part::Polynomial(summation, tallies) => {
                let of_piece = |tallies: &Vec<usize>| {
                    let Some(IndexedSource::Monoids(_, statistics)) =
                        &self.sources[shortcuts.tallies[tallies[0]].source]
                    else {
                        return None;
                    };
                    Some((
                        statistics,
                        tallies.iter().map(|&tally| tallied.results[tally].as_ref()).collect::<Option<_>>()?,
                    ))
                };
                let results = tallies.iter().map(of_piece).collect::<Option<Vec<_>>>()?;
                Some(vec![summation.contribution(&results, (outer, pass.keys.groups.as_deref()), threads).ok()?])
            }
        }
    }

    /// The values that give `quantile` for each group of the block. `None` if the matches do not allow that.
    pub fn quantile(
        &self,
        quantile: Quantile,
        tally: Tally,
        pass: &Pass,
        threads: &Threads,
    ) -> Option<Vec<Contribution>> {
        let IndexedSource::Ranks(ranks) = self.source_of_selection(tally)? else { return None };
        // With a limit, a group may have only one run.
        let around_equal_rows = || pass.runs_around_equal_rows(threads).map(|runs| (runs, Vec::new()));
        let queries = pass.as_range_queries().or_else(|| tally.guard.is_none().then(around_equal_rows)?)?;
        self.with_runs_of_groups(tally, pass, queries, |runs, limits| {
            let is_served = limits.is_empty() || (limits.len() == 1 && !pass.block.has_repeated_keys());
            is_served
                .then(|| ranks.contributions(quantile, (&runs, limits), pass.block.all_groups().end, threads).ok())?
        })
    }

    /// The distinct count of each group of the block. `None` if the matches do not allow that.
    pub fn distinct_counts(&self, tally: Tally, pass: &Pass, threads: &Threads) -> Option<ArrayRef> {
        let IndexedSource::Distinct(counter) = self.source_of_selection(tally)? else { return None };
        let counts = self.with_runs_of_groups(tally, pass, pass.as_range_queries()?, |runs, limits| {
            limits.is_empty().then(|| counter.count(runs, pass.block.all_groups().end, threads).ok())?
        })?;
        Some(Arc::new(Int64Array::from_iter_values(counts.into_iter().map(u64::cast_signed))))
    }

    /// Calls `reduce` with the range queries for the matches of `tally`, in which the `probe` of a run is its group.
    fn with_runs_of_groups<T>(
        &self,
        tally: Tally,
        pass: &Pass,
        (runs, of_tree): (Vec<Run>, Vec<Limit>),
        reduce: impl FnOnce(Vec<Run>, &[Limit]) -> Option<T>,
    ) -> Option<T> {
        let (Source::Ranks(measure) | Source::Distinct(measure)) = &pass.job.plan.shortcuts.sources[tally.source]
        else {
            return None;
        };
        let is_single =
            tally.guard.is_none_or(|guard| self.guards[guard].as_ref().is_some_and(IndexedGuard::is_single));
        let restrictions =
            is_single.then(|| self.restrictions(pass, tally.guard, KeyUse::Exact, &mut Vec::new()))??;
        let Some(restriction) = restrictions.first() else { return reduce(Vec::new(), &[]) };

        let mut runs = restriction.narrow(&runs).into_owned();
        if let Some(filter) = &measure.filters.right {
            let passing = where_true(&filter.expression, &pass.block.columns.batch_for(&filter.mapping).ok()?).ok()?;
            runs.retain(|run| passing.value(run.probe as usize));
        }
        runs.iter_mut().for_each(|run| run.probe = pass.block.group_of(run.probe as usize) as u32);
        reduce(runs, &restriction.remaining_limits(&of_tree))
    }
}

/// `None` if there is a -0.0 or a NaN, which DataFusion tells apart in some plans and not in others.
fn distinct_counter(values: ArrayRef, threads: &Threads) -> Option<DistinctCounter> {
    let is_ambiguous = |value: f64| value.is_nan() || (value == 0.0 && value.is_sign_negative());
    if value_type(values.data_type()).is_floating()
        && cast(&values, &DataType::Float64).ok()?.as_primitive::<Float64Type>().iter().flatten().any(is_ambiguous)
    {
        return None;
    }
    let valid = valid_rows(&values);
    Some(DistinctCounter::new(GroupByIds::of_all(&[values], valid.len(), threads).ok()?, &valid))
}
