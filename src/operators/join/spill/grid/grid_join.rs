//! Runs the passes of a grid: one for each dimension, and one for the cells.
//!
//! See [the parent module](super) for a picture. Pass `d` finds the matches whose ranges differ in the dimensions
//! before `d`, and which share a gap (the range between two boundaries) in `d`. It partitions both sides on disk by
//! that gap, and runs the ordinary join on each partition. The last pass joins one side's pre-aggregated cells with the
//! other side.

use std::sync::Arc;

use arrow::array::{AsArray, BooleanArray, RecordBatch};
use arrow::buffer::BooleanBuffer;
use arrow::compute::filter_record_batch;
use arrow::datatypes::{SchemaRef, UInt64Type};
use datafusion::common::Result;
use datafusion::execution::SendableRecordBatchStream;
use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, TryStreamExt};

use super::applicability::AggregatedSide;
use super::cells::Cells;
use super::grid_input::GridInput;
use super::ranges::{MAX_GAPS, MIN_GAPS_PER_DIMENSION, Ranges};
use crate::condition::decomposed::KeyUse;
use crate::condition::disjunct::Disjunct;
use crate::operators::batches::sender::BatchSender;
use crate::operators::batches::source::{boxed, slices, stream_of};
use crate::operators::join::budget::Budget;
use crate::operators::join::context::JoinContext;
use crate::operators::join::definition::JoinDefinition;
use crate::operators::join::emit::marks::MatchedRows;
use crate::operators::join::plan::fusion::Fusion;
use crate::operators::join::plan::mode::JoinMode;
use crate::operators::join::probe::driver::{MatchFlags, join_in_chunks};
use crate::operators::join::read::chunk::Chunk;
use crate::operators::join::spill::spilled_side::max_buckets;
use crate::operators::resources::memory::with_own_pool;
use crate::operators::resources::metrics::Phase;
use crate::operators::resources::spill_files::{SpillFiles, spill_manager};
use crate::output::aggregates::fused::FusedAggregate;
use crate::side::{Side, Sides};

const SAMPLE_ROWS_PER_GAP: usize = 64;
/// A partition gets a grid of its own if its smaller side takes more chunks than this for each pass of that grid.
const MAX_CHUNKS_PER_PASS: usize = 2;

/// The state that all passes share, including those of nested grids.
pub struct GridJoin<'a> {
    aggregate: &'a FusedAggregate,
    aggregated: AggregatedSide,
    /// The left rows that can be indexed at a time.
    chunk_rows: usize,
    preserved: Option<PreservedSide>,
    sender: &'a mut BatchSender,
}

/// The side of an outer join whose unmatched rows are aggregated too, and which of its rows have matched so far.
struct PreservedSide {
    side: Side,
    row_number_column: usize,
    matched: MatchedRows,
}

/// Emits the partial aggregate states of all matches. For an outer join, the preserved input's last column must be a
/// row number, and the result tells which of its rows have a match.
pub async fn aggregate_by_grid(
    context: &JoinContext,
    aggregate: &FusedAggregate,
    aggregated: AggregatedSide,
    inputs: &Sides<GridInput>,
    sender: &mut BatchSender,
) -> Result<Option<BooleanBuffer>> {
    // The grid holds one reservation throughout, and uses it as a private pool. If it released its memory between two
    // chunks, the final aggregate would take the whole pool.
    let reservation = context.budget.build_memory(context.budget.sharing);
    let joins = context.budget.partitions / context.budget.sharing;
    // Each of the `joins` takes its part of a half of the pool for the build side and a quarter for the probe side. So
    // the private pool is sized for those three quarters, divided by `joins`, to equal the reservation.
    let task = match reservation.ceiling() {
        Some(_) => {
            Arc::new(with_own_pool(&context.budget.task, reservation.grow_as_far_as_possible() / 3 * 4 * joins)?)
        }
        None => Arc::clone(&context.budget.task),
    };
    let schemas = Sides::from_fn(|side| Arc::clone(&inputs[side].schema));
    let context = JoinContext {
        join: JoinDefinition { inputs: schemas, ..context.join.clone() },
        budget: Budget { partitions: joins, ..Budget::new(task, context.metrics().clone()) },
    };

    let preserved =
        Side::BOTH.into_iter().find(|&side| context.join.unpaired_rows(side).is_some()).map(|side| PreservedSide {
            side,
            row_number_column: inputs[side].schema.fields().len() - 1,
            matched: MatchedRows::new(inputs[side].rows),
        });
    let chunk_rows = read_chunk(&context, inputs.left.read()).await?.0.rows;
    let mut join = GridJoin { aggregate, aggregated, chunk_rows, preserved, sender };
    for disjunct in context.join.condition.disjuncts(KeyUse::Exact) {
        join.by_grid(&with_disjunct(&context, Disjunct::clone(disjunct), context.join.inputs.clone()), inputs).await?;
    }
    Ok(join.preserved.map(|mut preserved| preserved.matched.finish()))
}

