//! `PrefapRouteExec`, which gives each row its bucket, and replicates a row that belongs in several.
//!
//! It sits below the hash shuffle on each input of the join, and only appends columns: the shuffle on the bucket column
//! moves the rows. With split points 10 and 20, and `B0` to `B2` for the buckets of the three ranges:
//!
//! ```text
//! input              output   bucket   is primary   id     copies
//! a [2, 4]           a        B0       true         NULL   1
//! b [8, 12]     =>   b        B0       true         0      2
//! c [18, 22]         b        B1       false        0      2
//!                    c        B1       true         4      2
//!                    c        B2       false        4      2
//! ```

use std::sync::Arc;

use arrow::array::{ArrayRef, BooleanArray, RecordBatch, UInt32Array, UInt64Array, new_empty_array};
use arrow::compute::take_arrays;
use arrow::datatypes::{DataType, Field, SchemaRef};
use datafusion::common::{Result, ScalarValue};
use datafusion::execution::SendableRecordBatchStream;
use futures::{StreamExt, TryStreamExt, stream};

use super::interval_keys::{CellRange, Cells};
use super::map_partitions::{Batches, PartitionContext, PartitionMapper};
use super::routing::{Routing, range_of};
use crate::condition::key_expr::KeyExpr;
use crate::operators::details::Details;
use crate::side::Side;

/// Applies a `Routing` to one input of a join.
#[derive(Debug, Clone)]
pub struct Route {
    pub side: Side,
    pub routing: Arc<Routing>,
    /// Whether to add `RouteColumn::IsPrimary`, which is needed if rows of both sides can cross a split point.
    pub flags_primaries: bool,
    /// Whether to add `RouteColumn::Id` and `RouteColumn::Copies`, which duplicate elimination needs.
    pub numbers_copies: bool,
}

/// A column that routing appends to the rows.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum RouteColumn {
    /// The shuffle key, which is also an equality key of the join.
    Bucket,
    /// True in a row's first range partition, and false for its replicas in later ones. Two replicas have met before.
    IsPrimary,
    /// An even number that only the copies of one row share. NULL if the row is not replicated.
    Id,
    /// The number of copies of the row, this one included.
    Copies,
}

impl RouteColumn {
    /// The end of the column's name, as `EXPLAIN` shows it.
    fn suffix(self) -> &'static str {
        match self {
            Self::Bucket => "bucket",
            Self::IsPrimary => "home",
            Self::Id => "id",
            Self::Copies => "copies",
        }
    }
}

impl Route {
    /// The columns that this appends, in order.
    pub fn route_columns(&self) -> Vec<RouteColumn> {
        let numbers = [RouteColumn::Id, RouteColumn::Copies].into_iter().filter(|_| self.numbers_copies);
        [RouteColumn::Bucket]
            .into_iter()
            .chain(self.flags_primaries.then_some(RouteColumn::IsPrimary))
            .chain(numbers)
            .collect()
    }
}

impl PartitionMapper for Route {
    const NAME: &'static str = "PrefapRouteExec";

    fn fields(&self, mut input: Vec<Field>) -> Vec<Field> {
        input.extend(self.route_columns().into_iter().map(|column| {
            let data_type = match column {
                RouteColumn::Bucket | RouteColumn::Copies => DataType::UInt32,
                RouteColumn::IsPrimary => DataType::Boolean,
                RouteColumn::Id => DataType::UInt64,
            };
            let name = format!("__prefap_{:?}_{}", self.side, column.suffix()).to_lowercase();
            Field::new(name, data_type, column == RouteColumn::Id)
        }));
        input
    }

    fn describe(&self, details: &mut Details) {
        let Some(intervals) = &self.routing.intervals else {
            // Fragment and replicate: `Copy` is the replicated side, and `Deal` the fragmented one.
            return details.add("mode", if self.routing.may_replicate(self.side) { "Copy" } else { "Deal" });
        };
        let [low, high] = intervals.ends[self.side].each_ref().map(|end: &KeyExpr| details.value(&end.value));
        details.add("mode", "Range");
        details.add("from", low);
        details.add("to", high);
        details.add_list("cuts", self.routing.split_points.iter().map(ToString::to_string).collect());
    }

