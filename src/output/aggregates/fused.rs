//! Aggregates in place of pairs: one row of partial aggregate state for each probing row.
//!
//! The rows have the schema of the partial `AggregateExec` that they replace, so
//! DataFusion's final aggregate merges them and supplies its own types and checks.

use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, RecordBatch, UInt64Array, new_null_array};
use arrow::buffer::BooleanBuffer;
use arrow::compute::{FilterBuilder, FilterPredicate};
use arrow::datatypes::SchemaRef;
use datafusion::common::Result;

use super::measure::Measure;
use super::values::{Folding, Values};
use crate::algorithm::aggregate::sweep::Sweep;
use crate::algorithm::join::matches::Run;
use crate::algorithm::parallel::threads::Threads;
use crate::expressions::{RowExpr, evaluate};
use crate::output::columns::Columns;
use crate::side::Side;

#[derive(Debug)]
pub struct FusedAggregate {
    /// The groups, and then the measures.
    pub schema: SchemaRef,
    pub groups: Vec<RowExpr>,
    pub measures: Vec<Measure>,
    /// The side that has to probe, because it is grouped by or its unmatched rows count.
    pub probing: Option<Side>,
}

/// The values of the measures that come from the indexed rows.
#[derive(Default)]
pub struct IndexedMeasures {
    /// Each with the position of its measure, or `None` if it only watches for an error.
    values: Vec<(Option<usize>, Box<dyn Values>)>,
}

/// What each probing row's matches have come to so far.
pub struct Totals<'a> {
    counts: Vec<u64>,
    foldings: Vec<(Option<usize>, Box<dyn Folding + 'a>)>,
}

/// What each probing row's matches came to.
pub struct Folded {
    pub counts: Vec<u64>,
    columns: Vec<(Option<usize>, ArrayRef)>,
}

impl FusedAggregate {
    pub fn expressions(&self) -> impl Iterator<Item = &RowExpr> {
        let orders = self.measures.iter().flat_map(|measure| &measure.order).map(|(key, _)| key);
        self.groups.iter().chain(self.measures.iter().map(|measure| &measure.argument)).chain(orders)
    }

    pub fn prepare(&self, side: Side, columns: &Columns, threads: &Threads) -> Result<IndexedMeasures> {
        let mut values = Vec::new();
        for (position, measure) in self.measures.iter().enumerate() {
            if measure.argument.reads(side) {
                let (own, guard) = measure.values(side, columns, threads)?;
                values.extend(own.map(|own| (Some(position), own)));
                values.extend(guard.map(|guard| (None, guard)));
            }
        }
        Ok(IndexedMeasures { values })
    }

    /// The state of each row of `columns` that has a match. `columns` is on `side`.
    pub fn matched(&self, side: Side, columns: &Columns, folded: Folded) -> Result<RecordBatch> {
        let Folded { counts, columns: results } = folded;
        let filter = filter_of(BooleanBuffer::collect_bool(counts.len(), |row| counts[row] > 0));
        let counts = filter.filter(&UInt64Array::from(counts))?;
        self.states(side, columns, &filter, |position, measure, own| {
            match results.iter().find(|(own, _)| *own == Some(position)) {
                Some((_, column)) => measure.state_of(&filter.filter(column)?),
                // A count of values none of which is NULL was not folded.
                None if measure.argument.reads(side.other()) => measure.state_of(&counts),
                None => measure.repeated(&own()?, arrow::array::AsArray::as_primitive(&counts)),
            }
        })
    }

    /// The state of each row of `batch` that an outer join pads with NULLs.
    pub fn unmatched(&self, side: Side, batch: &RecordBatch, matched: &BooleanBuffer) -> Result<RecordBatch> {
        let filter = filter_of(!matched);
        let once = UInt64Array::from_value(1, filter.count());
        self.states(side, &Columns::of(batch), &filter, |_, measure, own| measure.repeated(&own()?, &once))
    }

    /// `state` gets a measure's position, the measure, and a way to evaluate its argument on the rows.
    fn states(
        &self,
        side: Side,
        columns: &Columns,
        filter: &FilterPredicate,
        state: impl Fn(usize, &Measure, &dyn Fn() -> Result<ArrayRef>) -> Result<ArrayRef>,
    ) -> Result<RecordBatch> {
        if filter.count() == 0 {
            return Ok(RecordBatch::new_empty(Arc::clone(&self.schema)));
        }
        let on_rows = |RowExpr { expression, shape }: &RowExpr| {
            let columns = shape.columns.iter().zip(shape.schema.fields()).map(|(column, field)| {
                Ok(match Side::of(column.side) == Some(side) {
                    true => filter.filter(columns.get(column.index)?)?,
                    false => new_null_array(field.data_type(), filter.count()),
                })
            });
            evaluate(expression, &shape.batch(columns.collect::<Result<_>>()?, filter.count())?)
        };
        let measures = self.measures.iter().enumerate();
        let states = measures.map(|(position, measure)| state(position, measure, &|| on_rows(&measure.argument)));
        let columns = self.groups.iter().map(on_rows).chain(states).collect::<Result<_>>()?;
        Ok(RecordBatch::try_new(Arc::clone(&self.schema), columns)?)
    }
}

fn filter_of(rows: BooleanBuffer) -> FilterPredicate {
    FilterBuilder::new(&BooleanArray::new(rows, None)).optimize().build()
}

impl IndexedMeasures {
    pub fn totals(&self, probing_rows: usize) -> Totals<'_> {
        let foldings = self.values.iter().map(|(position, values)| (*position, values.start(probing_rows)));
        Totals { counts: vec![0; probing_rows], foldings: foldings.collect() }
    }

    pub fn sweep(&self, sweep: &Sweep, probing_rows: usize, threads: &Threads) -> Result<Folded> {
        let columns =
            self.values.iter().map(|(position, values)| Ok((*position, values.sweep(sweep, probing_rows, threads)?)));
        Ok(Folded { columns: columns.collect::<Result<_>>()?, counts: sweep.fold(|_| 1, probing_rows, threads)? })
    }

    pub fn memory_size(&self) -> usize {
        self.values.iter().map(|(_, values)| values.memory_size()).sum()
    }
}

impl Totals<'_> {
    pub fn add(&mut self, pairs: (&[u32], &[u32]), runs: &[Run]) {
        pairs.0.chunk_by(|a, b| a == b).for_each(|same| self.counts[same[0] as usize] += same.len() as u64);
        runs.iter().for_each(|run| self.counts[run.probe as usize] += u64::from(run.len));
        self.foldings.iter_mut().for_each(|(_, folding)| folding.add(pairs, runs));
    }

    pub fn finish(self) -> Result<Folded> {
        let columns = self.foldings.into_iter().map(|(position, folding)| Ok((position, folding.finish()?)));
        Ok(Folded { columns: columns.collect::<Result<_>>()?, counts: self.counts })
    }
}