impl GridJoin<'_> {
    /// Fits a grid to `inputs`, and runs all its passes. The condition of `context` must have a single disjunct.
    async fn by_grid(&mut self, context: &JoinContext, inputs: &Sides<GridInput>) -> Result<()> {
        let disjunct = &context.join.condition.common;
        let gaps = self.gaps(context, inputs.left.rows);
        let sample = inputs.left.sample(gaps * SAMPLE_ROWS_PER_GAP).await?;
        let ranges = Arc::new(Ranges::fit(&context.join, disjunct, &sample, gaps)?);
        let most_rows = MAX_CHUNKS_PER_PASS * (ranges.dimensions() + 1) * self.chunk_rows;
        for dimension in 0..ranges.dimensions() {
            let left = partition(context, &ranges, Side::Left, &inputs.left, dimension).await?;
            if left.iter().all(|files| files.rows == 0) {
                continue;
            }
            let right = partition(context, &ranges, Side::Right, &inputs.right, dimension).await?;
            let schemas = Sides::from_fn(|side| ranges.schema(side, dimension));
            let context = Arc::new(with_disjunct(context, ranges.disjunct_for_pass(dimension), schemas));
            for (left, right) in left.into_iter().zip(right) {
                let inputs = Sides { left: GridInput::from(left), right: GridInput::from(right) };
                match inputs.left.rows.min(inputs.right.rows) {
                    0 => {}
                    rows if rows > most_rows => self.by_inner_grid(&context, &inputs).await?,
                    _ => self.by_chunks(&context, inputs.left.read(), &|| inputs.right.read()).await?,
                }
            }
        }
        self.by_cells(context, &ranges, inputs).await
    }

    /// [`Self::by_grid`] in a box, which async recursion needs.
    fn by_inner_grid<'a>(
        &'a mut self,
        context: &'a JoinContext,
        inputs: &'a Sides<GridInput>,
    ) -> BoxFuture<'a, Result<()>> {
        self.by_grid(context, inputs).boxed()
    }

    /// The number of gaps in each dimension: enough for each to fit in a chunk, unless the cells or the open files
    /// would be too many.
    fn gaps(&self, context: &JoinContext, left_rows: usize) -> usize {
        let disjunct = &context.join.condition.common;
        let axes = disjunct.keys[self.aggregated.side].len() + disjunct.residuals.len();
        // There are about `gaps ^ axes` cells for each `GROUP BY` value, and all of them should fit in a quarter of a
        // chunk.
        let cells = self.chunk_rows / (4 * self.aggregated.group_count);
        let for_cells = (cells as f64).powf(1.0 / axes.max(1) as f64) as usize;
        // A gap should fill two thirds of a chunk on average, since gaps from a sample are uneven.
        let wanted = left_rows.div_ceil(self.chunk_rows) * 3 / 2;
        let least = MIN_GAPS_PER_DIMENSION * (disjunct.inequalities.len() + disjunct.residuals.len()).max(1);
        wanted.min(for_cells).min(max_buckets(&context.budget, Side::Left) / 2).max(least).min(MAX_GAPS)
    }

    /// Aggregates the matches that the ranges decide in every dimension, by joining the cells with the other side.
    async fn by_cells(&mut self, context: &JoinContext, ranges: &Arc<Ranges>, inputs: &Sides<GridInput>) -> Result<()> {
        let (side, dimensions) = (self.aggregated.side, ranges.dimensions());
        let with_ranges = |side: Side| rows_with_ranges(context, ranges, side, &inputs[side]);
        let mut rows = with_ranges(side);
        let equalities = &context.join.condition.equalities[side];
        let mut cells = Cells::new(self.aggregate, side, equalities, &rows.schema(), dimensions)?;
        let schemas = Sides::with(side, Arc::clone(cells.schema()), ranges.schema(side.other(), dimensions));
        let cell_context = with_disjunct(context, ranges.disjunct_for_pass(dimensions), schemas);

        let mut has_more = true;
        while has_more {
            match rows.try_next().await? {
                Some(batch) => context.metrics().time(Phase::Partition, || cells.add(&batch))?,
                None => has_more = false,
            }
            self.sender.yield_if_due().await;
            if has_more && cells.rows <= self.chunk_rows {
                continue;
            }
            context.metrics().time(Phase::Partition, || cells.compact())?;
            // If the cells outgrow the memory, those so far are joined early.
            if has_more && cells.rows <= self.chunk_rows / 2 {
                continue;
            }
            for (aggregate, batch) in cells.take()? {
                let mode = JoinMode::Aggregates(Fusion { aggregate: Arc::new(aggregate), replaced: Vec::new() });
                let context = Arc::new(context.with_join(JoinDefinition { mode, ..cell_context.join.clone() }));
                let read = |input_side: Side| match input_side == side {
                    true => {
                        stream_of(&batch.schema(), slices(batch.clone(), context.budget.input_batch_rows()).collect())
                    }
                    false => with_ranges(input_side),
                };
                self.by_chunks(&context, read(Side::Left), &|| read(Side::Right)).await?;
            }
        }
        Ok(())
    }

    /// Joins each chunk of `left` rows with all `right` rows.
    async fn by_chunks(
        &mut self,
        context: &Arc<JoinContext>,
        left: SendableRecordBatchStream,
        right: &(dyn Fn() -> SendableRecordBatchStream + Sync),
    ) -> Result<()> {
        let report = |flags: MatchFlags| self.preserved.iter_mut().for_each(|preserved| preserved.record(&flags));
        join_in_chunks(context, left, |rows| read_chunk(context, rows), right, report, self.sender).await
    }
}

