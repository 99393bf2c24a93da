//! Chooses split points that give each task the same amount of work, from samples of both sides.
//!
//! This is an equi-depth histogram, as in a sample sort, with one addition for skew: a common value whose work
//! straddles the boundary between tasks is shared among them. `join_distribution.rs` calls it while planning.
//!
//! The condition gives each row an interval of the values that it can match (see `interval_keys.rs`).
//!
//! 1. Each distinct low end of a sampled interval is a candidate split point. The candidates divide the values into
//!    many small *cells*: one for each candidate, and one for each gap around them (see `Cells`).
//! 2. The work in a cell is estimated from the rows that start there and the pairs that it would emit.
//! 3. The cells are laid end to end, and each task gets an equal length.
//! 4. Only the candidates at which the assignment changes remain split points.
//!
//! ```text
//! value    5     7     9      two tasks, so each should get 40
//! work    10    60    10
//!
//! range partition   below 7   exactly 7              above 7      7 is the only split point
//! task              0         0 and 1, half each     1
//! ```

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch, UInt32Array, new_null_array};
use arrow::compute::{cast, concat, concat_batches, take};
use arrow::datatypes::{Float64Type, Schema};
use datafusion::catalog::Session;
use datafusion::common::tree_node::TreeNode;
use datafusion::common::{Result, ScalarValue};
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_optimizer::projection_pushdown::ProjectionPushdown;
use datafusion::physical_plan::collect;
use datafusion::physical_plan::limit::LocalLimitExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::union::UnionExec;

use super::interval_keys::{CellRange, Cells, IntervalKeys};
use super::map_partitions::MapPartitionsExec;
use super::routing::{Cluster, RangePartition, Routing, range_of};
use super::sampler::Sampler;
use crate::algorithm::encode::encoder::KeyEncoder;
use crate::algorithm::parallel::threads::Threads;
use crate::distributed::exchanges::without_exchanges;
use crate::distributed::round_trip::copy_of;
use crate::distributed::stages::in_stages;
use crate::expressions::{column_at, evaluate_all};
use crate::operators::join::plan::mode::JoinMode;
use crate::operators::join::plan::spec::JoinSpec;
use crate::plan::Plan;
use crate::side::{Side, Sides};

/// With a thousand sampled rows for each task, a task's share of the rows is off by about 3%.
const SAMPLE_ROWS_PER_TASK: usize = 1024;
const MAX_SAMPLE_ROWS_PER_PARTITION: usize = 8192;
/// The most rows that each partition reads to sample an input with a join, which may be far larger than any table.
const MAX_JOINED_ROWS: usize = 1 << 20;
/// Pairs count as work only if the samples have this many for each task. Fewer say too little about where they are.
const SAMPLE_PAIRS_PER_TASK: f64 = 256.0;
/// The cost of emitting a pair, where sending and indexing a row costs 1.
const PAIR_COST: f64 = 1.0 / 16.0;
/// A task's work counts as this many shares. A cell with two or more is split if they fall to different tasks.
const SHARES_PER_TASK: f64 = 16.0;
/// The factor by which a range shuffle must beat the alternative, in rows on the busiest task. The margin is for the
/// sampling error.
const MIN_GAIN: f64 = 1.15;

/// A random sample of one input.
struct Sample {
    /// The sampled rows, in the input's schema. Columns that the condition does not read are NULL.
    rows: RecordBatch,
    /// For each sampled row, the number of input rows that it stands for.
    weights: Vec<f64>,
}

/// Partitions by whichever of `candidates` sends the fewest rows. `None` if a broadcast or a hash shuffle would leave
/// the busiest task with about as few.
///
/// Sampling reads both inputs once, on the cluster.
pub async fn balanced_routing(
    join: &JoinSpec,
    candidates: Vec<IntervalKeys>,
    cluster: Cluster,
    session: &dyn Session,
) -> Result<Option<Routing>> {
    let sample = |side| Sample::take(join, side, cluster, session);
    let (left, right) = futures::try_join!(sample(Side::Left), sample(Side::Right))?;
    let samples = Sides { left, right };
    let limit = busiest_without_ranges(join, &samples, cluster)? / MIN_GAIN;
    // A candidate whose intervals fail to evaluate on the samples is skipped, and its error is dropped.
    let routings = candidates.into_iter().flat_map(|intervals| routing_by(intervals, join, &samples, cluster));
    let cheapest = routings.min_by(|(_, a), (_, b)| a.total_cmp(b));
    Ok(cheapest.filter(|(_, sent)| sent / (cluster.tasks as f64) < limit).map(|(routing, _)| routing))
}

