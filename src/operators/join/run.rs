//! Starts the partitions of a join, and settles how the left side is held.

use std::sync::{Arc, OnceLock};

use arrow::array::RecordBatch;
use datafusion::common::{Result, internal_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::conjunction_opt;
use datafusion::physical_expr::expressions::DynamicFilterPhysicalExpr;
use datafusion::physical_plan::filter::batch_filter;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, execute_stream};
use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;

use super::PrefapJoinExec;
use super::bounds::Publisher;
use crate::operators::execution::build::Build;
use crate::operators::execution::collect::Collected;
use crate::operators::execution::partition::InMemory;
use crate::operators::execution::published::PartitionedWindow;
use crate::operators::execution::task::Task;
use crate::operators::spill::Spilled;
use crate::operators::support::metrics::{JoinMetrics, Phase};
use crate::operators::support::outlet::{Outlet, finish};
use crate::operators::support::shared::SharedWork;
use crate::operators::support::source::{boxed, estimated_rows, plan_of};
use crate::output::side::{Side, Sides};

/// What the partitions of one execution share.
pub struct Execution {
    publisher: Arc<Publisher>,
    /// Unused in partitioned mode, where each partition has a left side of its own.
    left: OnceLock<SharedWork<Left>>,
}

enum Left {
    InMemory(InMemory),
    Spilled(Box<Spilled>),
    /// Together with the right side, for a published algorithm.
    Published(Box<PartitionedWindow>),
    /// DataFusion's own join has the rows.
    Ceded(Arc<dyn ExecutionPlan>),
}

impl PrefapJoinExec {
    pub(super) fn run(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let partitions = self.properties.partitioning.partition_count();
        let left_parts = if self.stock.is_partitioned() { partitions } else { 1 };
        let given = self.input(Side::Left).output_partitioning().partition_count();
        if given != left_parts {
            return internal_err!("PrefapJoinExec needs {left_parts} left partitions, but has {given}");
        }
        let execution = self.execution.claim(partition, partitions, || {
            let publisher = Publisher::new(self.heeded_bounds()?, left_parts)?;
            Ok(Execution { publisher: Arc::new(publisher), left: OnceLock::new() })
        })?;
        let task = Arc::new(Task {
            condition: Arc::clone(&self.condition),
            join_type: self.join_type(),
            inputs: self.input_schemas(),
            output: self.shape.clone(),
            summary: self.fusion.as_ref().map(|fusion| Arc::clone(&fusion.summary)),
            context,
            metrics: JoinMetrics::new(&self.metrics, partition),
            partitions,
            sharing: partitions / left_parts,
            window_limit: self.window_limit,
            endless: self.input(Side::Right).boundedness().is_unbounded(),
        });
        let baseline = task.metrics.baseline.clone();
        let batch_size = task.batch_size().min(self.fetch.unwrap_or(usize::MAX));
        let run = Run { node: Arc::new(self.clone()), task, partition, publisher: Arc::clone(&execution.publisher) };
        let batches = Outlet::stream(self.schema(), batch_size, |outlet| run.produce(execution, outlet));
        Ok(finish(batches, self.fetch, baseline))
    }
}

#[derive(Clone)]
struct Run {
    node: Arc<PrefapJoinExec>,
    task: Arc<Task>,
    partition: usize,
    publisher: Arc<Publisher>,
}

impl Run {
    async fn produce(self, execution: Arc<Execution>, mut outlet: Outlet) -> Result<()> {
        let prepare = || SharedWork::new(self.clone().prepare_left());
        let left = match self.node.stock.is_partitioned() {
            true => prepare().result().await?,
            false => execution.left.get_or_init(prepare).result().await?,
        };
        // The right side starts only now, so that its scans see the bounds.
        match left.as_ref() {
            Left::InMemory(left) => left.join(&self.task, self.open(Side::Right)?, &mut outlet).await?,
            Left::Spilled(left) => left.join(&self.task, self.open(Side::Right)?, &mut outlet).await?,
            Left::Published(window) => window.join(&self.task, self.partition, &mut outlet).await?,
            Left::Ceded(join) => {
                let partition = if self.node.stock.is_partitioned() { 0 } else { self.partition };
                outlet.forward(join.execute(partition, Arc::clone(&self.task.context))?).await?;
            }
        }
        outlet.flush().await
    }

