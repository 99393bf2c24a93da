//! Finds the cuts that give each task as much work, from samples of both sides.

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

use super::enclosure::{Enclosure, Reach, Zones};
use super::routing::{Cluster, Routing, Stretch, stretch_of};
use super::sampler::Sampler;
use super::step::StepExec;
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

/// With a thousand sampled rows for each task, its share is off by about 3%.
const SAMPLE_ROWS_PER_TASK: usize = 1024;
const MAX_SAMPLE_ROWS_PER_PARTITION: usize = 8192;
/// Of an input that has a join, and so may be far larger than any table, each partition reads no more.
const MAX_JOINED_ROWS: usize = 1 << 20;
/// Fewer matches among the samples say too little about where the pairs are.
const SAMPLE_PAIRS_PER_TASK: f64 = 256.0;
/// Emitting a pair, beside sending and indexing a row.
const PAIR_COST: f64 = 1.0 / 16.0;
/// A value that makes several such shares of a task's work may be split between tasks.
const SHARES_PER_TASK: f64 = 16.0;
/// How much busier the busiest task has to be otherwise. The margin is for the error of the sample.
const MIN_GAIN: f64 = 1.15;

struct Sample {
    /// The columns that the condition does not read are NULL.
    rows: RecordBatch,
    weights: Vec<f64>,
}

/// The routing by one of `enclosures`, if that keeps the busiest task less busy than a broadcast or a hash shuffle does.
///
/// It reads the inputs once, on the cluster.
pub async fn balanced_routing(
    join: &JoinSpec,
    enclosures: Vec<Enclosure>,
    cluster: Cluster,
    session: &dyn Session,
) -> Result<Option<Routing>> {
    let sample = |side| Sample::take(join, side, cluster, session);
    let (left, right) = futures::try_join!(sample(Side::Left), sample(Side::Right))?;
    let samples = Sides { left, right };
    let limit = busiest_without_ranges(join, &samples, cluster)? / MIN_GAIN;
    let routings = enclosures.into_iter().flat_map(|enclosure| routing_by(enclosure, join, &samples, cluster));
    let cheapest = routings.min_by(|(_, a), (_, b)| a.total_cmp(b));
    Ok(cheapest.filter(|(_, sent)| sent / (cluster.tasks as f64) < limit).map(|(routing, _)| routing))
}

impl Sample {
    async fn take(join: &JoinSpec, side: Side, cluster: Cluster, session: &dyn Session) -> Result<Self> {
        let (input, task) = (copy_of(&without_exchanges(join.input(side)), &session.task_ctx())?, session.task_ctx());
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
        let plan = StepExec::plan(Sampler { most_rows, seed: side as u64 }, plan)?;
        let plan = in_stages(Arc::clone(&plan), session).await?.unwrap_or(plan);
        let drawn = concat_batches(&plan.schema(), &collect(Arc::clone(&plan), task).await?)?;

        let fields = Vec::from_iter(schema.fields().iter().map(|field| field.as_ref().clone().with_nullable(true)));
        let column = |position: usize| match read.binary_search(&position) {
            Ok(own) => Arc::clone(drawn.column(own)),
            Err(_) => new_null_array(fields[position].data_type(), drawn.num_rows()),
        };
        let columns = (0..fields.len()).map(column).collect();
        let weights = drawn.column(read.len()).as_primitive::<Float64Type>().values().to_vec();
        Ok(Self { rows: RecordBatch::try_new(Arc::new(Schema::new(fields)), columns)?, weights })
    }

    fn total(&self) -> f64 {
        self.weights.iter().sum()
    }
}

/// In rows.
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

/// Also gives the rows that it sends.
fn routing_by(
    enclosure: Enclosure,
    join: &JoinSpec,
    samples: &Sides<Sample>,
    cluster: Cluster,
) -> Result<(Routing, f64)> {
    let ends = Sides::try_from_fn(|side| enclosure.ends_of(side, &samples[side].rows))?;
    let low_ends = Sides::try_from_fn(|side| cast(&ends[side][0].values, &enclosure.data_type))?;
    let values = distinct_in_order(&concat(&[&low_ends.left, &low_ends.right])?)?;
    let zones = Zones::new(&values)?;
    let reaches = Sides::try_from_fn(|side| zones.reaches(&ends[side]))?;
    let census = Sides::from_fn(|side| Census::of(&reaches[side], &samples[side].weights, zones.beyond()));

    let dealt =
        |zone: usize| match join.mode.top_k().is_none() && census.left.present[zone] > census.right.present[zone] {
            true => Side::Left,
            false => Side::Right,
        };
    let mut stretches = even_stretches(&work_by_zone(join, &census, samples, cluster), dealt, cluster);
    let sent = Side::BOTH.map(|side| sent_rows(&stretches, side, &reaches[side], &samples[side].weights));

    // Just the values at which a stretch starts or ends stay cuts.
    let cut_at =
        |stretch: &Stretch| (1..zones.beyond()).contains(&stretch.first_zone).then(|| (stretch.first_zone - 1) / 2);
    let kept = Vec::from_iter(BTreeSet::from_iter(stretches.iter().filter_map(cut_at)));
    for stretch in &mut stretches[1..] {
        let cut = (stretch.first_zone - 1) / 2;
        stretch.first_zone -= 2 * (cut - kept.partition_point(|&other| other < cut) as u32);
    }
    let cuts = kept.iter().map(|&cut| ScalarValue::try_from_array(&values, cut as usize)).collect::<Result<_>>()?;
    Ok((Routing::new(Some(enclosure), cuts, stretches, cluster)?, sent.iter().sum()))
}

