//! The coordinator's query planner, which plans as for one process and then distributes the result.
//!
//! Before a query it calls all workers, and plans for those that answer. `EXPLAIN` skips that call, and shows the
//! stages in place of the final physical plan.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::Result;
use datafusion::common::display::{PlanType, StringifiedPlan};
use datafusion::common::exec_err;
use datafusion::common::tree_node::TreeNode;
use datafusion::datasource::sink::DataSinkExec;
use datafusion::execution::SessionState;
use datafusion::execution::context::QueryPlanner;
use datafusion::logical_expr::{Explain, LogicalPlan};
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::explain::ExplainExec;
use datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};
use datafusion_distributed::DistributedExt;
use datafusion_distributed::{DistributedGetterExt, display_plan_ascii};

use super::channels::{FixedWorkers, Roll, RollCall};
use super::failover::{FailoverExec, Replan};
use super::join_distribution::Purpose;
use super::own_functions::with_registered_names;
use super::placement::distribute;
use crate::plan::Plan;

/// Wraps the session's query planner, and hands its plans to `placement.rs`.
#[derive(Debug, Clone)]
pub struct CoordinatorPlanner {
    /// The planner that the session had before, or `None` for DataFusion's default one.
    local: Option<Arc<dyn QueryPlanner + Send + Sync>>,
    roll_call: Arc<RollCall>,
}

impl CoordinatorPlanner {
    pub fn new(local: Option<Arc<dyn QueryPlanner + Send + Sync>>) -> Self {
        Self { local, roll_call: Arc::default() }
    }

    async fn local_plan(&self, plan: &LogicalPlan, session: &dyn Session) -> Result<Plan> {
        let plan = &with_registered_names(plan.clone())?;
        match &self.local {
            Some(planner) => planner.create_physical_plan(plan, session).await,
            None => DefaultPhysicalPlanner::default().create_physical_plan(plan, session).await,
        }
    }

    /// Replaces the final physical plan in `local`, the `EXPLAIN` of one process, with the distributed plan.
    async fn with_stages(&self, local: Plan, explain: &Explain, session: &dyn Session) -> Result<Plan> {
        let is_final = |shown: &StringifiedPlan| shown.plan_type == PlanType::FinalPhysicalPlan;
        let node = local.downcast_ref::<ExplainExec>().filter(|node| node.stringified_plans().iter().any(is_final));
        let Some(node) = node else { return Ok(local) };
        let plan = self.local_plan(&explain.plan, session).await?;
        let Some(staged) = distribute(plan, session, Purpose::Explain).await? else { return Ok(local) };
        let mut plans = node.stringified_plans().to_vec();
        for shown in plans.iter_mut().filter(|shown| is_final(shown)) {
            shown.plan = Arc::new(display_plan_ascii(staged.as_ref(), false));
        }
        Ok(Arc::new(ExplainExec::new(local.schema(), plans, node.verbose())))
    }

    /// Distributes `local`, the plan of `logical` for one process, over the workers that answer.
    async fn on_cluster(&self, local: Plan, logical: &LogicalPlan, session: &dyn Session) -> Result<Plan> {
        let present = session.config().get_distributed_worker_resolver()?.get_urls()?;
        let roll = self.roll_call.call(Roll { present, absences: Vec::new() }, &session.task_ctx()).await?;
        let Some(state) = session.as_any().downcast_ref::<SessionState>() else {
            return Ok(distribute(Arc::clone(&local), session, Purpose::Run).await?.unwrap_or(local));
        };
        // Only what is below a sink runs again, so that no row is written twice.
        let query = below_sink(&local);
        let Some(plan) = distribute_over(Arc::clone(query), &roll, state).await? else {
            return Ok(if roll.absences.is_empty() { local } else { Arc::new(FailoverExec::new(local, roll, None)) });
        };
        let has_sink = !Arc::ptr_eq(query, &local);
        let writes =
            !has_sink && logical.exists(|node| Ok(matches!(node, LogicalPlan::Dml(_) | LogicalPlan::Copy(_))))?;
        let plan = Arc::new(FailoverExec::new(plan, roll, (!writes).then(|| self.replan(logical, state))));
        if has_sink { replace_children_if_necessary(local, vec![plan]) } else { Ok(plan) }
    }

    /// Starts from the logical plan, since the operators of a physical one keep their state once they have run.
    fn replan(&self, logical: &LogicalPlan, state: &SessionState) -> Replan {
        let query = Arc::new((self.clone(), logical.clone(), state.clone()));
        Arc::new(move |before: Roll, may_repeat: bool| {
            let query = Arc::clone(&query);
            Box::pin(async move {
                let (planner, logical, state) = query.as_ref();
                let roll = planner.roll_call.call(before.clone(), &state.task_ctx()).await?;
                if roll.present == before.present && !may_repeat {
                    return Ok(None);
                }
                let local = Arc::clone(below_sink(&planner.local_plan(logical, state).await?));
                Ok(Some((distribute_over(Arc::clone(&local), &roll, state).await?.unwrap_or(local), roll)))
            })
        })
    }
}

fn below_sink(plan: &Plan) -> &Plan {
    plan.downcast_ref::<DataSinkExec>().map_or(plan, DataSinkExec::input)
}

/// As `distribute`, over the workers that are present. If there are none, a plan that needs some is an error.
async fn distribute_over(local: Plan, roll: &Roll, state: &SessionState) -> Result<Option<Plan>> {
    if roll.present.is_empty() && !roll.absences.is_empty() {
        let staged = distribute(local, state, Purpose::Explain).await?;
        return staged.map_or(Ok(None), |_| exec_err!("{}", roll.absences.join("\n")));
    }
    let mut state = state.clone();
    state.config_mut().set_distributed_worker_resolver(FixedWorkers(roll.present.clone()));
    distribute(local, &state, Purpose::Run).await
}

#[async_trait]
impl QueryPlanner for CoordinatorPlanner {
    async fn create_physical_plan(&self, plan: &LogicalPlan, session: &dyn Session) -> Result<Plan> {
        let local = self.local_plan(plan, session).await?;
        match plan {
            LogicalPlan::Explain(explain) => self.with_stages(local, explain, session).await,
            // `SET` and `CREATE` leave only this to plan, and it needs no workers.
            LogicalPlan::EmptyRelation(empty) if empty.schema.fields().is_empty() => Ok(local),
            _ => self.on_cluster(local, plan, session).await,
        }
    }
}
