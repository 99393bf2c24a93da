//! Divides a plan between the coordinator and the workers.
//!
//! A node that does not survive serialization (see `round_trip.rs`) has to run on the coordinator. Rows only flow
//! towards the coordinator, so all nodes above it run there too. Each of the largest remaining subtrees is distributed
//! like a query of its own. Here `IGNORE NULLS` would be lost:
//!
//! ```text
//! Window: lag(v) IGNORE NULLS        Window: lag(v) IGNORE NULLS      coordinator
//!   Sort                               NetworkCoalesce
//!     Repartition: Hash(g)      =>       Sort                         stage 2
//!       Scan                               NetworkShuffle
//!                                            Repartition: Hash(g)     stage 1
//!                                              Scan
//! ```

use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::catalog::memory::MemorySourceConfig;
use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::datasource::source::DataSourceExec;
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::analyze::AnalyzeExec;
use datafusion::physical_plan::coalesce_partitions::CoalescePartitionsExec;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::recursive_query::RecursiveQueryExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion_distributed::{DistributedConfig, DistributedExec, NetworkBoundaryExt, Stage};
use futures::FutureExt;
use futures::future::BoxFuture;

use super::join_distribution::{JoinDistributor, Purpose};
use super::round_trip::{RoundTrip, lacks_its_order};
use super::stages::{in_stages, in_unchecked_stages, run_distributed_planner};
use crate::optimizer::partitioning_use::requires_input_partitioning;
use crate::plan::Plan;

/// Turns a plan for one process into a distributed one. `None` if the coordinator runs all of it.
pub async fn distribute(plan: Plan, session: &dyn Session, purpose: Purpose) -> Result<Option<Plan>> {
    if let Some(analyze) = plan.downcast_ref::<AnalyzeExec>() {
        let Some(input) = Box::pin(distribute(Arc::clone(analyze.input()), session, purpose)).await? else {
            return Ok(None);
        };
        return run_distributed_planner(replace_children_if_necessary(plan, vec![input])?, session).await.map(Some);
    }
    // A stage hands on its rows in full batches, which would hold a stream's rows back.
    if plan.exists(|node| Ok(node.boundedness().is_unbounded()))? {
        return Ok(None);
    }
    if has_stages(&plan)? {
        return in_stages(plan, session).await;
    }
    let placer =
        Placer { session, joins: JoinDistributor::new(session, purpose)?, round_trip: RoundTrip::new(session) };
    let (survival, distributed) =
        (placer.check(&plan).await, DistributedConfig::from_session_config(session.config())?);
    if distributed.dynamic_task_count {
        // `datafusion-distributed` then splits the plan while it runs, and may send any part of it.
        let rewritten = placer.joins.distribute_joins(Arc::clone(&plan), false);
        return if survival.survives { in_stages(rewritten.await?, session).await } else { Ok(None) };
    }
    let placed = placer.place(&plan, &survival, Requirement::default()).await?;
    if !has_stages(&placed)? {
        return Ok(None);
    }
    let root = DistributedExec::new(in_one_partition(with_stages_numbered(placed)?));
    Ok(Some(Arc::new(root.with_metrics_collection(distributed.collect_metrics))))
}

/// A tree in the shape of a plan, which says for each subtree whether all its nodes survive serialization.
struct Survival {
    survives: bool,
    inputs: Vec<Survival>,
}

/// What the nodes above a plan require of its output partitioning.
#[derive(Clone, Copy, Default)]
struct Requirement {
    /// Rows with equal keys must be in one partition, as for a window.
    by_key: bool,
    /// Partition `i` is paired with partition `i` of another plan, as in a partitioned join.
    co_partitioned: bool,
}

impl Requirement {
    /// The requirement on the input of `node` at `position`, if `self` is that on `node`.
    fn of_input(self, node: &Plan, position: usize) -> Self {
        let may_pair = self.co_partitioned || node.children().len() > 1;
        Self {
            by_key: requires_input_partitioning(node, position, self.by_key),
            co_partitioned: may_pair && requires_input_partitioning(node, position, self.co_partitioned),
        }
    }
}

/// Decides where each node runs, in two passes: `check` goes bottom up, and `place` top down.
struct Placer<'a> {
    session: &'a dyn Session,
    joins: JoinDistributor<'a>,
    round_trip: RoundTrip,
}