impl PreservedSide {
    fn record(&mut self, MatchFlags { side, batches, marks, .. }: &MatchFlags) {
        for keyed in batches.iter().filter(|_| *side == self.side) {
            let numbers = keyed.batch.column(self.row_number_column).as_primitive::<UInt64Type>().values();
            let matched = numbers.iter().zip(&marks[keyed.row_range()]).filter(|(_, is_matched)| **is_matched);
            self.matched.add_rows(matched.map(|(&number, _)| number as usize));
        }
    }
}

/// The same join with `disjunct` as its only one, over inputs with the given schemas.
fn with_disjunct(context: &JoinContext, disjunct: Disjunct, inputs: Sides<SchemaRef>) -> JoinContext {
    let condition = Arc::new(context.join.condition.with_only(Arc::new(disjunct)));
    context.with_join(JoinDefinition { condition, inputs, ..context.join.clone() })
}

/// Reads a chunk of left rows. Spilled batches may be tiny, so it takes a full batch's rows however little memory there
/// is.
async fn read_chunk(
    context: &JoinContext,
    left: SendableRecordBatchStream,
) -> Result<(Chunk, Option<SendableRecordBatchStream>)> {
    Chunk::empty(context.budget.build_memory(1))
        .read_on(context, Side::Left, left, context.budget.batch_size()..usize::MAX)
        .await
}

/// Writes the rows of `side` to spill files, one set for each gap of `dimension`.
async fn partition(
    context: &JoinContext,
    ranges: &Ranges,
    side: Side,
    input: &GridInput,
    dimension: usize,
) -> Result<Vec<SpillFiles>> {
    let manager = spill_manager(&context.budget.task, &context.metrics().spill, ranges.schema(side, dimension));
    let route = |batch: Result<RecordBatch>| {
        context.metrics().time(Phase::Partition, || ranges.route(side, &batch?, dimension))
    };
    let (gaps, memory) = (ranges.gaps(dimension), context.budget.build_memory(1));
    SpillFiles::partitioned(manager, input.read().map(route), gaps, context.budget.batch_size(), &memory).await
}

/// The rows of `side` that may match whole cells, with their ranges in all dimensions.
fn rows_with_ranges(
    context: &JoinContext,
    ranges: &Arc<Ranges>,
    side: Side,
    input: &GridInput,
) -> SendableRecordBatchStream {
    let (schema, ranges, metrics) =
        (ranges.schema(side, ranges.dimensions()), Arc::clone(ranges), context.metrics().clone());
    let add_ranges = move |batch: Result<RecordBatch>| {
        let (batch, gaps) = metrics.time(Phase::Partition, || ranges.route(side, &batch?, ranges.dimensions()))?;
        let is_kept = BooleanBuffer::collect_bool(gaps.len(), |row| gaps[row].is_some());
        Ok(filter_record_batch(&batch, &BooleanArray::new(is_kept, None))?)
    };
    boxed(schema, input.read().map(add_ranges))
}
