//! The plan node that joins two unbounded inputs within a band of event time.

use std::fmt::Formatter;
use std::sync::Arc;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{JoinType, Result, internal_datafusion_err, internal_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{
    Distribution, EquivalenceProperties, LexOrdering, OrderingRequirements, PhysicalExprRef,
};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, InputDistributionRequirements, Partitioning, PlanProperties,
    apply_expression_roots,
};

use super::event_time::EventTime;
use super::stream_reader::{StreamReader, WatermarkSource};
use super::symmetric_join::SymmetricJoin;
use crate::column_mapping::ColumnMapping;
use crate::condition::decomposed::Condition;
use crate::operators::batches::sender::{BatchSender, finish};
use crate::operators::details::Details;
use crate::operators::join::budget::Budget;
use crate::operators::join::context::JoinContext;
use crate::operators::join::definition::JoinDefinition;
use crate::operators::resources::metrics::JoinMetrics;
use crate::operators::streams::order_check::order_of;
use crate::operators::streams::progress::{ColumnWatermark, Progress, ProgressLookup, ProgressReport};
use crate::plan::Plan;
use crate::side::{Side, Sides};

/// What an [`IntervalJoinExec`] computes, apart from its inputs.
#[derive(Debug)]
pub struct IntervalJoin {
    pub event_times: Sides<EventTime>,
    pub condition: Arc<Condition>,
    pub join_type: JoinType,
    pub mapping: ColumnMapping,
    pub progress_lookup: ProgressLookup,
}

/// Emits a match as soon as both its rows have arrived, and keeps a row only until the other stream's watermark has
/// passed it. Its output has one partition and no order.
#[derive(Debug)]
pub struct IntervalJoinExec {
    inputs: Sides<Plan>,
    spec: Arc<IntervalJoin>,
    /// The watermarks of the two event-time columns in the output, for an interval join above this one.
    output_watermarks: Sides<Progress>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl IntervalJoinExec {
    pub fn new(inputs: Sides<Plan>, spec: Arc<IntervalJoin>) -> Self {
        let properties = PlanProperties::new(
            EquivalenceProperties::new(Arc::clone(&spec.mapping.schema)),
            Partitioning::UnknownPartitioning(1),
            EmissionType::Incremental,
            Boundedness::Unbounded { requires_infinite_memory: false },
        );
        let (output_watermarks, metrics) = Default::default();
        Self { inputs, spec, output_watermarks, properties: Arc::new(properties), metrics }
    }

    pub fn event_time_column(&self, side: Side) -> PhysicalExprRef {
        Arc::new(self.spec.event_times[side].column.clone())
    }

    /// Reports a watermark for each output column that is the event time of an input.
    pub fn progress_report(&self) -> ProgressReport {
        let watermarks = self.spec.mapping.columns.iter().enumerate().filter_map(|(column, source)| {
            let side = Side::of(source.side)?;
            let (event_time, progress) = (&self.spec.event_times[side], self.output_watermarks[side].clone());
            let watermark = ColumnWatermark { column, descending: event_time.descending, progress };
            (event_time.column.index() == source.index).then_some(watermark)
        });
        ProgressReport::Watermarks(watermarks.collect())
    }
}

impl DisplayAs for IntervalJoinExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut Formatter) -> std::fmt::Result {
        let mut details = Details::new(format);
        details.add_list("along", Side::BOTH.map(|side| details.expression(&self.event_time_column(side))).into());
        details.add_join(self.spec.join_type, &self.spec.condition);
        details.write(self.name(), f)
    }
}

impl ExecutionPlan for IntervalJoinExec {
    fn name(&self) -> &str {
        "PrefapIntervalJoinExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn input_distribution_requirements(&self) -> InputDistributionRequirements {
        InputDistributionRequirements::new(vec![Distribution::SinglePartition; 2])
    }

    fn required_input_ordering(&self) -> Vec<Option<OrderingRequirements>> {
        let order = |side| order_of(&self.inputs[side], self.event_time_column(side));
        Side::BOTH.map(|side| order(side).map(|order| LexOrdering::from([order]).into())).into()
    }

    fn children(&self) -> Vec<&Plan> {
        vec![&self.inputs.left, &self.inputs.right]
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&PhysicalExprRef) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        apply_expression_roots(self.spec.condition.expressions(), visit)
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Plan>) -> Result<Plan> {
        let Ok([left, right]) = <[_; 2]>::try_from(children) else { return internal_err!("a join has two inputs") };
        Ok(Arc::new(Self::new(Sides { left, right }, Arc::clone(&self.spec))))
    }

    fn execute(&self, _: usize, task: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let IntervalJoin { event_times, condition, join_type, mapping, progress_lookup } = self.spec.as_ref();
        let readers = Sides::try_from_fn(|side| -> Result<_> {
            let (input, column) = (&self.inputs[side], self.event_time_column(side));
            let lost = || internal_datafusion_err!("an interval join's input has lost its order of {column}");
            let (watermark_source, _) = WatermarkSource::of(input, &column, *progress_lookup).ok_or_else(lost)?;
            self.output_watermarks[side].set(None);
            Ok(StreamReader::new(event_times[side].clone(), watermark_source, input.execute(0, Arc::clone(&task))?))
        })?;
        let (inputs, metrics) = (Sides::from_fn(|side| self.inputs[side].schema()), JoinMetrics::new(&self.metrics, 0));
        let join = JoinDefinition::new(Arc::clone(condition), *join_type, inputs, mapping.clone());
        let context = Arc::new(JoinContext { join, budget: Budget::new(task, metrics) });
        let (batch_size, baseline) = (context.budget.batch_size(), context.metrics().baseline.clone());
        let join = SymmetricJoin {
            context,
            readers,
            state: Sides::default(),
            output_watermarks: self.output_watermarks.clone(),
        };
        Ok(finish(BatchSender::stream(self.schema(), batch_size, |sender| join.run(sender)), None, baseline))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }
}