impl Placer<'_> {
    fn check<'a>(&'a self, plan: &'a Plan) -> BoxFuture<'a, Survival> {
        let check = async move {
            let mut inputs = Vec::new();
            for input in plan.children() {
                inputs.push(self.check(input).await);
            }
            // A table in memory may be large and is seldom sent, so it is checked only as part of a stage.
            let source = plan.downcast_ref::<DataSourceExec>().map(DataSourceExec::data_source);
            let survives = source.is_some_and(|source| source.is::<MemorySourceConfig>())
                || (inputs.iter().all(|input| input.survives) && self.round_trip.node_survives(plan).await);
            Survival { survives, inputs }
        };
        check.boxed()
    }

    /// Distributes the largest subtrees of `plan` that can be, and leaves the nodes above them on the coordinator.
    fn place<'a>(
        &'a self,
        plan: &'a Plan,
        survival: &'a Survival,
        requirement: Requirement,
    ) -> BoxFuture<'a, Result<Plan>> {
        let place = async move {
            // The coordinator gets the partitions of all tasks, which are more than the plan had.
            let may_be_gathered = !requirement.co_partitioned || plan.output_partitioning().partition_count() == 1;
            // `datafusion-distributed` removes a repartition from the top of a stage, so no subtree may start with one.
            if survival.survives
                && may_be_gathered
                && !plan.is::<RepartitionExec>()
                && let Ok(Some(gathered)) = self.gathered(plan, requirement).await
            {
                return Ok(gathered);
            }
            // A recursive query runs its input repeatedly, but a stage runs only once.
            // The scan of a Delta Lake table applies deletions by the position of each row in its input.
            if plan.is::<RecursiveQueryExec>() || plan.name() == "DeltaScanExec" {
                return Ok(Arc::clone(plan));
            }
            let mut inputs = Vec::new();
            for (position, (input, survival)) in plan.children().into_iter().zip(&survival.inputs).enumerate() {
                inputs.push(self.place(input, survival, requirement.of_input(plan, position)).await?);
            }
            let placed = replace_children_if_necessary(Arc::clone(plan), inputs).ok();
            Ok(placed.filter(|node| !lacks_its_order(node)).unwrap_or_else(|| Arc::clone(plan)))
        };
        place.boxed()
    }

    /// `plan` in stages, with its rows brought to the coordinator; or unchanged, if it is too small to distribute.
    ///
    /// `None` if a stage does not survive serialization. An error means that some node rejects its inputs once they
    /// are shuffled.
    async fn gathered(&self, plan: &Plan, requirement: Requirement) -> Result<Option<Plan>> {
        let rewritten = self.joins.distribute_joins(Arc::clone(plan), requirement.by_key).await?;
        // A merge on top makes `datafusion-distributed` end a stage there. It is removed again afterwards, so that each
        // partition keeps its order and its keys.
        let merged = in_one_partition(Arc::clone(&rewritten));
        let Some(staged) = in_unchecked_stages(Arc::clone(&merged), self.session).await? else {
            return Ok(Some(Arc::clone(plan)));
        };
        let head = staged.children()[0];
        let head = if Arc::ptr_eq(&merged, &rewritten) { head } else { head.children()[0] };
        let can_run = self.round_trip.stages_survive(head)? && !head.exists(|node| Ok(lacks_its_order(node)))?;
        Ok(can_run.then(|| Arc::clone(head)))
    }
}

fn has_stages(plan: &Plan) -> Result<bool> {
    plan.exists(|node| Ok(node.is_network_boundary()))
}

fn in_one_partition(plan: Plan) -> Plan {
    if plan.output_partitioning().partition_count() > 1 { Arc::new(CoalescePartitionsExec::new(plan)) } else { plan }
}

/// Renumbers the stages of the whole plan, since those of each subtree were numbered from 1.
fn with_stages_numbered(plan: Plan) -> Result<Plan> {
    let mut count = 0;
    let number = |node: Plan| {
        let Some(boundary) = node.as_network_boundary() else { return Ok(Transformed::no(node)) };
        let mut stage = boundary.input_stage().clone();
        if let Stage::Local(local) = &mut stage {
            count += 1;
            local.num = count;
        }
        Ok(Transformed::yes(boundary.with_input_stage(stage)? as Plan))
    };
    plan.transform_up(number).data()
}