    fn open(&self, side: Side) -> Result<SendableRecordBatchStream> {
        let is_whole = side == Side::Left && !self.node.stock.is_partitioned();
        let partition = if is_whole { 0 } else { self.partition };
        let input = self.node.input(side).execute(partition, Arc::clone(&self.task.context))?;
        let Some(bounds) = conjunction_opt(self.node.input_filters[side].iter().cloned()) else { return Ok(input) };
        let task = Arc::clone(&self.task);
        let prefilter = move |batch: RecordBatch| {
            let kept = task.metrics.time(Phase::Prefilter, || batch_filter(&batch, &bounds))?;
            task.metrics.prefiltered_rows.add(batch.num_rows() - kept.num_rows());
            Ok(kept)
        };
        Ok(boxed(input.schema(), input.map(move |batch| batch.and_then(&prefilter))))
    }

    async fn prepare_left(self) -> Result<Left> {
        let task = &self.task;
        if let Some(published) = self.node.published {
            let right = execute_stream(Arc::clone(self.node.right()), Arc::clone(&task.context))?;
            let window =
                PartitionedWindow::new(task, published.parameters, Sides { left: self.open(Side::Left)?, right });
            return Ok(Left::Published(Box::new(window.await?)));
        }
        let extremes = Arc::new(Mutex::new(self.publisher.extremes()));
        let observer = Arc::clone(&extremes);
        let observed = self.open(Side::Left)?.inspect_ok(move |batch| observer.lock().observe(batch));
        let input = boxed(Arc::clone(&task.inputs.left), observed);
        let report = |ceded| {
            let part = std::mem::replace(&mut *extremes.lock(), self.publisher.extremes());
            self.publisher.report(part, ceded)
        };

        let (collected, rest) = Collected::read(task, Side::Left, input, task.build_memory(task.sharing)).await?;
        if let Some(rest) = rest {
            // DataFusion's join needs less memory, so it may still succeed.
            if !task.context.runtime_env().disk_manager.tmp_files_enabled() {
                return self.cede(collected.replay(task, Some(rest)));
            }
            let expected_rows = estimated_rows(self.node.left()).map(|rows| rows / (task.partitions / task.sharing));
            let spilled = Spilled::new(task, collected, rest, expected_rows).await?;
            report(None)?;
            return Ok(Left::Spilled(Box::new(spilled)));
        }
        if collected.has_tiny_groups(task)? {
            report(self.ceded_filter())?;
            return self.cede(collected.replay(task, None));
        }
        report(None)?;
        let build = Build::new(task, collected, Arc::clone(&task.condition), task.sharing).await?;
        Ok(Left::InMemory(InMemory::new(task, build)))
    }

    /// A hash join can fill in the filter on the equality keys if it sees the whole left side.
    fn ceded_filter(&self) -> Option<&Arc<DynamicFilterPhysicalExpr>> {
        self.node.scan_bounds.as_ref().filter(|_| !self.node.stock.is_partitioned()).map(|bounds| &bounds.keys.filter)
    }

    fn cede(&self, left: SendableRecordBatchStream) -> Result<Left> {
        self.task.metrics.stock_joins.add(1);
        let right = match self.node.stock.is_partitioned() {
            true => plan_of(self.open(Side::Right)?)?,
            false => Arc::clone(self.node.input(Side::Right)),
        };
        let join = self.node.stock.runnable(Sides { left: plan_of(left)?, right }, self.ceded_filter())?;
        Ok(Left::Ceded(match &self.node.fusion {
            Some(fusion) => fusion.undo(join)?,
            None => join,
        }))
    }
}
