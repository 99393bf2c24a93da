//! The measures over the indexed rows, and what each probe's matches come to.

use std::sync::Arc;

use arrow::array::ArrayRef;
use datafusion::common::{DataFusionError, Result};

use super::measure::{Foldable, Measure};
use super::monoids::counts;
use super::values::{Folding, Values};
use crate::algorithm;
use crate::algorithm::aggregate::sweep::Sweep;
use crate::algorithm::parallel::threads::Threads;
use crate::algorithm::probe::matches::Run;
use crate::output::columns::Columns;
use crate::side::Side;

/// What a folded column is to its measure.
#[derive(Debug, Clone)]
pub enum Part {
    State,
    /// The number of matches that the measure takes.
    Count,
    /// The number of matches on which it would raise this error.
    Failures(Arc<DataFusionError>),
}

#[derive(Default)]
pub struct IndexedMeasures {
    /// Each with the position of its measure.
    values: Vec<(usize, Part, Box<dyn Values>)>,
}

/// What each probing row's matches have come to so far.
pub struct Totals<'a> {
    counts: Vec<u64>,
    foldings: Vec<(usize, Part, Box<dyn Folding + 'a>)>,
}

/// What each probing row's matches came to.
pub struct Folded {
    pub counts: Vec<u64>,
    pub columns: Vec<(usize, Part, ArrayRef)>,
}

impl IndexedMeasures {
    /// `columns` are on `side`.
    pub fn new(measures: &[Measure], side: Side, columns: &Columns, threads: &Threads) -> Result<Self> {
        let mut values = Vec::new();
        for (position, measure) in measures.iter().enumerate() {
            let inputs = measure.inputs(side, columns, threads)?;
            match measure.foldable(&inputs, side, columns, threads)? {
                Foldable::Nothing => {}
                Foldable::Counts(own) => values.push((position, Part::Count, own)),
                Foldable::States(own) => values.push((position, Part::State, own)),
            }
            for failure in inputs.failures {
                let mut fails = vec![false; columns.rows()];
                failure.rows.iter().for_each(|&row| fails[row] = true);
                values.push((position, Part::Failures(failure.error), counts(fails)));
            }
        }
        Ok(Self { values })
    }

    pub fn totals(&self, probing_rows: usize) -> Totals<'_> {
        let foldings = self.values.iter().map(|(measure, part, own)| (*measure, part.clone(), own.start(probing_rows)));
        Totals { counts: vec![0; probing_rows], foldings: foldings.collect() }
    }

    pub fn memory_size(&self) -> usize {
        self.values.iter().map(|(.., values)| values.memory_size()).sum()
    }
}

impl Totals<'_> {
    pub fn add(&mut self, pairs: (&[u32], &[u32]), runs: &[Run]) {
        pairs.0.chunk_by(|a, b| a == b).for_each(|same| self.counts[same[0] as usize] += same.len() as u64);
        runs.iter().for_each(|run| self.counts[run.probe as usize] += u64::from(run.len));
        self.foldings.iter_mut().for_each(|(.., folding)| folding.add(pairs, runs));
    }

    pub fn sweep(&mut self, sweep: &Sweep, threads: &Threads) -> algorithm::Result<()> {
        sweep.fold(|_| 1, &mut self.counts, threads)?;
        self.foldings.iter_mut().try_for_each(|(.., folding)| folding.sweep(sweep, threads))
    }

    pub fn finish(self) -> Result<Folded> {
        let columns = self.foldings.into_iter().map(|(measure, part, folding)| Ok((measure, part, folding.finish()?)));
        Ok(Folded { columns: columns.collect::<Result<_>>()?, counts: self.counts })
    }
}