    fn run(&self, input: SendableRecordBatchStream, context: PartitionContext) -> Result<Batches> {
        let split_points = match (&self.routing.intervals, &self.routing.split_points[..]) {
            (Some(intervals), []) => new_empty_array(&intervals.data_type),
            (None, _) => new_empty_array(&DataType::Int64),
            (_, split_points) => ScalarValue::iter_to_array(split_points.iter().cloned())?,
        };
        let cells = Cells::new(&split_points)?;
        let mut router = Router {
            range_of_cell: (0..=cells.last_cell()).map(|cell| range_of(&self.routing.ranges, cell)).collect(),
            turns: vec![0; self.routing.ranges.len()],
            // The partition is in the high bits and the side in bit 1. Bit 0 is left free for mark joins.
            next_id: context.number << 44 | (self.side as u64) << 1,
            route: self.clone(),
            cells,
        };
        let route = self.clone();
        let batches = input.map_ok(move |batch| {
            let (copies, route, output) = (router.copies(&batch), route.clone(), Arc::clone(&context.output));
            let (total, rows) = (copies.len(), batch.num_rows().max(1));
            // Replication must not make an output batch larger than the input batch.
            let part = move |start: usize| routed(&route, &batch, &copies[start..total.min(start + rows)], &output);
            stream::iter((0..total).step_by(rows).map(part))
        });
        Ok(batches.try_flatten().boxed())
    }
}

/// One output row: a copy of the input row at index `row`.
#[derive(Clone, Copy)]
struct RowCopy {
    row: u32,
    bucket: u32,
    is_replica: bool,
    id: u64,
    copies: u32,
}

/// The routing state of one input partition.
struct Router {
    route: Route,
    cells: Cells,
    /// For each cell, the index of its range partition.
    range_of_cell: Vec<usize>,
    /// For each range partition, the share that gets the next row of the fragmented side, round robin.
    turns: Vec<usize>,
    next_id: u64,
}

impl Router {
    /// All copies of the rows of `batch`, in row order.
    fn copies(&mut self, batch: &RecordBatch) -> Vec<RowCopy> {
        let mut all = Vec::with_capacity(batch.num_rows());
        for (row, (first, last)) in (0..).zip(self.cell_ranges(batch)) {
            let (start, primary) = (all.len(), self.range_of_cell[first as usize]);
            for position in primary..=self.range_of_cell[last as usize] {
                let (range, turn) = (&self.route.routing.ranges[position], &mut self.turns[position]);
                let copy = |bucket| RowCopy { row, bucket, is_replica: position > primary, id: 0, copies: 1 };
                if range.fragmented == self.route.side || range.shares.len() == 1 {
                    all.push(copy(range.shares[*turn]));
                    *turn = if *turn + 1 == range.shares.len() { 0 } else { *turn + 1 };
                } else {
                    all.extend(range.buckets().map(copy));
                }
            }
            if let copies @ 2.. = (all.len() - start) as u32 {
                all[start..].iter_mut().for_each(|copy| (copy.id, copy.copies) = (self.next_id, copies));
                // Count in the bits above the mark bit and the side bit.
                self.next_id += 4;
            }
        }
        all
    }

    /// The cells that each row covers.
    ///
    /// If evaluating an end fails, all rows of the batch go to all range partitions. The join then raises the error
    /// where DataFusion's own join would.
    fn cell_ranges(&self, batch: &RecordBatch) -> Vec<CellRange> {
        let ends = self.route.routing.intervals.as_ref().map(|intervals| intervals.ends_of(self.route.side, batch));
        let known = ends.and_then(|ends| self.cells.cell_ranges(&ends.ok()?).ok());
        known.unwrap_or_else(|| vec![(0, self.cells.last_cell()); batch.num_rows()])
    }
}

/// Builds the output batch for `copies`.
fn routed(route: &Route, batch: &RecordBatch, copies: &[RowCopy], output: &SchemaRef) -> Result<RecordBatch> {
    let each = || copies.iter();
    let mut columns = match each().map(|copy| copy.row).eq(0..batch.num_rows() as u32) {
        true => batch.columns().to_vec(),
        false => take_arrays(batch.columns(), &UInt32Array::from_iter_values(each().map(|copy| copy.row)), None)?,
    };
    columns.extend(route.route_columns().into_iter().map(|column| -> ArrayRef {
        match column {
            RouteColumn::Bucket => Arc::new(UInt32Array::from_iter_values(each().map(|copy| copy.bucket))),
            RouteColumn::IsPrimary => Arc::new(BooleanArray::from_iter(each().map(|copy| !copy.is_replica))),
            RouteColumn::Id => {
                Arc::new(UInt64Array::from_iter(each().map(|copy| (copy.copies > 1).then_some(copy.id))))
            }
            RouteColumn::Copies => Arc::new(UInt32Array::from_iter_values(each().map(|copy| copy.copies))),
        }
    }));
    Ok(RecordBatch::try_new(Arc::clone(output), columns)?)
}
