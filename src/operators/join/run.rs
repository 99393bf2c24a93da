//! Starts the partitions of a join, and settles how the left side is held.

use std::sync::{Arc, OnceLock, Weak};

use arrow::array::RecordBatch;
use datafusion::common::{Result, internal_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::conjunction_opt;
use datafusion::physical_plan::filter::batch_filter;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties, execute_stream};
use futures::{StreamExt, TryStreamExt};
use parking_lot::Mutex;

use super::PrefapJoinExec;
use super::bounds::Publisher;
use crate::operators::execution::build::Build;
use crate::operators::execution::collect::Collected;
use crate::operators::execution::hand_over::{has_tiny_groups, read_for_hash_join};
use crate::operators::execution::partition::InMemory;
use crate::operators::execution::published::PartitionedWindow;
use crate::operators::execution::task::{KeptOrder, Task};
use crate::operators::spill::{Spilled, sorted};
use crate::operators::support::metrics::{JoinMetrics, Phase};
use crate::operators::support::outlet::{Outlet, finish};
use crate::operators::support::shared::SharedWork;
use crate::operators::support::source::{boxed, estimated_rows, ordered_plan_of, plan_of};
use crate::operators::support::stragglers::Stragglers;
use crate::output::side::{Side, Sides};

/// What the partitions of one execution share.
pub struct Execution {
    publisher: Arc<Publisher>,
    /// Unused in partitioned mode, where each partition has a left side of its own.
    left: OnceLock<SharedWork<Left>>,
}

enum Left {
    InMemory(InMemory),
    Spilled(Arc<Spilled>),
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
            let publisher = Publisher::new(self.bounds.clone(), left_parts)?;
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
            kept_order: self.kept_order,
            window_limit: self.window_limit,
            endless: self.input(Side::Right).boundedness().is_unbounded(),
        });
        let baseline = task.metrics.baseline.clone();
        let batch_size = task.batch_size().min(self.fetch.unwrap_or(usize::MAX));
        let stragglers = self.stragglers.claim(partition, partitions, || Ok(Stragglers::default()))?;
        let publisher = Arc::clone(&execution.publisher);
        let run =
            Run { node: Arc::new(self.clone()), task, partition, publisher, stragglers: Arc::downgrade(&stragglers) };
        let batches = Outlet::stream(self.schema(), batch_size, |outlet| run.produce(execution, outlet));
        Ok(finish(stragglers.attend(batches), self.fetch, baseline))
    }
}

#[derive(Clone)]
struct Run {
    node: Arc<PrefapJoinExec>,
    task: Arc<Task>,
    partition: usize,
    publisher: Arc<Publisher>,
    stragglers: Weak<Stragglers>,
}

impl Run {
    async fn produce(self, execution: Arc<Execution>, mut outlet: Outlet) -> Result<()> {
        if self.task.kept_order != KeptOrder::None {
            outlet.keep_order();
        }
        let prepare = || SharedWork::new(self.clone().prepare_left());
        let left = match self.node.stock.is_partitioned() {
            true => prepare().result().await?,
            false => execution.left.get_or_init(prepare).result().await?,
        };
        // The right side starts only now, so that its scans see the bounds.
        match left.as_ref() {
            Left::InMemory(left) => left.join(&self.task, self.open(Side::Right)?, &mut outlet).await?,
            Left::Spilled(left) if self.task.kept_order != KeptOrder::None => {
                sorted::join_in_order(left, &self.task, self.open(Side::Right)?, &mut outlet).await?;
            }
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
        let input = Stragglers::watch(Weak::clone(&self.stragglers), input);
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
        let report = || self.publisher.report(std::mem::replace(&mut *extremes.lock(), self.publisher.extremes()));

        let (mut collected, rest) = Collected::read(task, Side::Left, input, task.build_memory(task.sharing)).await?;
        let Some(rest) = rest else {
            report()?;
            if has_tiny_groups(task, &collected)? {
                return self.cede(collected.replay(task, None));
            }
            let build = Build::new(task, collected, Arc::clone(&task.condition), task.sharing).await?;
            return Ok(Left::InMemory(InMemory::new(task, build)));
        };
        // DataFusion's join needs less memory, so it may still succeed.
        if !task.context.runtime_env().disk_manager.tmp_files_enabled() {
            return self.cede(collected.replay(task, Some(rest)));
        }
        let left = match read_for_hash_join(task, &mut collected, rest).await? {
            Some(rest) => self.spill(collected.replay(task, Some(rest))).await?,
            None => self.cede(collected.replay(task, None))?,
        };
        report()?;
        Ok(left)
    }

    async fn spill(&self, left: SendableRecordBatchStream) -> Result<Left> {
        let (task, left) = match self.task.kept_order {
            KeptOrder::None => (Arc::clone(&self.task), left),
            _ => (sorted::numbered_task(&self.task), sorted::numbered(left)),
        };
        let expected_rows = estimated_rows(self.node.left()).map(|rows| rows / (task.partitions / task.sharing));
        Ok(Left::Spilled(Arc::new(Spilled::new(&task, left, expected_rows).await?)))
    }

    fn cede(&self, left: SendableRecordBatchStream) -> Result<Left> {
        self.task.metrics.stock_joins.add(1);
        let right = self.node.input(Side::Right);
        let right = match self.node.stock.is_partitioned() {
            // A hash join keeps its unmatched rows in order only if its input declares one.
            true => ordered_plan_of(self.open(Side::Right)?, right.output_ordering().cloned())?,
            false => Arc::clone(right),
        };
        let join = self.node.stock.runnable(Sides { left: plan_of(left)?, right })?;
        Ok(Left::Ceded(match &self.node.fusion {
            Some(fusion) => fusion.undo(join)?,
            None => join,
        }))
    }
}
