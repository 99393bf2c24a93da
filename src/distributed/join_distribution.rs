//! Chooses for each Prefap join between a broadcast, a hash shuffle and a range shuffle of its inputs.
//!
//! A join that runs as several tasks is correct only if each matching pair meets in exactly one of them. `placement.rs`
//! calls this on each subtree that may go to the workers, before that is split into stages. A join is *large* if it
//! scans more than one task would read. A large join gets the first of these that applies:
//!
//! | Case | Distribution |
//! |---|---|
//! | The build side is far smaller, and can be broadcast | Broadcast |
//! | The condition is a band, range or overlap, and a sample favours range partitioning | Range shuffle |
//! | DataFusion has co-partitioned the inputs already | Unchanged |
//! | There are equality keys | Hash shuffle |
//! | Anything else | Broadcast, or fragment and replicate: all tasks get one side, and a share of the other |
//!
//! No build side is broadcast that has more rows than the probe side times the number of tasks.
//!
//! A small join, or one whose output partitioning must not change, can only have its build side broadcast:
//!
//! ```text
//! PrefapJoinExec                    PrefapJoinExec
//!   CoalescePartitionsExec            CoalescePartitionsExec
//!     build side               =>       BroadcastExec
//!   probe side                            build side
//!                                     probe side
//! ```
//!
//! `shuffle/shuffled_join.rs` shows the plans of the shuffles.

use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::common::Result;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion_distributed::{DistributedConfig, DistributedGetterExt};
use futures::FutureExt;
use futures::future::BoxFuture;

use super::exchanges::{broadcast, shuffle, without_exchanges};
use super::shuffle::interval_keys::IntervalKeys;
use super::shuffle::routing::{Cluster, Routing};
use super::shuffle::shuffled_join::{hash_shuffled_join, routed_join, with_merged_states};
use super::shuffle::split_points::balanced_routing;
use crate::compat::file_sources::{file_scan, files_of};
use crate::condition::infallible::is_infallible;
use crate::operators::batches::source::estimated_rows;
use crate::operators::join::exec::PrefapJoinExec;
use crate::operators::join::plan::group::GroupJoin;
use crate::operators::join::plan::kept_order::KeptOrder;
use crate::operators::join::plan::spec::JoinSpec;
use crate::operators::join::start::has_partition_constants;
use crate::optimizer::partitioning_use::requires_input_partitioning;
use crate::output::unpaired_rows::UnpairedRows;
use crate::plan::Plan;
use crate::side::{Side, Sides};

/// What a copy of a build row costs, in shuffled probe rows: it is both sent and indexed.
const BROADCAST_ROW_COST: usize = 2;

/// The assumed size of a row: the least that one counts as, and the guess for files without a row count.
const ROW_BYTES: usize = 8;

/// Why a plan is being distributed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Purpose {
    Run,
    /// For `EXPLAIN`, which reads no rows, and so has no sample to take split points from.
    Explain,
}

/// Rewrites the Prefap joins of a plan so that they can run as several tasks.
pub struct JoinDistributor<'a> {
    session: &'a dyn Session,
    purpose: Purpose,
    /// The most tasks that a stage can have.
    tasks: usize,
    may_broadcast: bool,
    /// `datafusion-distributed` scans up to this many bytes in a single task.
    task_bytes: usize,
}

impl<'a> JoinDistributor<'a> {
    pub fn new(session: &'a dyn Session, purpose: Purpose) -> Result<Self> {
        let (config, distributed) = (session.config(), DistributedConfig::from_session_config(session.config())?);
        let tasks = match distributed.max_tasks_per_stage {
            0 => config.get_distributed_worker_resolver()?.get_urls()?.len(),
            tasks => tasks,
        };
        let task_bytes = distributed.file_scan_config_bytes_per_partition.saturating_mul(config.target_partitions());
        Ok(Self { session, purpose, tasks, may_broadcast: distributed.broadcast_joins, task_bytes })
    }