impl Sample {
    /// Runs a copy of one input, reduced to the condition's columns, under a `Sampler`.
    async fn take(join: &JoinSpec, side: Side, cluster: Cluster, session: &dyn Session) -> Result<Self> {
        let task_ctx = session.task_ctx();
        let input = copy_of(&without_exchanges(join.input(side)), &task_ctx)?;
        let (schema, condition) = (input.schema(), &join.condition);
        let compared = condition.conjuncts.iter().flat_map(|conjunct| conjunct.mapping.columns_of(side));
        let equated = condition.equalities[side].iter().flat_map(collect_columns).map(|column| column.index());
        let read = Vec::from_iter(BTreeSet::from_iter(compared.chain(equated)));

        let has_join = input.exists(|node| Ok(node.children().len() > 1 && !node.is::<UnionExec>()))?;
        let columns = read.iter().map(|&column| (column_at(&schema, column), schema.field(column).name().clone()));
        let plan = ProjectionPushdown::new()
            .optimize(Arc::new(ProjectionExec::try_new(columns, input)?), session.config_options())?;
        let plan: Plan = if has_join { Arc::new(LocalLimitExec::new(plan, MAX_JOINED_ROWS)) } else { plan };
        let most_rows = MAX_SAMPLE_ROWS_PER_PARTITION.min(SAMPLE_ROWS_PER_TASK * cluster.tasks);
        let plan = MapPartitionsExec::plan(Sampler { most_rows, seed: side as u64 }, plan)?;
        let plan = in_stages(Arc::clone(&plan), session).await?.unwrap_or(plan);
        let drawn = concat_batches(&plan.schema(), &collect(Arc::clone(&plan), task_ctx).await?)?;

        let fields = Vec::from_iter(schema.fields().iter().map(|field| field.as_ref().clone().with_nullable(true)));
        let column = |position: usize| match read.binary_search(&position) {
            Ok(index) => Arc::clone(drawn.column(index)),
            Err(_) => new_null_array(fields[position].data_type(), drawn.num_rows()),
        };
        let columns = (0..fields.len()).map(column).collect();
        let weights = drawn.column(read.len()).as_primitive::<Float64Type>().values().to_vec();
        Ok(Self { rows: RecordBatch::try_new(Arc::new(Schema::new(fields)), columns)?, weights })
    }

    /// The estimated row count of the input.
    fn total(&self) -> f64 {
        self.weights.iter().sum()
    }
}

/// The rows that the busiest task would get from a hash shuffle or, without equality keys, from a broadcast.
fn busiest_without_ranges(join: &JoinSpec, samples: &Sides<Sample>, cluster: Cluster) -> Result<f64> {
    if !join.condition.has_equalities() {
        let (left, right) = (samples.left.total(), samples.right.total());
        return Ok(left.min(right) + left.max(right) / cluster.tasks as f64);
    }
    let mut rows = vec![0.0; cluster.tasks];
    for side in Side::BOTH {
        let Sample { rows: drawn, weights } = &samples[side];
        let tasks = cluster.tasks_of(&evaluate_all(&join.condition.equalities[side], drawn)?, weights.len())?;
        tasks.into_iter().zip(weights).for_each(|(task, weight)| rows[task] += weight);
    }
    Ok(rows.into_iter().fold(0.0, f64::max))
}

/// The balanced routing for one choice of intervals, and the estimated number of rows that it sends.
fn routing_by(
    intervals: IntervalKeys,
    join: &JoinSpec,
    samples: &Sides<Sample>,
    cluster: Cluster,
) -> Result<(Routing, f64)> {
    let ends = Sides::try_from_fn(|side| intervals.ends_of(side, &samples[side].rows))?;
    let low_ends = Sides::try_from_fn(|side| cast(&ends[side][0].values, &intervals.data_type))?;
    let values = distinct_in_order(&concat(&[&low_ends.left, &low_ends.right])?)?;
    let cells = Cells::new(&values)?;
    let cell_ranges = Sides::try_from_fn(|side| cells.cell_ranges(&ends[side]))?;
    let histograms =
        Sides::from_fn(|side| Histogram::of(&cell_ranges[side], &samples[side].weights, cells.last_cell()));

    // In a cell that is split, the side with more rows is fragmented among the tasks, and the other is replicated.
    // A top-k or group join always fragments its probe side, since each probe needs all its matches in one task.
    let fragmented = |cell: usize| match !join.mode.needs_matches_together()
        && histograms.left.present[cell] > histograms.right.present[cell]
    {
        true => Side::Left,
        false => Side::Right,
    };
    let mut ranges = even_ranges(&work_by_cell(join, &histograms, samples, cluster), fragmented, cluster);
    let sent = Side::BOTH.map(|side| sent_rows(&ranges, side, &cell_ranges[side], &samples[side].weights));

    // Keep only the split points at which a range partition starts or ends, and renumber the cells to match.
    // Cell `2p + 1` is split point `p` and cell `2p + 2` is the gap above it, so both start at `p`.
    let point_starting = |cell: u32| (cell - 1) / 2;
    let split_point_at = |range: &RangePartition| {
        (1..cells.last_cell()).contains(&range.first_cell).then(|| point_starting(range.first_cell))
    };
    let kept = Vec::from_iter(BTreeSet::from_iter(ranges.iter().filter_map(split_point_at)));
    for range in &mut ranges[1..] {
        let point = point_starting(range.first_cell);
        let dropped_below = point - kept.partition_point(|&other| other < point) as u32;
        // Each dropped split point takes two cells with it: its own and a gap.
        range.first_cell -= 2 * dropped_below;
    }
    let split_points =
        kept.iter().map(|&point| ScalarValue::try_from_array(&values, point as usize)).collect::<Result<_>>()?;
    Ok((Routing::new(Some(intervals), split_points, ranges, cluster)?, sent.iter().sum()))
}

