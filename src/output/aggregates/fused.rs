//! Aggregates in place of pairs: one row of partial aggregate state for each probing row.
//!
//! The rows have the schema of the partial `AggregateExec` that they replace, so
//! DataFusion's final aggregate merges them and supplies its own types and checks.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray, RecordBatch, UInt32Array, UInt64Array, new_null_array};
use arrow::buffer::BooleanBuffer;
use arrow::compute::{FilterBuilder, FilterPredicate, take};
use arrow::datatypes::{SchemaRef, UInt64Type};
use datafusion::common::{DataFusionError, Result};

use super::measure::Measure;
use super::totals::{Folded, Part};
use crate::expressions::{RowExpr, evaluate, evaluate_where, only_where, where_true};
use crate::output::columns::Columns;
use crate::output::kernels::detach;
use crate::side::Side;

#[derive(Debug)]
pub struct FusedAggregate {
    /// The groups, and then the measures.
    pub schema: SchemaRef,
    pub groups: Vec<RowExpr>,
    pub measures: Vec<Measure>,
    /// Without classes, the side that has to probe, because it is grouped by or its unmatched rows count.
    pub probing: Option<Side>,
    /// Whether the indexed side is grouped by too, so that a probe has a state for each class of indexed rows.
    /// Only sweeps fold those. Other matches leave as pairs, for the replaced nodes.
    pub groups_by_both_sides: bool,
}

/// Some rows of one side, beside NULLs for the other.
struct Rows<'a> {
    side: Side,
    columns: &'a Columns,
    filter: FilterPredicate,
}

impl FusedAggregate {
    pub fn expressions(&self) -> impl Iterator<Item = &RowExpr> {
        self.groups.iter().chain(self.measures.iter().flat_map(Measure::expressions))
    }

    /// The values of the groups that read `side`, which `columns` are on.
    pub fn groups_of(&self, side: Side, columns: &Columns) -> Result<Vec<ArrayRef>> {
        let own = self.groups.iter().filter(|group| group.reads(side));
        own.map(|group| evaluate(&group.expression, &columns.batch_for(&group.mapping)?)).collect()
    }

    /// The state of each row of `columns` that has a match. `columns` is on `side`.
    ///
    /// `class` has one value for each group that reads the other side.
    pub fn matched(&self, side: Side, columns: &Columns, folded: Folded, class: &[ArrayRef]) -> Result<RecordBatch> {
        let rows = Rows::new(side, columns, BooleanBuffer::collect_bool(columns.rows(), |row| folded.counts[row] > 0));
        let matches = rows.filter.filter(&UInt64Array::from(folded.counts))?;
        self.states(&rows, class, |position, measure| {
            let passing = rows.passing(measure, &[side])?;
            let (mut counts, mut state) = (only_where(&matches, passing.as_ref())?, None);
            for (_, part, column) in folded.columns.iter().filter(|(own, ..)| *own == position) {
                let column = only_where(&rows.filter.filter(column)?, passing.as_ref())?;
                match part {
                    Part::State => state = Some(column),
                    Part::Count => counts = column,
                    Part::Failures(error) if column.as_primitive::<UInt64Type>().iter().any(|own| own > Some(0)) => {
                        return Err(DataFusionError::Shared(Arc::clone(error)));
                    }
                    Part::Failures(_) => {}
                }
            }
            if measure.argument.reads(side.other()) {
                return Ok(state.unwrap_or(counts));
            }
            rows.repeated(
                measure,
                &Vec::from_iter(counts.as_primitive::<UInt64Type>().iter().map(|own| own.unwrap_or(0))),
            )
        })
    }

    /// The state of each row of `batch` that an outer join pads with NULLs.
    pub fn unmatched(&self, side: Side, batch: &RecordBatch, matched: &BooleanBuffer) -> Result<RecordBatch> {
        let columns = Columns::of(batch);
        let rows = Rows::new(side, &columns, !matched);
        self.states(&rows, &[], |_, measure| match rows.passing(measure, &Side::BOTH)? {
            Some(passing) => rows.repeated(measure, &Vec::from_iter(passing.iter().map(u64::from))),
            None => rows.repeated(measure, &vec![1; rows.filter.count()]),
        })
    }

    /// `folded` gets a measure and its position.
    fn states(
        &self,
        rows: &Rows,
        class: &[ArrayRef],
        folded: impl Fn(usize, &Measure) -> Result<ArrayRef>,
    ) -> Result<RecordBatch> {
        if rows.filter.count() == 0 {
            return Ok(RecordBatch::new_empty(Arc::clone(&self.schema)));
        }
        let (mut columns, mut class) = (Vec::new(), class.iter());
        for group in &self.groups {
            columns.push(match group.reads(rows.side.other()).then(|| class.next()).flatten() {
                Some(value) => detach(take(value, &UInt32Array::from_value(0, rows.filter.count()), None)?),
                None => evaluate(&group.expression, &rows.batch_for(group)?)?,
            });
        }
        for (position, measure) in self.measures.iter().enumerate() {
            columns.extend(measure.state_of(&folded(position, measure)?)?);
        }
        Ok(RecordBatch::try_new(Arc::clone(&self.schema), columns)?)
    }
}

impl<'a> Rows<'a> {
    fn new(side: Side, columns: &'a Columns, rows: BooleanBuffer) -> Self {
        Self { side, columns, filter: FilterBuilder::new(&BooleanArray::new(rows, None)).optimize().build() }
    }

    fn batch_for(&self, RowExpr { mapping, .. }: &RowExpr) -> Result<RecordBatch> {
        let columns = mapping.columns.iter().zip(mapping.schema.fields()).map(|(column, field)| {
            Ok(match Side::of(column.side) == Some(self.side) {
                true => self.filter.filter(self.columns.get(column.index)?)?,
                false => new_null_array(field.data_type(), self.filter.count()),
            })
        });
        mapping.batch(columns.collect::<Result<_>>()?, self.filter.count())
    }

    /// The rows that pass the measure's filters of `sides`, if it has any.
    fn passing(&self, measure: &Measure, sides: &[Side]) -> Result<Option<BooleanBuffer>> {
        sides.iter().flat_map(|&side| &measure.filters[side]).try_fold(None, |earlier, filter| {
            let own = where_true(&filter.expression, &self.batch_for(filter)?)?;
            Ok(Some(earlier.map_or(own.clone(), |earlier: BooleanBuffer| &earlier & &own)))
        })
    }

    /// What the measure folds to if it takes each row's own argument `counts` times.
    fn repeated(&self, measure: &Measure, counts: &[u64]) -> Result<ArrayRef> {
        let taken = BooleanBuffer::collect_bool(counts.len(), |row| counts[row] > 0);
        let values = evaluate_where(&measure.argument.expression, &self.batch_for(&measure.argument)?, Some(&taken))?;
        measure.repeated(&values, counts)
    }
}