    /// Distributes each join of `plan`, bottom up. One that is left unchanged runs as a single task, unless its inputs
    /// are shuffled already.
    ///
    /// `keep_partitioning` says that some node above relies on which partition each row of `plan` is in.
    pub async fn distribute_joins(&self, plan: Plan, keep_partitioning: bool) -> Result<Plan> {
        if self.tasks > 1 { self.distribute_subtree(plan, keep_partitioning).await } else { Ok(plan) }
    }

    fn distribute_subtree(&self, plan: Plan, keep_partitioning: bool) -> BoxFuture<'_, Result<Plan>> {
        let rewrite = async move {
            let mut inputs = Vec::new();
            for (position, input) in plan.children().into_iter().enumerate() {
                let keep = requires_input_partitioning(&plan, position, keep_partitioning);
                inputs.push(self.distribute_subtree(Arc::clone(input), keep).await?);
            }
            let rewritten = replace_children_if_necessary(Arc::clone(&plan), inputs)?;
            let is_large = || scanned_bytes(&plan) > self.task_bytes;
            let changed = match PrefapJoinExec::spec_of(&rewritten) {
                Some(join) if let Some(group) = join.mode.group().filter(|group| !group.streams_right_input()) => {
                    if is_large() {
                        self.by_keys(join, group)?
                    } else {
                        None
                    }
                }
                Some(join) if is_large() => {
                    let rows = Sides::from_fn(|side| likely_rows(plan.children()[side as usize]));
                    Some(self.large_join(join, rows, keep_partitioning).await?)
                }
                Some(join) => self.with_broadcast(join)?.map(|join| Arc::new(PrefapJoinExec::new(join)) as Plan),
                None => None,
            };
            Ok(changed.unwrap_or(rewritten))
        };
        rewrite.boxed()
    }

    /// Chooses a distribution by the table at the top of this file. `rows` are the inputs' estimated row counts.
    async fn large_join(&self, join: &JoinSpec, rows: Sides<usize>, keep_partitioning: bool) -> Result<Plan> {
        let properties = join.properties();
        let cluster = Cluster { tasks: self.tasks, partitions: properties.partitioning.partition_count() };
        let may_shuffle = !keep_partitioning
            && cluster.partitions > 1
            && join.kept_order == KeptOrder::None
            && join.published.is_none()
            && !has_partition_constants(&properties);
        // A broadcast makes `tasks - 1` more copies of each build row.
        let is_build_small = rows.left.saturating_mul(BROADCAST_ROW_COST * (self.tasks - 1)) < rows.right;
        let with_broadcast = self.with_broadcast(join)?;
        let config = self.session.config_options();

        let mut shuffled = None;
        if may_shuffle
            && !is_build_small
            && let Some(routing) = self.range_routing(join, cluster).await?
        {
            shuffled = routed_join(join, routing, cluster, config)?;
        }
        let is_decided =
            shuffled.is_some() || join.stock.is_partitioned() || (is_build_small && with_broadcast.is_some());
        if may_shuffle && !is_decided {
            let replicated = side_to_replicate(join, &rows);
            shuffled = match (join.condition.has_equalities(), replicated) {
                (true, _) => Some(hash_shuffled_join(join, cluster)?),
                (false, Side::Left) if with_broadcast.is_some() => None,
                (false, _) => routed_join(join, Routing::replicating(replicated, cluster)?, cluster, config)?,
            };
        }
        // A single task can often skip most of a huge build side, which a broadcast would send and hold in full.
        let with_broadcast = with_broadcast.filter(|_| rows.left <= rows.right.saturating_mul(self.tasks));
        shuffled.map_or_else(|| with_merged_states(with_broadcast.unwrap_or_else(|| join.clone())), Ok)
    }

    /// `join` with its build side broadcast, or `None` if that is disabled or would change the result.
    ///
    /// For instance, no task could tell on its own whether a build row is unmatched.
    fn with_broadcast(&self, join: &JoinSpec) -> Result<Option<JoinSpec>> {
        let is_allowed = self.may_broadcast
            && !join.stock.is_partitioned()
            && UnpairedRows::of(join.join_type(), Side::Left).is_none()
            && join.kept_order != KeptOrder::RightThenLeft;
        let inputs = || Sides { left: broadcast(join.input(Side::Left)), ..join.stock.inputs() };
        is_allowed.then(|| Ok(join.with_stock(join.stock.with_inputs(inputs())?))).transpose()
    }

    /// The routing of a range shuffle, or `None` if the condition allows none or another distribution is better.
    async fn range_routing(&self, join: &JoinSpec, cluster: Cluster) -> Result<Option<Routing>> {
        let mut candidates = IntervalKeys::all_of(&join.stock)?;
        // A top-k or group join needs all matches of a probe row in one task, so such a row must not span a split
        // point.
        candidates.retain(|keys| !join.mode.needs_matches_together() || keys.is_point[Side::Right]);
        if candidates.is_empty() || self.purpose == Purpose::Explain {
            let first = candidates.into_iter().next().filter(|_| !join.condition.has_equalities());
            return Ok(first.map(Routing::without_split_points));
        }
        // An error while sampling is ignored. If the query has that error too, it is raised when the query runs.
        Ok(balanced_routing(join, candidates, cluster, self.session).await.ok().flatten())
    }

    /// Distributes a group join whose keys may repeat by those keys, so that each task has whole groups.
    ///
    /// `None` if there are no keys, or if evaluating one could fail.
    ///
    /// ```text
    /// PrefapGroupJoinExec: of_each=[r.id]        PrefapGroupJoinExec
    ///   s                                    =>    broadcast(s)
    ///   r                                          RepartitionExec: Hash(id)
    ///                                                r
    /// ```
    fn by_keys(&self, join: &JoinSpec, group: &GroupJoin) -> Result<Option<Plan>> {
        let outer = join.input(group.outer);
        let can_shuffle = !group.keys.is_empty() && group.keys.iter().all(|key| is_infallible(key, &outer.schema()));
        let partitions = outer.properties().partitioning.partition_count();
        let Some(join) =
            self.with_broadcast(join)?.filter(|_| can_shuffle && group.outer == Side::Right && partitions > 1)
        else {
            return Ok(None);
        };
        let right = shuffle(without_exchanges(outer), group.keys.clone(), partitions)?;
        let stock = join.stock.reset()?.with_inputs(Sides { right, ..join.stock.inputs() })?;
        Ok(Some(Arc::new(PrefapJoinExec::new(join.with_stock(stock)))))
    }
}

