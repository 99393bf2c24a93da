//! Runs a query again on the remaining workers, if one is lost before the query has returned a row.
//!
//! Tasks keep no results, and each reads from many others, so the whole query is planned and run anew.

use std::fmt::{Debug, Formatter};
use std::sync::{Arc, OnceLock};

use datafusion::common::Result;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricBuilder, MetricsSet};
use datafusion::physical_plan::{DisplayAs, DisplayFormatType, ExecutionPlan, PlanProperties, execute_stream};
use datafusion_distributed::DistributedExt;
use futures::future::{BoxFuture, ready};
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use url::Url;

use super::channels::{FixedWorkers, Roll, is_broken_connection, is_from_worker};
use crate::operators::batches::source::boxed;
use crate::plan::Plan;
use crate::task_context::task_context_with;

/// Calls the workers that were there for an attempt. If some are gone, it plans the query for the others.
/// With `true`, it plans it again even if all are there.
pub type Replan = Arc<dyn Fn(Roll, bool) -> BoxFuture<'static, Result<Option<(Plan, Roll)>>> + Send + Sync>;

/// One attempt to run a query. To whoever inspects or downcasts it, it is the plan of the latest attempt.
#[derive(Clone)]
pub struct FailoverExec {
    plan: Plan,
    roll: Roll,
    /// `None` if the query runs only once: it needs no workers, or would write some rows twice.
    replan: Option<Replan>,
    /// The attempt that has replaced this one.
    next: Arc<OnceLock<Self>>,
}

impl FailoverExec {
    /// `plan` is for the workers that `roll` has as present. With `replan`, it must have one partition.
    pub fn new(plan: Plan, roll: Roll, replan: Option<Replan>) -> Self {
        Self { plan, roll, replan, next: Arc::default() }
    }

    fn latest(&self) -> &Self {
        self.next.get().map_or(self, Self::latest)
    }

    /// Waits for the first rows, and returns them with the stream of the rest.
    fn run(self, task_ctx: Arc<TaskContext>, is_first: bool) -> BoxFuture<'static, Result<SendableRecordBatchStream>> {
        let run = async move {
            let batches = execute_stream(Arc::clone(&self.plan), with_workers(&task_ctx, &self.roll.present))?;
            let mut batches = batches.try_filter(|batch| ready(batch.num_rows() > 0)).fuse();
            let error = match batches.try_next().await {
                Ok(first) => return Ok(boxed(self.schema(), stream::iter(first.map(Ok)).chain(batches))),
                Err(error) => error,
            };
            // This cancels the tasks on the workers that are left.
            drop(batches);
            let Some(replan) = self.replan.as_ref().filter(|_| is_from_worker(&error)) else { return Err(error) };
            // A worker that was cut off for a moment, or has restarted, gets one more try.
            let Some((plan, roll)) = replan(self.roll.clone(), is_first && is_broken_connection(&error)).await? else {
                return Err(error);
            };
            let next = Self::new(plan, roll, self.replan.clone());
            self.next.get_or_init(|| next.clone());
            next.run(task_ctx, false).await
        };
        run.boxed()
    }
}

/// A copy of `task_ctx` that sends tasks only to `workers`.
fn with_workers(task_ctx: &TaskContext, workers: &[Url]) -> Arc<TaskContext> {
    let config = task_ctx.session_config().clone().with_distributed_worker_resolver(FixedWorkers(workers.to_vec()));
    task_context_with(task_ctx, config, task_ctx.runtime_env())
}

impl Debug for FailoverExec {
    fn fmt(&self, f: &mut Formatter) -> std::fmt::Result {
        self.latest().plan.fmt(f)
    }
}

impl DisplayAs for FailoverExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut Formatter) -> std::fmt::Result {
        self.latest().plan.fmt_as(format, f)
    }
}

impl ExecutionPlan for FailoverExec {
    fn name(&self) -> &str {
        self.latest().plan.name()
    }

    fn downcast_delegate(&self) -> Option<&dyn ExecutionPlan> {
        Some(self.latest().plan.as_ref())
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.plan.properties()
    }

    fn children(&self) -> Vec<&Plan> {
        self.latest().plan.children()
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&PhysicalExprRef) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        self.latest().plan.apply_expressions(visit)
    }

    /// The result is not run again, as a new plan would lack the caller's changes.
    fn with_new_children(self: Arc<Self>, children: Vec<Plan>) -> Result<Plan> {
        let plan = replace_children_if_necessary(Arc::clone(&self.latest().plan), children)?;
        Ok(Arc::new(Self::new(plan, self.latest().roll.clone(), None)))
    }

    fn execute(&self, partition: usize, task_ctx: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        if self.replan.is_none() {
            return self.plan.execute(partition, with_workers(&task_ctx, &self.roll.present));
        }
        Ok(boxed(self.schema(), stream::once(self.latest().clone().run(task_ctx, true)).try_flatten()))
    }

    /// Adds a `lost_workers` of 1 for each worker that the query has run without, with the cause as its label.
    fn metrics(&self) -> Option<MetricsSet> {
        let metrics = ExecutionPlanMetricsSet::from(self.latest().plan.metrics().unwrap_or_default());
        for cause in &self.latest().roll.absences {
            MetricBuilder::new(&metrics).with_new_label("cause", cause.clone()).global_counter("lost_workers").add(1);
        }
        Some(metrics.clone_inner())
    }
}