/// The distinct non-NULL `values`, ascending.
fn distinct_in_order(values: &ArrayRef) -> Result<ArrayRef> {
    let keys = KeyEncoder::fit(&[values], &Threads::new(1))?.encode(values)?;
    let mut rows = Vec::from_iter((0..values.len() as u32).filter(|&row| values.is_valid(row as usize)));
    rows.sort_unstable_by_key(|&row| keys[row as usize]);
    rows.dedup_by_key(|row| keys[*row as usize]);
    Ok(take(values, &UInt32Array::from(rows), None)?)
}

/// The estimated number of rows of one side in each cell.
struct Histogram {
    /// The rows whose interval starts in the cell.
    starting: Vec<f64>,
    /// The rows whose interval overlaps the cell.
    present: Vec<f64>,
}

impl Histogram {
    fn of(cell_ranges: &[CellRange], weights: &[f64], last_cell: u32) -> Self {
        let (mut starting, mut ending) = (vec![0.0; last_cell as usize + 1], vec![0.0; last_cell as usize + 1]);
        for (&(first, last), weight) in cell_ranges.iter().zip(weights) {
            starting[first as usize] += weight;
            ending[last as usize] += weight;
        }
        let present = starting.iter().zip(ending).scan(0.0, |carried: &mut f64, (starting, ending)| {
            let present = *carried + starting;
            *carried = present - ending;
            Some(present)
        });
        Self { present: present.collect(), starting }
    }
}

/// The estimated work in each cell. A row counts where it starts, and a pair where the later of its two rows does.
fn work_by_cell(
    join: &JoinSpec,
    Sides { left, right }: &Sides<Histogram>,
    samples: &Sides<Sample>,
    cluster: Cluster,
) -> Vec<f64> {
    let pairs = |cell: usize| {
        // The second product leaves out the pairs in which both rows start here, since the first has them.
        left.starting[cell] * right.present[cell] + right.starting[cell] * (left.present[cell] - left.starting[cell])
    };
    // The last cell has the rows with a NULL low end, which hardly ever match.
    let cells = 0..left.starting.len();
    let pairs = |cell: usize| if cell + 1 == cells.end { 0.0 } else { pairs(cell) };
    let pair_weight: f64 =
        Side::BOTH.iter().map(|&side| samples[side].total() / samples[side].weights.len() as f64).product();
    let enough_sampled_pairs =
        cells.clone().map(pairs).sum::<f64>() / pair_weight >= SAMPLE_PAIRS_PER_TASK * cluster.tasks as f64;
    let emits_pairs = matches!(join.mode, JoinMode::Pairs);
    // The histograms ignore equality keys, so with those they would count many pairs that do not match.
    let pair_cost =
        if enough_sampled_pairs && emits_pairs && !join.condition.has_equalities() { PAIR_COST } else { 0.0 };
    cells.clone().map(|cell| left.starting[cell] + right.starting[cell] + pair_cost * pairs(cell)).collect()
}

/// Lays the cells end to end, and gives each task an equal length.
///
/// The result's `shares` hold task numbers. `Routing::new` replaces each with a bucket number that hashes to that task.
fn even_ranges(work: &[f64], fragmented: impl Fn(usize) -> Side, cluster: Cluster) -> Vec<RangePartition> {
    let task_work = work.iter().sum::<f64>().max(1.0) / cluster.tasks as f64;
    let (mut ranges, mut done) = (Vec::<RangePartition>::new(), 0.0);
    for (cell, &cell_work) in work.iter().enumerate() {
        let count = ((cell_work / task_work * SHARES_PER_TASK) as usize).max(1);
        // A share goes to the task whose stretch of the total work contains the share's midpoint.
        let task = |share: usize| ((done + cell_work * (share as f64 + 0.5) / count as f64) / task_work) as u32;
        let mut shares = Vec::from_iter((0..count).map(|share| task(share).min(cluster.tasks as u32 - 1)));
        if shares.first() == shares.last() {
            shares.truncate(1);
        }
        if shares.len() > 1 || ranges.last().is_none_or(|last| last.shares != shares) {
            ranges.push(RangePartition { first_cell: cell as u32, shares, fragmented: fragmented(cell) });
        }
        done += cell_work;
    }
    ranges
}

/// The estimated number of rows that `side` sends, replicas included.
fn sent_rows(ranges: &[RangePartition], side: Side, cell_ranges: &[CellRange], weights: &[f64]) -> f64 {
    let copies = |&(first, last): &CellRange| -> usize {
        let overlapped = &ranges[range_of(ranges, first)..=range_of(ranges, last)];
        overlapped.iter().map(|range| if range.fragmented == side { 1 } else { range.buckets().count() }).sum()
    };
    cell_ranges.iter().zip(weights).map(|(cells, weight)| copies(cells) as f64 * weight).sum()
}
