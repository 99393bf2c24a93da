//! Builds the output of an aggregate that is fused with its join: a row of partial state for each probe.
//!
//! The rows have the schema of the partial `AggregateExec` that they replace, so DataFusion's final aggregate merges
//! them and supplies its own types and checks.
//!
//! ```text
//! SELECT s.g, count(*), sum(r.x) FROM r JOIN s ON r.k < s.k GROUP BY s.g
//!
//! indexed r    probes s    partial state    final aggregate
//! k   x        k   g       g  count  sum    g  count  sum
//! 1   10       3   a       a  2      30     a  5      110
//! 2   20       9   a       a  3      80
//! 5   50       0   b       (no match)
//! ```
//!
//! An argument from the probe's own side needs only the number of matches: `sum(s.k)` is `3 * 2` for the first probe.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BooleanArray, RecordBatch, UInt32Array, UInt64Array, new_null_array};
use arrow::buffer::BooleanBuffer;
use arrow::compute::{FilterBuilder, FilterPredicate, take};
use arrow::datatypes::{SchemaRef, UInt64Type};
use datafusion::common::{DataFusionError, Result};

use super::measure::Measure;
use super::totals::{ColumnRole, ProbeResults};
use crate::expressions::{RowExpr, evaluate, evaluate_where, only_where, where_true};
use crate::output::columns::Columns;
use crate::output::kernels::detach;
use crate::side::Side;

/// The `GROUP BY` expressions and the measures of an aggregate that the join computes itself.
#[derive(Debug)]
pub struct FusedAggregate {
    /// The schema of the partial state: the `GROUP BY` columns, and then those of the measures.
    pub schema: SchemaRef,
    /// The `GROUP BY` expressions, none of which reads both sides.
    pub groups: Vec<RowExpr>,
    pub measures: Vec<Measure>,
    /// The side that must supply the probes, because it is grouped by or its unmatched rows count. `None` if either
    /// may, or with `groups_by_both_sides`.
    pub probing: Option<Side>,
    /// Whether each side is grouped by or has its unmatched rows counted, so that a probe has a state for each group-by
    /// id of the indexed rows. Only sweeps compute those. Other matches are emitted as pairs, for the replaced nodes to
    /// aggregate.
    pub groups_by_both_sides: bool,
}

/// Selected rows of one side. An expression that is evaluated on them sees NULL in the other side's columns.
struct Rows<'a> {
    side: Side,
    columns: &'a Columns,
    filter: FilterPredicate,
}

impl FusedAggregate {
    pub fn expressions(&self) -> impl Iterator<Item = &RowExpr> {
        self.groups.iter().chain(self.measures.iter().flat_map(Measure::expressions))
    }

    /// Evaluates the `GROUP BY` expressions that read `side` on `columns`, which are of that side.
    pub fn groups_of(&self, side: Side, columns: &Columns) -> Result<Vec<ArrayRef>> {
        let of_side = self.groups.iter().filter(|group| group.reads(side));
        of_side.map(|group| columns.evaluate(group)).collect()
    }

    /// The partial state of each probe that has a match. `columns` are the probes, which are of `side`.
    ///
    /// `indexed_group` has a one-row array for each `GROUP BY` expression that reads the other side.
    pub fn matched(
        &self,
        side: Side,
        columns: &Columns,
        results: ProbeResults,
        indexed_group: &[ArrayRef],
    ) -> Result<RecordBatch> {
        let rows = Rows::new(side, columns, BooleanBuffer::collect_bool(columns.rows(), |row| results.counts[row] > 0));
        let matches = rows.filter.filter(&UInt64Array::from(results.counts))?;
        self.states(&rows, indexed_group, |position, measure| {
            let passing = rows.passing(measure, &[side])?;
            let (mut counts, mut state) = (only_where(&matches, passing.as_ref())?, None);
            for (_, role, column) in results.columns.iter().filter(|(owner, ..)| *owner == position) {
                let column = only_where(&rows.filter.filter(column)?, passing.as_ref())?;
                match role {
                    ColumnRole::State => state = Some(column),
                    ColumnRole::Count => counts = column,
                    ColumnRole::Failures(error)
                        if column.as_primitive::<UInt64Type>().iter().any(|failures| failures > Some(0)) =>
                    {
                        return Err(DataFusionError::Shared(Arc::clone(error)));
                    }
                    ColumnRole::Failures(_) => {}
                }
            }
            if measure.argument.reads(side.other()) {
                return Ok(state.unwrap_or(counts));
            }
            rows.repeated(
                measure,
                &Vec::from_iter(counts.as_primitive::<UInt64Type>().iter().map(|count| count.unwrap_or(0))),
            )
        })
    }

    /// The partial state of each unmatched row of `batch`, which an outer join would pad with NULLs.
    pub fn unmatched(&self, side: Side, batch: &RecordBatch, matched: &BooleanBuffer) -> Result<RecordBatch> {
        let columns = Columns::of(batch);
        let rows = Rows::new(side, &columns, !matched);
        self.states(&rows, &[], |_, measure| match rows.passing(measure, &Side::BOTH)? {
            Some(passing) => rows.repeated(measure, &Vec::from_iter(passing.iter().map(u64::from))),
            None => rows.repeated(measure, &vec![1; rows.filter.count()]),
        })
    }

    /// Builds the output batch for `rows`. `result_of` gives the results of a measure, from its index and itself.
    fn states(
        &self,
        rows: &Rows,
        indexed_group: &[ArrayRef],
        result_of: impl Fn(usize, &Measure) -> Result<ArrayRef>,
    ) -> Result<RecordBatch> {
        if rows.filter.count() == 0 {
            return Ok(RecordBatch::new_empty(Arc::clone(&self.schema)));
        }
        let (mut columns, mut indexed_group) = (Vec::new(), indexed_group.iter());
        for group in &self.groups {
            columns.push(match group.reads(rows.side.other()).then(|| indexed_group.next()).flatten() {
                Some(value) => detach(take(value, &UInt32Array::from_value(0, rows.filter.count()), None)?),
                None => evaluate(&group.expression, &rows.batch_for(group)?)?,
            });
        }
        for (position, measure) in self.measures.iter().enumerate() {
            columns.extend(measure.state_of(&result_of(position, measure)?)?);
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
            let passing = where_true(&filter.expression, &self.batch_for(filter)?)?;
            Ok(Some(earlier.map_or(passing.clone(), |earlier: BooleanBuffer| &earlier & &passing)))
        })
    }

    /// The measure's result for each row, if it aggregates that row's own argument `counts[row]` times.
    fn repeated(&self, measure: &Measure, counts: &[u64]) -> Result<ArrayRef> {
        let taken = BooleanBuffer::collect_bool(counts.len(), |row| counts[row] > 0);
        let values = evaluate_where(&measure.argument.expression, &self.batch_for(&measure.argument)?, Some(&taken))?;
        measure.repeated(&values, counts)
    }
}
