//! Pre-aggregates the rows of one side to one row for each cell of the grid.
//!
//! All rows of a cell match the same rows of the other side in the grid's last pass. So the aggregate can be pushed
//! below that join (eager aggregation), which then merges the cells' partial states.
//!
//! ```text
//! sum(l.v)     range of x   range of y   v            range of x   range of y   sum
//!              0            2            5            0            2            12
//!              0            2            7     ──►    2            2            1
//!              2            2            1
//! ```
//!
//! A *range* here is the one-byte number of a row's range in one dimension. A cell's row also keeps the input
//! columns of one of its rows, so that the keys can be evaluated on it again.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, RecordBatch, UInt32Array, UInt64Array};
use arrow::compute::{concat_batches, take_record_batch};
use arrow::datatypes::{Schema, SchemaRef, UInt8Type};
use datafusion::common::{Result, ScalarValue};
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::lit;

use crate::algorithm::aggregate::group_by_ids::GroupByIds;
use crate::algorithm::parallel::threads::Threads;
use crate::expressions::{RowExpr, evaluate_all};
use crate::output::aggregates::fused::FusedAggregate;
use crate::output::aggregates::preaggregation::Preaggregation;
use crate::output::columns::Columns;
use crate::side::Side;

/// The most dimensions of a grid, since a row's ranges are packed into a `u64` at one byte each.
pub const MAX_DIMENSIONS: usize = size_of::<u64>();

/// The cells of the rows added so far. Rows share a cell if they have the same ranges, equality keys and `GROUP BY`
/// values.
pub struct Cells<'a> {
    aggregate: &'a FusedAggregate,
    side: Side,
    equalities: &'a [PhysicalExprRef],
    range_columns: Range<usize>,
    /// Aggregates input rows into cells.
    from_rows: Preaggregation,
    /// Merges rows that are already aggregated.
    from_cells: Preaggregation,
    /// The aggregated batches. Until they are compacted, a cell may have a row in each.
    batches: Vec<RecordBatch>,
    /// The number of rows in `batches`.
    pub rows: usize,
}

impl<'a> Cells<'a> {
    /// For rows of `side` whose schema, `input`, ends in a range for each of `dimensions`.
    pub fn new(
        aggregate: &'a FusedAggregate,
        side: Side,
        equalities: &'a [PhysicalExprRef],
        input: &Schema,
        dimensions: usize,
    ) -> Result<Self> {
        let from_rows = Preaggregation::new(&aggregate.measures, side, input)?;
        let from_cells = Preaggregation::new(&from_rows.merging, side, input)?;
        let range_columns = input.fields().len() - dimensions..input.fields().len();
        Ok(Self { aggregate, side, equalities, range_columns, from_rows, from_cells, batches: Vec::new(), rows: 0 })
    }

    pub fn schema(&self) -> &SchemaRef {
        &self.from_rows.schema
    }

    pub fn add(&mut self, batch: &RecordBatch) -> Result<()> {
        if batch.num_rows() > 0 {
            let cells = self.from_rows.apply(batch, &self.keys(batch)?)?;
            self.rows += cells.num_rows();
            self.batches.push(cells);
        }
        Ok(())
    }

    /// Merges the batches, which leaves one row for each cell.
    pub fn compact(&mut self) -> Result<()> {
        if self.batches.len() > 1 {
            let batches = std::mem::take(&mut self.batches);
            let all = concat_batches(self.schema(), &batches)?;
            self.batches = vec![self.from_cells.apply(&all, &self.keys(&all)?)?];
            self.rows = self.batches[0].num_rows();
        }
        Ok(())
    }

    /// Takes the cells so far, split by their `GROUP BY` values. Each part comes with the aggregate for its join,
    /// in which those values are constants.
    pub fn take(&mut self) -> Result<Vec<(FusedAggregate, RecordBatch)>> {
        self.compact()?;
        self.rows = 0;
        let Some(cells) = self.batches.pop() else { return Ok(Vec::new()) };
        let values = self.aggregate.groups_of(self.side, &Columns::of(&cells))?;
        let ids = GroupByIds::of_all(&values, cells.num_rows(), &Threads::new(1))?;
        let mut parts = vec![Vec::new(); ids.count];
        ids.ids.iter().zip(0u32..).for_each(|(&id, row)| parts[id as usize].push(row));
        let part = |rows: Vec<u32>| {
            let aggregate = self.aggregate_for(&values, rows[0] as usize)?;
            Ok((aggregate, take_record_batch(&cells, &UInt32Array::from(rows))?))
        };
        parts.into_iter().map(part).collect()
    }

    /// The aggregate that merges cells, with this side's `GROUP BY` expressions replaced by their `values` at `row`.
    fn aggregate_for(&self, values: &[ArrayRef], row: usize) -> Result<FusedAggregate> {
        let mut groups = self.aggregate.groups.clone();
        for (group, values) in groups.iter_mut().filter(|group| group.reads(self.side)).zip(values) {
            *group = RowExpr::new(&lit(ScalarValue::try_from_array(values, row)?), &group.mapping)?;
        }
        Ok(FusedAggregate {
            schema: Arc::clone(&self.aggregate.schema),
            groups,
            measures: self.from_rows.merging.clone(),
            probing: Some(self.side.other()),
            groups_by_both_sides: false,
        })
    }

    /// The columns that identify each row's cell.
    fn keys(&self, batch: &RecordBatch) -> Result<Vec<ArrayRef>> {
        let mut packed = vec![0u64; batch.num_rows()];
        for ranges in &batch.columns()[self.range_columns.clone()] {
            let ranges = ranges.as_primitive::<UInt8Type>().values();
            packed.iter_mut().zip(ranges).for_each(|(packed, &range)| *packed = *packed << 8 | u64::from(range));
        }
        let mut keys = evaluate_all(self.equalities, batch)?;
        keys.extend(self.aggregate.groups_of(self.side, &Columns::of(batch))?);
        keys.push(Arc::new(UInt64Array::from(packed)));
        Ok(keys)
    }
}
