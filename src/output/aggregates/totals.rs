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
use crate::algorithm::aggregate::sweep::Sweep;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::probe::matches::Run;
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
                values.push((position, ColumnRole::Failures(failure.error), counts(fails)));
            }
        }
        Ok(Self { values })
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

impl Totals<'_> {
    /// Adds matches, given as scattered pairs (probes, indexed rows) and as runs.
    pub fn add(&mut self, pairs: (&[u32], &[u32]), runs: &[Run]) {
        pairs.0.chunk_by(|a, b| a == b).for_each(|same| self.counts[same[0] as usize] += same.len() as u64);
        runs.iter().for_each(|run| self.counts[run.probe as usize] += u64::from(run.len));
        self.accumulators.iter_mut().for_each(|(.., accumulator)| accumulator.add(pairs, runs));
    }

    /// Adds the matches of a sweep, which aggregates them for many probes in one pass over the indexed rows.
    pub fn sweep(&mut self, sweep: &Sweep, threads: &Threads) -> algorithm::Result<()> {
        sweep.fold(|_| 1, &mut self.counts, threads)?;
        self.accumulators.iter_mut().try_for_each(|(.., accumulator)| accumulator.sweep(sweep, threads))
    }

    pub fn finish(self) -> Result<ProbeResults> {
        let columns = self
            .accumulators
            .into_iter()
            .map(|(measure, role, accumulator)| Ok((measure, role, accumulator.finish()?)));
        Ok(ProbeResults { columns: columns.collect::<Result<_>>()?, counts: self.counts })
    }
}
