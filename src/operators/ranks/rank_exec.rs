//! The plan node that keeps the first rows of each group.

use std::fmt::Formatter;
use std::sync::Arc;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, internal_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{Distribution, EquivalenceProperties, PhysicalExprRef};
use datafusion::physical_plan::execution_plan::EmissionType;
use datafusion::physical_plan::metrics::{
    BaselineMetrics, ExecutionPlanMetricsSet, MetricBuilder, MetricsSet, SpillMetrics,
};
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, InputDistributionRequirements, Partitioning,
    PlanProperties, apply_expression_roots,
};

use super::first_rows::TopKPerGroup;
use super::rank_partition::RankPartition;
use crate::operators::batches::sender::{BatchSender, finish};
use crate::operators::details::Details;
use crate::operators::resources::memory::Memory;
use crate::plan::Plan;

/// The number of spill files that all partitions together aim to write at a time.
const MAX_OPEN_FILES: usize = 128;

/// Replaces a window function or an aggregate above a top-k join. Those would spend far longer on each group than the
/// join did.
#[derive(Debug)]
pub struct RankExec {
    input: Plan,
    spec: Arc<TopKPerGroup>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl RankExec {
    pub fn new(input: Plan, spec: Arc<TopKPerGroup>) -> Self {
        let properties = PlanProperties::new(
            EquivalenceProperties::new(Arc::clone(&spec.schema)),
            Partitioning::UnknownPartitioning(input.output_partitioning().partition_count()),
            EmissionType::Final,
            input.boundedness(),
        );
        Self { input, spec, properties: Arc::new(properties), metrics: ExecutionPlanMetricsSet::new() }
    }

    #[cfg(feature = "distributed")]
    pub fn spec(&self) -> &TopKPerGroup {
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
        let TopKPerGroup { groups, order, columns, .. } = self.spec.as_ref();
        apply_expression_roots(groups.iter().chain(order.iter().map(|key| &key.expr)).chain(columns), visit)
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Plan>) -> Result<Plan> {
        let Ok([input]) = <[_; 1]>::try_from(children) else { return internal_err!("{} has one input", self.name()) };
        Ok(Arc::new(Self::new(input, Arc::clone(&self.spec))))
    }

    fn execute(&self, partition: usize, task: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let input = self.input.execute(partition, Arc::clone(&task))?;
        let partitions = self.properties.partitioning.partition_count();
        let peak = MetricBuilder::new(&self.metrics).peak_memory_usage("peak_mem_used", partition);
        let memory = |share: f64| Memory::new("PrefapRank", task.memory_pool(), share / partitions as f64, peak);
        // Without a disk it cannot spill, and so may use the whole pool, like the node that it replaced.
        let has_disk = task.runtime_env().disk_manager.tmp_files_enabled();
        let (baseline, batch_size) =
            (BaselineMetrics::new(&self.metrics, partition), task.session_config().batch_size());
        let ranking = RankPartition {
            spec: Arc::clone(&self.spec),
            memory: if has_disk { memory(0.5) } else { memory(1.0).without_headroom() },
            fan_out: (MAX_OPEN_FILES / partitions).clamp(4, 32),
            baseline: baseline.clone(),
            spill_metrics: SpillMetrics::new(&self.metrics, partition),
            task,
        };
        let batches = BatchSender::stream(self.schema(), batch_size, |mut sender| async move {
            ranking.run(input, &mut sender).await
        });
        Ok(finish(batches, None, baseline))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }
}