fn distinct_in_order(values: &ArrayRef) -> Result<ArrayRef> {
    let keys = KeyEncoder::fit(&[values], &Threads::new(1))?.encode(values)?;
    let mut rows = Vec::from_iter((0..values.len() as u32).filter(|&row| values.is_valid(row as usize)));
    rows.sort_unstable_by_key(|&row| keys[row as usize]);
    rows.dedup_by_key(|row| keys[*row as usize]);
    Ok(take(values, &UInt32Array::from(rows), None)?)
}

/// The rows of one side in each zone.
struct Census {
    starting: Vec<f64>,
    present: Vec<f64>,
}

impl Census {
    fn of(reaches: &[Reach], weights: &[f64], last_zone: u32) -> Self {
        let (mut starting, mut ending) = (vec![0.0; last_zone as usize + 1], vec![0.0; last_zone as usize + 1]);
        for (&(first, last), weight) in reaches.iter().zip(weights) {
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

/// A row counts where it starts, and a pair where the later of its rows does.
fn work_by_zone(
    join: &JoinSpec,
    Sides { left, right }: &Sides<Census>,
    samples: &Sides<Sample>,
    cluster: Cluster,
) -> Vec<f64> {
    let pairs = |zone: usize| {
        left.starting[zone] * right.present[zone] + right.starting[zone] * (left.present[zone] - left.starting[zone])
    };
    // Rows beyond all values hardly ever match.
    let zones = 0..left.starting.len();
    let pairs = |zone: usize| if zone + 1 == zones.end { 0.0 } else { pairs(zone) };
    let scale: f64 =
        Side::BOTH.iter().map(|&side| samples[side].total() / samples[side].weights.len() as f64).product();
    let is_known = zones.clone().map(pairs).sum::<f64>() / scale >= SAMPLE_PAIRS_PER_TASK * cluster.tasks as f64;
    let emits_pairs = matches!(join.mode, JoinMode::Pairs);
    let pair_cost = if is_known && emits_pairs && !join.condition.has_equalities() { PAIR_COST } else { 0.0 };
    zones.clone().map(|zone| left.starting[zone] + right.starting[zone] + pair_cost * pairs(zone)).collect()
}

/// Lays the zones end to end, and gives each task an equal length. Their buckets are tasks.
fn even_stretches(work: &[f64], dealt: impl Fn(usize) -> Side, cluster: Cluster) -> Vec<Stretch> {
    let task_work = work.iter().sum::<f64>().max(1.0) / cluster.tasks as f64;
    let (mut stretches, mut done) = (Vec::<Stretch>::new(), 0.0);
    for (zone, &own) in work.iter().enumerate() {
        let count = ((own / task_work * SHARES_PER_TASK) as usize).max(1);
        let task = |share: usize| ((done + own * (share as f64 + 0.5) / count as f64) / task_work) as u32;
        let mut shares = Vec::from_iter((0..count).map(|share| task(share).min(cluster.tasks as u32 - 1)));
        if shares.first() == shares.last() {
            shares.truncate(1);
        }
        if shares.len() > 1 || stretches.last().is_none_or(|last| last.shares != shares) {
            stretches.push(Stretch { first_zone: zone as u32, shares, dealt: dealt(zone) });
        }
        done += own;
    }
    stretches
}

fn sent_rows(stretches: &[Stretch], side: Side, reaches: &[Reach], weights: &[f64]) -> f64 {
    let copies = |&(first, last): &Reach| -> usize {
        let reached = &stretches[stretch_of(stretches, first)..=stretch_of(stretches, last)];
        reached.iter().map(|own| if own.dealt == side { 1 } else { own.buckets().count() }).sum()
    };
    reaches.iter().zip(weights).map(|(reach, weight)| copies(reach) as f64 * weight).sum()
}
