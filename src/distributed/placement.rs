//! Divides a plan between the coordinator and the workers.
//!
//! Rows only flow towards the coordinator. So a node that does not survive being sent runs there with all nodes above
//! it, and each of the largest subtrees that are left is distributed like a query of its own.
//!
//! ```text
//! Window: lag(v) IGNORE NULLS        Window: lag(v) IGNORE NULLS      coordinator
//!   Sort                               NetworkCoalesce
//!     Repartition: Hash(g)               Sort                         stage 2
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

use super::arrangement::{Arranger, Purpose, pins_input};
use super::round_trip::{RoundTrip, lacks_its_order};
use super::stages::{in_stages, in_unchecked_stages, planned_by_engine};
use crate::plan::Plan;

/// `None` if the coordinator runs all of it.
pub async fn distribute(plan: Plan, session: &dyn Session, purpose: Purpose) -> Result<Option<Plan>> {
    if let Some(analyze) = plan.downcast_ref::<AnalyzeExec>() {
        let Some(input) = Box::pin(distribute(Arc::clone(analyze.input()), session, purpose)).await? else {
            return Ok(None);
        };
        return planned_by_engine(replace_children_if_necessary(plan, vec![input])?, session).await.map(Some);
    }
    // A stage hands on its rows in full batches, which would hold a stream's rows back.
    if plan.exists(|node| Ok(node.boundedness().is_unbounded()))? {
        return Ok(None);
    }
    if has_stages(&plan)? {
        return in_stages(plan, session).await;
    }
    let placer = Placer { session, arranger: Arranger::new(session, purpose)?, round_trip: RoundTrip::new(session) };
    let (checked, engine) = (placer.check(&plan).await, DistributedConfig::from_session_config(session.config())?);
    if engine.dynamic_task_count {
        // The engine then cuts the plan while it runs, and may send any part of it.
        let arranged = placer.arranger.arrange(Arc::clone(&plan), false);
        return if checked.survives { in_stages(arranged.await?, session).await } else { Ok(None) };
    }
    let placed = placer.place(&plan, &checked, Reliance::default()).await?;
    if !has_stages(&placed)? {
        return Ok(None);
    }
    let root = DistributedExec::new(in_one_partition(with_stages_numbered(placed)?));
    Ok(Some(Arc::new(root.with_metrics_collection(engine.collect_metrics))))
}

/// For a plan and each of its inputs, whether all its nodes survive being sent.
struct Checked {
    survives: bool,
    inputs: Vec<Checked>,
}

/// What the nodes above a plan need of its partitions.
#[derive(Clone, Copy, Default)]
struct Reliance {
    /// Rows with equal keys are in one partition, as for a window.
    on_keys: bool,
    /// Each partition is paired with one of another plan, as in a partitioned join.
    on_positions: bool,
}

impl Reliance {
    fn of_input(self, node: &Plan, position: usize) -> Self {
        let may_pair = self.on_positions || node.children().len() > 1;
        Self {
            on_keys: pins_input(node, position, self.on_keys),
            on_positions: may_pair && pins_input(node, position, self.on_positions),
        }
    }
}

struct Placer<'a> {
    session: &'a dyn Session,
    arranger: Arranger<'a>,
    round_trip: RoundTrip,
}

impl Placer<'_> {
    fn check<'a>(&'a self, plan: &'a Plan) -> BoxFuture<'a, Checked> {
        let check = async move {
            let mut inputs = Vec::new();
            for input in plan.children() {
                inputs.push(self.check(input).await);
            }
            // A table in memory may be large and is seldom sent, so it is checked only as part of a stage.
            let source = plan.downcast_ref::<DataSourceExec>().map(DataSourceExec::data_source);
            let survives = source.is_some_and(|source| source.is::<MemorySourceConfig>())
                || (inputs.iter().all(|input| input.survives) && self.round_trip.node_survives(plan).await);
            Checked { survives, inputs }
        };
        check.boxed()
    }

    fn place<'a>(&'a self, plan: &'a Plan, checked: &'a Checked, reliance: Reliance) -> BoxFuture<'a, Result<Plan>> {
        let place = async move {
            // The coordinator gets the partitions of all tasks, which are more than the plan had.
            let may_be_gathered = !reliance.on_positions || plan.output_partitioning().partition_count() == 1;
            // The engine removes a repartition from the top of a stage.
            if checked.survives
                && may_be_gathered
                && !plan.is::<RepartitionExec>()
                && let Ok(Some(gathered)) = self.gathered(plan, reliance).await
            {
                return Ok(gathered);
            }
            // A stage runs just once.
            if plan.is::<RecursiveQueryExec>() {
                return Ok(Arc::clone(plan));
            }
            let mut inputs = Vec::new();
            for (position, (input, checked)) in plan.children().into_iter().zip(&checked.inputs).enumerate() {
                inputs.push(self.place(input, checked, reliance.of_input(plan, position)).await?);
            }
            let placed = replace_children_if_necessary(Arc::clone(plan), inputs).ok();
            Ok(placed.filter(|node| !lacks_its_order(node)).unwrap_or_else(|| Arc::clone(plan)))
        };
        place.boxed()
    }

    /// `plan` in stages, with its rows brought to the coordinator; or as it is, if it is too small for that.
    ///
    /// `None` if a stage does not survive. An error means that some node does not take its inputs once they are shuffled.
    async fn gathered(&self, plan: &Plan, reliance: Reliance) -> Result<Option<Plan>> {
        let arranged = self.arranger.arrange(Arc::clone(plan), reliance.on_keys).await?;
        // The engine ends a stage below a merge. Without that merge, each partition keeps its order and its keys.
        let merged = in_one_partition(Arc::clone(&arranged));
        let Some(staged) = in_unchecked_stages(Arc::clone(&merged), self.session).await? else {
            return Ok(Some(Arc::clone(plan)));
        };
        let head = staged.children()[0];
        let head = if Arc::ptr_eq(&merged, &arranged) { head } else { head.children()[0] };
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

/// The engine has numbered the stages of each subtree from 1.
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
