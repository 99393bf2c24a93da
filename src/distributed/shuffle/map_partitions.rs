//! A generic plan node that transforms each partition of its input independently, like Spark's `mapPartitions`.
//!
//! It holds the `ExecutionPlan` boilerplate for `Sampler`, `Route` and `Deduplicate`.

use std::fmt::{Debug, Formatter};
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, internal_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExprRef};
use datafusion::physical_plan::metrics::{BaselineMetrics, ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, Partitioning, PlanProperties,
};
use datafusion_distributed::DistributedTaskContext;
use futures::stream::BoxStream;

use crate::operators::batches::sender::finish;
use crate::operators::batches::source::boxed;
use crate::operators::details::Details;
use crate::plan::Plan;

pub type Batches = BoxStream<'static, Result<RecordBatch>>;

/// What a `MapPartitionsExec` does to each partition.
pub trait PartitionMapper: Debug + Clone + Send + Sync + 'static {
    /// The node's name in `EXPLAIN`.
    const NAME: &'static str;

    /// The output fields, given those of the input.
    fn fields(&self, input: Vec<Field>) -> Vec<Field>;
    /// Adds to the node's line in `EXPLAIN`.
    fn describe(&self, _: &mut Details) {}
    /// Transforms one partition.
    fn run(&self, input: SendableRecordBatchStream, context: PartitionContext) -> Result<Batches>;
}

/// What a mapper knows about the partition that it runs on.
pub struct PartitionContext {
    pub output: SchemaRef,
    pub task_ctx: Arc<TaskContext>,
    /// A number that is unique among all partitions of all tasks of the stage.
    pub number: u64,
}

/// Runs a `PartitionMapper`. The output has the input's partition count, and no known order or partitioning.
#[derive(Debug)]
pub struct MapPartitionsExec<M> {
    mapper: M,
    input: Plan,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl<M: PartitionMapper> MapPartitionsExec<M> {
    pub fn plan(mapper: M, input: Plan) -> Result<Plan> {
        let given = input.schema();
        let fields = mapper.fields(given.fields().iter().map(|field| field.as_ref().clone()).collect());
        let properties = PlanProperties::new(
            EquivalenceProperties::new(Arc::new(Schema::new_with_metadata(fields, given.metadata().clone()))),
            Partitioning::UnknownPartitioning(input.output_partitioning().partition_count()),
            input.pipeline_behavior(),
            input.boundedness(),
        );
        Ok(Arc::new(Self { mapper, input, properties: Arc::new(properties), metrics: ExecutionPlanMetricsSet::new() }))
    }

    /// The mapper of `plan`, if that is a node of this type.
    pub fn mapper_of(plan: &Plan) -> Option<&M> {
        plan.downcast_ref::<Self>().map(|node| &node.mapper)
    }
}

impl<M: PartitionMapper> DisplayAs for MapPartitionsExec<M> {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut Formatter) -> std::fmt::Result {
        let mut details = Details::new(format);
        self.mapper.describe(&mut details);
        details.write(M::NAME, f)
    }
}

impl<M: PartitionMapper> ExecutionPlan for MapPartitionsExec<M> {
    fn name(&self) -> &str {
        M::NAME
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Plan> {
        vec![&self.input]
    }

    fn apply_expressions(
        &self,
        _: &mut dyn FnMut(&PhysicalExprRef) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        Ok(TreeNodeRecursion::Continue)
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Plan>) -> Result<Plan> {
        let Ok([input]) = <[_; 1]>::try_from(children) else { return internal_err!("{} has one input", M::NAME) };
        Self::plan(self.mapper.clone(), input)
    }

    fn execute(&self, partition: usize, task_ctx: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let earlier_partitions =
            DistributedTaskContext::from_ctx(&task_ctx).task_index * self.properties.partitioning.partition_count();
        let input = self.input.execute(partition, Arc::clone(&task_ctx))?;
        let batches = self.mapper.run(
            input,
            PartitionContext { output: self.schema(), task_ctx, number: (earlier_partitions + partition) as u64 },
        )?;
        Ok(finish(boxed(self.schema(), batches), None, BaselineMetrics::new(&self.metrics, partition)))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }
}
