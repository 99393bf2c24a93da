//! Chooses how the inputs of each Prefap join get to its tasks.

use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::common::Result;
use datafusion::physical_plan::Distribution;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::union::InterleaveExec;
use datafusion_distributed::{DistributedConfig, DistributedGetterExt};
use futures::FutureExt;
use futures::future::BoxFuture;

use super::exchanges::{broadcast, shuffle, without_exchanges};
use super::file_scans::{file_scan, files_of};
use super::shuffle::balance::balanced_routing;
use super::shuffle::enclosure::Enclosure;
use super::shuffle::routing::{Cluster, Routing};
use super::shuffle::shuffled_join::{by_equalities, by_routing, with_merged_states};
use crate::condition::infallible::is_infallible;
use crate::expressions::{RowExpr, through_join};
use crate::operators::batches::source::estimated_rows;
use crate::operators::distinct_counts::distinct_exec::DistinctExec;
use crate::operators::join::exec::PrefapJoinExec;
use crate::operators::join::plan::kept_order::KeptOrder;
use crate::operators::join::plan::spec::JoinSpec;
use crate::operators::join::start::has_partition_constants;
use crate::output::unpaired_rows::UnpairedRows;
use crate::plan::Plan;
use crate::side::{Side, Sides};

/// What a row counts as where files are smaller, and a guess for files that do not tell their rows.
const ROW_BYTES: usize = 8;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Run,
    /// No rows are read, so there is no sample.
    Explain,
}

pub struct Arranger<'a> {
    session: &'a dyn Session,
    purpose: Purpose,
    tasks: usize,
    may_broadcast: bool,
    /// The engine reads up to so many bytes in one task.
    task_bytes: usize,
}

impl<'a> Arranger<'a> {
    pub fn new(session: &'a dyn Session, purpose: Purpose) -> Result<Self> {
        let (config, engine) = (session.config(), DistributedConfig::from_session_config(session.config())?);
        let tasks = match engine.max_tasks_per_stage {
            0 => config.get_distributed_worker_resolver()?.get_urls()?.len(),
            tasks => tasks,
        };
        let task_bytes = engine.file_scan_config_bytes_per_partition.saturating_mul(config.target_partitions());
        Ok(Self { session, purpose, tasks, may_broadcast: engine.broadcast_joins, task_bytes })
    }

    /// A join that this leaves as it is runs on one task, unless its inputs are shuffled already.
    ///
    /// With `is_pinned`, some node above relies on which partition each row of `plan` is in.
    pub async fn arrange(&self, plan: Plan, is_pinned: bool) -> Result<Plan> {
        if self.tasks > 1 { self.below(plan, is_pinned).await } else { Ok(plan) }
    }

