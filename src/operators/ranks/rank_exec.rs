//! The plan node that keeps the first rows of each group.

use std::fmt::Formatter;
use std::sync::Arc;

use arrow::array::RecordBatch;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::utils::memory::RecordBatchMemoryCounter;
use datafusion::common::{Result, internal_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{Distribution, EquivalenceProperties, LexOrdering, PhysicalExprRef, PhysicalSortExpr};
use datafusion::physical_plan::execution_plan::EmissionType;
use datafusion::physical_plan::metrics::{BaselineMetrics, ExecutionPlanMetricsSet, MetricBuilder, MetricsSet};
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, InputDistributionRequirements, Partitioning,
    PlanProperties, apply_expression_roots,
};
use futures::TryStreamExt;

use super::first_rows::{FirstRows, Ranker};
use crate::operators::batches::outlet::{Outlet, finish};
use crate::operators::batches::source::{plan_of, replay};
use crate::operators::details::Details;
use crate::operators::resources::memory::Memory;
use crate::operators::resources::offload::offload;
use crate::plan::Plan;

/// A partition's rows are numbered in 32 bits.
const MAX_HELD_ROWS: usize = 1 << 31;

/// Stands in for a window or an aggregate, which would spend far longer on each group than the join did.
#[derive(Debug)]
pub struct RankExec {
    input: Plan,
    spec: Arc<FirstRows>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl RankExec {
    pub fn new(input: Plan, spec: Arc<FirstRows>) -> Self {
        let properties = PlanProperties::new(
            EquivalenceProperties::new(Arc::clone(&spec.schema)),
            Partitioning::UnknownPartitioning(input.output_partitioning().partition_count()),
            EmissionType::Final,
            input.boundedness(),
        );
        Self { input, spec, properties: Arc::new(properties), metrics: ExecutionPlanMetricsSet::new() }
    }

    #[cfg(feature = "distributed")]
    pub fn spec(&self) -> &FirstRows {
        &self.spec
    }
}

impl DisplayAs for RankExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut Formatter) -> std::fmt::Result {
        let mut details = Details::new(format);
        details.add_first("first", self.spec.count, self.spec.ties_share_ranks, &self.spec.order);
        details.add_list("of_each", self.spec.groups.iter().map(|group| details.expression(group)).collect());
        details.write(self.name(), f)
    }
}

impl ExecutionPlan for RankExec {
    fn name(&self) -> &str {
        "PrefapRankExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn input_distribution_requirements(&self) -> InputDistributionRequirements {
        InputDistributionRequirements::new(vec![Distribution::KeyPartitioned(self.spec.groups.clone())])
    }

    fn children(&self) -> Vec<&Plan> {
        vec![&self.input]
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&PhysicalExprRef) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        let FirstRows { groups, order, columns, .. } = self.spec.as_ref();
        apply_expression_roots(groups.iter().chain(order.iter().map(|key| &key.expr)).chain(columns), visit)
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Plan>) -> Result<Plan> {
        let Ok([input]) = <[_; 1]>::try_from(children) else { return internal_err!("{} has one input", self.name()) };
        Ok(Arc::new(Self::new(input, Arc::clone(&self.spec))))
    }

    fn execute(&self, partition: usize, task: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let (input, spec) = (self.input.execute(partition, Arc::clone(&task))?, Arc::clone(&self.spec));
        let share = 0.5 / self.properties.partitioning.partition_count() as f64;
        let peak = MetricBuilder::new(&self.metrics).peak_memory_usage("peak_mem_used", partition);
        let memory = Memory::new("PrefapRank", task.memory_pool(), share, peak);
        let baseline = BaselineMetrics::new(&self.metrics, partition);
        let metrics = baseline.clone();
        let batches = Outlet::stream(self.schema(), task.session_config().batch_size(), |mut outlet| async move {
            match hold(input, &memory).await? {
                Ok(batches) => rank_in_memory(spec, batches, metrics, &mut outlet).await?,
                Err(input) => {
                    let task = with_sort_reserve(&task, memory.ceiling() / 4);
                    drop(memory);
                    rank_by_sorting(&spec, input, task, &mut outlet).await?;
                }
            }
            outlet.flush().await
        });
        Ok(finish(batches, None, baseline))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }
}

/// All batches, or if they do not fit, the same input again.
async fn hold(
    mut input: SendableRecordBatchStream,
    memory: &Memory,
) -> Result<Result<Vec<RecordBatch>, SendableRecordBatchStream>> {
    let (mut batches, mut rows, mut counter) = (Vec::new(), 0, RecordBatchMemoryCounter::new());
    while let Some(batch) = input.try_next().await? {
        // The sort keys may be another copy of a batch.
        let fits = memory.try_grow(2 * counter.count_batch(&batch) + batch.num_rows() * FirstRows::BYTES_PER_ROW);
        rows += batch.num_rows();
        batches.push(batch);
        if !fits || rows >= MAX_HELD_ROWS {
            return Ok(Err(replay(&input.schema(), batches, Some(input))));
        }
    }
    Ok(Ok(batches))
}

async fn rank_in_memory(
    spec: Arc<FirstRows>,
    batches: Vec<RecordBatch>,
    metrics: BaselineMetrics,
    outlet: &mut Outlet,
) -> Result<()> {
    let (rows, own) = (batches.iter().map(RecordBatch::num_rows).sum(), Arc::clone(&spec));
    let work = offload(rows, 1, move |threads| {
        let _timer = metrics.elapsed_compute().timer();
        Ok((own.ranks(&batches, threads)?, batches))
    });
    let (ranks, batches) = work.await?;
    for (batch, ranks) in batches.into_iter().zip(ranks) {
        outlet.send(spec.output(&batch, &ranks)?).await?;
        outlet.yield_if_due().await;
    }
    Ok(())
}

/// A sort sets memory aside before its first row, by default more than the aggregate that this node replaced needs in all.
fn with_sort_reserve(task: &TaskContext, most_bytes: usize) -> Arc<TaskContext> {
    let mut config = task.session_config().clone();
    let reserve = &mut config.options_mut().execution.sort_spill_reservation_bytes;
    *reserve = most_bytes.min(*reserve);
    Arc::new(TaskContext::default().with_session_config(config).with_runtime(task.runtime_env()))
}

/// DataFusion's sort can spill.
async fn rank_by_sorting(
    spec: &FirstRows,
    input: SendableRecordBatchStream,
    task: Arc<TaskContext>,
    outlet: &mut Outlet,
) -> Result<()> {
    let keys = spec.groups.iter().cloned().map(PhysicalSortExpr::new_default).chain(spec.order.iter().cloned());
    let Some(ordering) = LexOrdering::new(keys) else { return internal_err!("ranks need groups") };
    let mut ranker = Ranker::new(spec, &input.schema())?;
    let mut sorted = SortExec::new(ordering, plan_of(input)?).execute(0, task)?;
    while let Some(batch) = sorted.try_next().await? {
        outlet.send(spec.output(&batch, &ranker.ranks(&batch)?)?).await?;
        outlet.yield_if_due().await;
    }
    Ok(())
}
