//! Accumulates all measures of an aggregate over the matches of a batch of probes.
//!
//! [`IndexedMeasures`] is built once for the indexed rows. Each batch of probes gets [`Totals`] from it, adds its
//! matches as the search finds them, and finishes with [`ProbeResults`].

use std::sync::Arc;

use arrow::array::ArrayRef;
use datafusion::common::{DataFusionError, Result};

use super::measure::{Measure, Reducible};
use super::monoids::counts;
use super::values::{Accumulator, Values};
use crate::algorithm;
use crate::algorithm::aggregate::range_queries::MatchSet;
use crate::algorithm::parallel::threads::Threads;
use crate::output::columns::Columns;
use crate::side::Side;

/// What an accumulated column means to its measure, which may have several.
#[derive(Debug, Clone)]
pub enum ColumnRole {
    /// The measure's state.
    State,
    /// The number of matches that count for the measure.
    Count,
    /// The number of matches on which the measure's filter or argument raises this error.
    Failures(Arc<DataFusionError>),
}

/// The values of all measures over the indexed rows, ready for range queries.
#[derive(Default)]
pub struct IndexedMeasures {
    /// Each entry starts with the index of its measure.
    values: Vec<(usize, ColumnRole, Box<dyn Values>)>,
}

/// The running results for each probe of a batch.
pub struct Totals<'a> {
    counts: Vec<u64>,
    accumulators: Vec<(usize, ColumnRole, Box<dyn Accumulator + 'a>)>,
}

/// The final results for each probe of a batch.
#[derive(Clone)]
pub struct ProbeResults {
    /// The number of matches of each probe.
    pub counts: Vec<u64>,
    /// The accumulated columns, each with the index of its measure and what it means to that.
    pub columns: Vec<(usize, ColumnRole, ArrayRef)>,
}

impl IndexedMeasures {
    /// Evaluates `measures` on the indexed rows. `columns` are those rows, which are of `side`.
    pub fn new(measures: &[Measure], side: Side, columns: &Columns, threads: &Threads) -> Result<Self> {
        let mut values = Vec::new();
        for (position, measure) in measures.iter().enumerate() {
            let inputs = measure.inputs(side, columns, threads)?;
            match measure.reducible(&inputs, side, columns, threads)? {
                Reducible::Nothing => {}
                Reducible::Counts(row_values) => values.push((position, ColumnRole::Count, row_values)),
                Reducible::States(row_values) => values.push((position, ColumnRole::State, row_values)),
            }
            for failure in inputs.failures {
                let mut fails = vec![false; columns.rows()];
                failure.rows.iter().for_each(|&row| fails[row] = true);
                let failures = counts(columns.rows(), move |row| fails[row].into(), threads)?;
                values.push((position, ColumnRole::Failures(failure.error), failures));
            }
        }
        Ok(Self { values })
    }

    /// The given values as states, each with the position of its measure.
    pub fn of_states(states: Vec<(usize, Box<dyn Values>)>) -> Self {
        Self { values: states.into_iter().map(|(position, values)| (position, ColumnRole::State, values)).collect() }
    }

    /// Empty totals for a batch of `probing_rows` probes.
    pub fn totals(&self, probing_rows: usize) -> Totals<'_> {
        let accumulators = self
            .values
            .iter()
            .map(|(measure, role, row_values)| (*measure, role.clone(), row_values.start(probing_rows)));
        Totals { counts: vec![0; probing_rows], accumulators: accumulators.collect() }
    }

    pub fn memory_size(&self) -> usize {
        self.values.iter().map(|(.., values)| values.memory_size()).sum()
    }
}

impl ProbeResults {
    /// The state column of the measure at `position`.
    pub fn state(&self, position: usize) -> Option<&ArrayRef> {
        let mut states = self.columns.iter().filter(|(_, role, _)| matches!(role, ColumnRole::State));
        states.find(|(measure, ..)| *measure == position).map(|(.., column)| column)
    }
}

impl Totals<'_> {
    /// Leaves the counting of matches to the caller, who may need it for other totals too.
    pub fn without_counts(self) -> Self {
        Self { counts: Vec::new(), ..self }
    }

    pub fn add(&mut self, matches: MatchSet, threads: &Threads) -> algorithm::Result<()> {
        if !self.counts.is_empty() {
            matches.count_into(&mut self.counts, threads)?;
        }
        self.accumulators.iter_mut().try_for_each(|(.., accumulator)| accumulator.add(matches, threads))
    }

    pub fn finish(self) -> Result<ProbeResults> {
        let columns = self
            .accumulators
            .into_iter()
            .map(|(measure, role, accumulator)| Ok((measure, role, accumulator.finish()?)));
        Ok(ProbeResults { columns: columns.collect::<Result<_>>()?, counts: self.counts })
    }
}
