//! A plan node that changes each partition of its input by itself.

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

pub trait Step: Debug + Clone + Send + Sync + 'static {
    const NAME: &'static str;

    fn fields(&self, input: Vec<Field>) -> Vec<Field>;
    fn describe(&self, _: &mut Details) {}
    fn run(&self, input: SendableRecordBatchStream, site: Site) -> Result<Batches>;
}

/// Where a step runs.
pub struct Site {
    pub output: SchemaRef,
    pub task: Arc<TaskContext>,
    /// Differs for each partition of each task of the stage.
    pub number: u64,
}

#[derive(Debug)]
pub struct StepExec<S> {
    step: S,
    input: Plan,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl<S: Step> StepExec<S> {
    pub fn plan(step: S, input: Plan) -> Result<Plan> {
        let given = input.schema();
        let fields = step.fields(given.fields().iter().map(|field| field.as_ref().clone()).collect());
        let properties = PlanProperties::new(
            EquivalenceProperties::new(Arc::new(Schema::new_with_metadata(fields, given.metadata().clone()))),
            Partitioning::UnknownPartitioning(input.output_partitioning().partition_count()),
            input.pipeline_behavior(),
            input.boundedness(),
        );
        Ok(Arc::new(Self { step, input, properties: Arc::new(properties), metrics: ExecutionPlanMetricsSet::new() }))
    }

    pub fn step_of(plan: &Plan) -> Option<&S> {
        plan.downcast_ref::<Self>().map(|node| &node.step)
    }
}

impl<S: Step> DisplayAs for StepExec<S> {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut Formatter) -> std::fmt::Result {
        let mut details = Details::new(format);
        self.step.describe(&mut details);
        details.write(S::NAME, f)
    }
}

impl<S: Step> ExecutionPlan for StepExec<S> {
    fn name(&self) -> &str {
        S::NAME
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
        let Ok([input]) = <[_; 1]>::try_from(children) else { return internal_err!("{} has one input", S::NAME) };
        Self::plan(self.step.clone(), input)
    }

    fn execute(&self, partition: usize, task: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let earlier =
            DistributedTaskContext::from_ctx(&task).task_index * self.properties.partitioning.partition_count();
        let input = self.input.execute(partition, Arc::clone(&task))?;
        let batches =
            self.step.run(input, Site { output: self.schema(), task, number: (earlier + partition) as u64 })?;
        Ok(finish(boxed(self.schema(), batches), None, BaselineMetrics::new(&self.metrics, partition)))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }
}