/// The side that every task gets in full, in a fragment-and-replicate join. Each row of the other goes to one task.
fn side_to_replicate(join: &JoinSpec, rows: &Sides<usize>) -> Side {
    let needs_deduplication = |side| UnpairedRows::of(join.join_type(), side).is_some();
    let preferred =
        if needs_deduplication(Side::Left) && !needs_deduplication(Side::Right) { Side::Right } else { Side::Left };
    // Duplicate elimination makes each replicated row a group of its own. In an aggregate that groups by both sides,
    // replicating the other side would thus give a state for each of its rows and each group of the preferred side.
    let must_keep_preferred = join.mode.fusion().is_some_and(|fusion| fusion.aggregate.groups_by_both_sides)
        && needs_deduplication(preferred.other());
    match join.mode.needs_matches_together() {
        // All matches of a probe row are known only to a task that has the whole build side.
        true => Side::Left,
        // The preferred side gives way only to one with fewer than half as many rows.
        false if !must_keep_preferred && rows[preferred] > rows[preferred.other()].saturating_mul(2) => {
            preferred.other()
        }
        false => preferred,
    }
}

/// The size of the file scans in `plan`. Other tables do not count, since they are on the coordinator.
fn scanned_bytes(plan: &Plan) -> usize {
    let Some(scan) = file_scan(plan) else {
        return plan.children().into_iter().map(scanned_bytes).fold(0, usize::saturating_add);
    };
    let bytes: u64 = files_of(scan).map(|file| file.effective_size()).sum();
    estimated_rows(plan).unwrap_or(0).saturating_mul(ROW_BYTES).max(bytes as usize)
}

/// The row count from the statistics of `plan`, or else a guess from the size of its files.
fn likely_rows(plan: &Plan) -> usize {
    estimated_rows(plan).unwrap_or_else(|| scanned_bytes(plan) / ROW_BYTES)
}