    fn below(&self, plan: Plan, is_pinned: bool) -> BoxFuture<'_, Result<Plan>> {
        let arrange = async move {
            let mut inputs = Vec::new();
            for (position, input) in plan.children().into_iter().enumerate() {
                inputs.push(self.below(Arc::clone(input), pins_input(&plan, position, is_pinned)).await?);
            }
            let arranged = replace_children_if_necessary(Arc::clone(&plan), inputs)?;
            let is_large = || scanned_bytes(&plan) > self.task_bytes;
            let changed = match (PrefapJoinExec::spec_of(&arranged), arranged.downcast_ref::<DistinctExec>()) {
                (Some(join), _) if is_large() => {
                    let rows = Sides::from_fn(|side| likely_rows(plan.children()[side as usize]));
                    Some(self.large_join(join, rows, is_pinned).await?)
                }
                (Some(join), _) => self.with_broadcast(join)?.map(|join| Arc::new(PrefapJoinExec::new(join)) as Plan),
                (_, Some(node)) if is_large() && self.may_broadcast => self.distinct_counts(node, &arranged)?,
                _ => None,
            };
            Ok(changed.unwrap_or(arranged))
        };
        arrange.boxed()
    }

    async fn large_join(&self, join: &JoinSpec, rows: Sides<usize>, is_pinned: bool) -> Result<Plan> {
        let properties = join.properties();
        let cluster = Cluster { tasks: self.tasks, partitions: properties.partitioning.partition_count() };
        let may_shuffle = !is_pinned
            && cluster.partitions > 1
            && join.kept_order == KeptOrder::None
            && join.published.is_none()
            && !has_partition_constants(&properties);
        // Each copy of a left row is both sent and indexed.
        let is_left_small = rows.left.saturating_mul(2 * (self.tasks - 1)) < rows.right;
        let with_broadcast = self.with_broadcast(join)?;
        let config = self.session.config_options();

        let mut shuffled = None;
        if may_shuffle
            && !is_left_small
            && let Some(routing) = self.ranges(join, cluster).await?
        {
            shuffled = by_routing(join, routing, cluster, config)?;
        }
        let is_settled =
            shuffled.is_some() || join.stock.is_partitioned() || (is_left_small && with_broadcast.is_some());
        if may_shuffle && !is_settled {
            let copied = side_to_copy(join, &rows);
            shuffled = match (join.condition.has_equalities(), copied) {
                (true, _) => Some(by_equalities(join, cluster)?),
                (false, Side::Left) if with_broadcast.is_some() => None,
                (false, _) => by_routing(join, Routing::copying(copied, cluster)?, cluster, config)?,
            };
        }
        // One task can often skip most of a huge left side, which a broadcast would send and hold in full.
        let with_broadcast = with_broadcast.filter(|_| rows.left <= rows.right.saturating_mul(self.tasks));
        shuffled.map_or_else(|| with_merged_states(with_broadcast.unwrap_or_else(|| join.clone())), Ok)
    }

    fn with_broadcast(&self, join: &JoinSpec) -> Result<Option<JoinSpec>> {
        let is_right = self.may_broadcast
            && !join.stock.is_partitioned()
            && UnpairedRows::of(join.join_type(), Side::Left).is_none()
            && join.kept_order != KeptOrder::RightThenLeft;
        let inputs = || Sides { left: broadcast(join.input(Side::Left)), ..join.stock.inputs() };
        is_right.then(|| Ok(join.with_stock(join.stock.with_inputs(inputs())?))).transpose()
    }

    /// The routing of a range shuffle, unless another way would be better.
    async fn ranges(&self, join: &JoinSpec, cluster: Cluster) -> Result<Option<Routing>> {
        let mut enclosures = Enclosure::all_of(&join.stock)?;
        enclosures.retain(|own| join.mode.top_k().is_none() || own.is_point[Side::Right]);
        if enclosures.is_empty() || self.purpose == Purpose::Explain {
            let first = enclosures.into_iter().next().filter(|_| !join.condition.has_equalities());
            return Ok(first.map(Routing::uncut));
        }
        // An error that the query has too comes again when that runs.
        Ok(balanced_routing(join, enclosures, cluster, self.session).await.ok().flatten())
    }

    /// Each task counts for some of the groups.
    fn distinct_counts(&self, node: &DistinctExec, plan: &Plan) -> Result<Option<Plan>> {
        let (spec, inputs) = (node.spec(), Sides::from_fn(|side| plan.children()[side as usize]));
        let probes = without_exchanges(inputs[spec.counted.other()]);
        let key = |group: &RowExpr| through_join(&group.expression, &group.mapping.columns, &probes.schema());
        let keys = spec.fusion.aggregate.groups.iter().map(key).collect::<Result<Vec<_>>>()?;
        if keys.is_empty() || !keys.iter().all(|key| is_infallible(key, &probes.schema())) {
            return Ok(None);
        }
        let probes = shuffle(probes, keys, self.session.config().target_partitions())?;
        let Sides { left, right } = Sides::with(spec.counted, broadcast(inputs[spec.counted]), probes);
        Ok(Some(Arc::new(CoalescePartitionsExec::new(replace_children_if_necessary(
            Arc::clone(plan),
            vec![left, right],
        )?))))
    }
}

/// Each row of the other side goes to one task.
fn side_to_copy(join: &JoinSpec, rows: &Sides<usize>) -> Side {
    let needs_settling = |side| UnpairedRows::of(join.join_type(), side).is_some();
    let usual = if needs_settling(Side::Left) && !needs_settling(Side::Right) { Side::Right } else { Side::Left };
    // Each copied row that may stand alone would be a group of its own, in each class.
    let is_bound =
        join.mode.fusion().is_some_and(|fusion| fusion.aggregate.groups_by_both_sides) && needs_settling(usual.other());
    match join.mode.top_k() {
        // A row's best matches are known only where all its matches are.
        Some(_) => Side::Left,
        None if !is_bound && rows[usual] > rows[usual.other()].saturating_mul(2) => usual.other(),
        None => usual,
    }
}

/// Whether `node`, or a node above it, relies on which partition each row of its input at `position` is in.
pub fn pins_input(node: &Plan, position: usize, is_pinned: bool) -> bool {
    let regroups =
        node.is::<RepartitionExec>() || node.is::<CoalescePartitionsExec>() || node.is::<SortPreservingMergeExec>();
    let is_by_key = !matches!(
        node.input_distribution_requirements().child_distribution(position),
        None | Some(Distribution::UnspecifiedDistribution | Distribution::SinglePartition)
    );
    is_by_key || node.is::<InterleaveExec>() || (is_pinned && !regroups)
}

/// Only files count, since all other tables are on the coordinator.
fn scanned_bytes(plan: &Plan) -> usize {
    let Some(scan) = file_scan(plan) else {
        return plan.children().into_iter().map(scanned_bytes).fold(0, usize::saturating_add);
    };
    let bytes: u64 = files_of(scan).map(|file| file.effective_size()).sum();
    estimated_rows(plan).unwrap_or(0).saturating_mul(ROW_BYTES).max(bytes as usize)
}

fn likely_rows(plan: &Plan) -> usize {
    estimated_rows(plan).unwrap_or_else(|| scanned_bytes(plan) / ROW_BYTES)
}
