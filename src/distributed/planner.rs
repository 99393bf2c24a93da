//! The coordinator's query planner, which plans as for one process and then distributes the result.
//!
//! Before a query it checks that all workers answer. `EXPLAIN` skips that check, and shows the stages in place of the
//! final physical plan.

use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::Session;
use datafusion::common::Result;
use datafusion::common::display::{PlanType, StringifiedPlan};
use datafusion::execution::context::QueryPlanner;
use datafusion::logical_expr::{Explain, LogicalPlan};
use datafusion::physical_plan::explain::ExplainExec;
use datafusion::physical_planner::{DefaultPhysicalPlanner, PhysicalPlanner};
use datafusion_distributed::{DistributedGetterExt, display_plan_ascii};

use super::channels::check_workers_answer;
use super::join_distribution::Purpose;
use super::own_functions::with_registered_names;
use super::placement::distribute;
use crate::plan::Plan;

/// Wraps the session's query planner, and hands its plans to `placement.rs`.
#[derive(Debug)]
pub struct CoordinatorPlanner {
    /// The planner that the session had before, or `None` for DataFusion's default one.
    local: Option<Arc<dyn QueryPlanner + Send + Sync>>,
}

impl CoordinatorPlanner {
    pub fn new(local: Option<Arc<dyn QueryPlanner + Send + Sync>>) -> Self {
        Self { local }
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
}

#[async_trait]
impl QueryPlanner for CoordinatorPlanner {
    async fn create_physical_plan(&self, plan: &LogicalPlan, session: &dyn Session) -> Result<Plan> {
        let local = self.local_plan(plan, session).await?;
        match plan {
            LogicalPlan::Explain(explain) => self.with_stages(local, explain, session).await,
            // `SET` and `CREATE` leave only this to plan, and it needs no workers.
            LogicalPlan::EmptyRelation(empty) if empty.schema.fields().is_empty() => Ok(local),
            _ => {
                let workers = session.config().get_distributed_worker_resolver()?.get_urls()?;
                check_workers_answer(&workers, &session.task_ctx()).await?;
                Ok(distribute(Arc::clone(&local), session, Purpose::Run).await?.unwrap_or(local))
            }
        }
    }
}
