//! The plan node that joins two endless streams within a band.

use std::fmt::Formatter;
use std::sync::Arc;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{JoinType, Result, internal_datafusion_err, internal_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{
    Distribution, EquivalenceProperties, LexOrdering, OrderingRequirements, PhysicalExprRef, PhysicalSortExpr,
};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, InputDistributionRequirements, Partitioning,
    PlanProperties, apply_expression_roots,
};

use super::clock::Clock;
use super::intake::{Intake, Timing};
use super::steps::Steps;
use crate::column_mapping::ColumnMapping;
use crate::condition::decomposed::Condition;
use crate::operators::batches::sender::{BatchSender, finish};
use crate::operators::details::Details;
use crate::operators::join::budget::Budget;
use crate::operators::join::context::JoinContext;
use crate::operators::join::definition::JoinDefinition;
use crate::operators::resources::metrics::JoinMetrics;
use crate::operators::streams::floor_exec::FloorExec;
use crate::operators::streams::order_check::{OrderCheck, order_of};
use crate::operators::streams::origin::origin_of;
use crate::operators::streams::progress::{Floor, Progress};
use crate::operators::streams::rising::rising;
use crate::operators::streams::watermark_exec::WatermarkExec;
use crate::plan::Plan;
use crate::side::{Side, Sides};

#[derive(Debug)]
pub struct IntervalJoin {
    pub clocks: Sides<Clock>,
    pub condition: Arc<Condition>,
    pub join_type: JoinType,
    pub mapping: ColumnMapping,
}

/// Emits a match once both its rows are in, and holds a row only until the other stream has passed it.
#[derive(Debug)]
pub struct IntervalJoinExec {
    inputs: Sides<Plan>,
    spec: Arc<IntervalJoin>,
    /// Those of the clocks' columns, for an interval join above this one.
    floors: Sides<Progress>,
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
        let (floors, metrics) = Default::default();
        Self { inputs, spec, floors, properties: Arc::new(properties), metrics }
    }

    pub fn clock_column(&self, side: Side) -> PhysicalExprRef {
        Arc::new(self.spec.clocks[side].column.clone())
    }
}

/// How the floor of `column` of `plan` is known, if it is, and whether the stream descends in it.
pub fn timing_of(plan: &Plan, column: &PhysicalExprRef) -> Option<(Timing, bool)> {
    let ordered = |order: PhysicalSortExpr| {
        (
            Timing::Ordered(OrderCheck::new(PhysicalSortExpr::new(Arc::clone(column), order.options))),
            order.options.descending,
        )
    };
    let from_origin = || {
        let (origin, formula) = origin_of(plan, column)?;
        if let Some(watermark) = origin.downcast_ref::<WatermarkExec>() {
            return Some((Timing::Reported(watermark.floor_of(&formula)?), false));
        }
        let source = rising(&formula, &origin.schema()).filter(|own| own.slack.is_zero())?.column;
        if let Some(reporter) =
            origin.downcast_ref::<FloorExec>().filter(|own| own.order.expr.downcast_ref() == Some(&source))
        {
            return Some((Timing::Reported(reporter.floor_of(&formula)?), reporter.order.options.descending));
        }
        if let Some(join) = origin.downcast_ref::<IntervalJoinExec>() {
            let source = &join.spec.mapping.columns[source.index()];
            let clock = &join.spec.clocks[Side::of(source.side)?];
            let floor =
                Floor::new(&join.floors[clock.side], &formula).filter(|_| clock.column.index() == source.index)?;
            return Some((Timing::Reported(floor), clock.descending));
        }
        // Several partitions can be merged only by an order that DataFusion knows of.
        order_of(origin, Arc::new(source)).filter(|_| origin.output_partitioning().partition_count() == 1).map(ordered)
    };
    from_origin().or_else(|| order_of(plan, Arc::clone(column)).map(ordered))
}

impl DisplayAs for IntervalJoinExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut Formatter) -> std::fmt::Result {
        let mut details = Details::new(format);
        details.add_list("along", Side::BOTH.map(|side| details.expression(&self.clock_column(side))).into());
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
        let order = |side| order_of(&self.inputs[side], self.clock_column(side));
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
        let IntervalJoin { clocks, condition, join_type, mapping } = self.spec.as_ref();
        let intakes = Sides::try_from_fn(|side| -> Result<_> {
            let (input, column) = (&self.inputs[side], self.clock_column(side));
            let lost = || internal_datafusion_err!("an interval join's input has lost its order of {column}");
            let (timing, _) = timing_of(input, &column).ok_or_else(lost)?;
            self.floors[side].set(None);
            Ok(Intake::new(clocks[side].clone(), timing, input.execute(0, Arc::clone(&task))?))
        })?;
        let (inputs, metrics) = (Sides::from_fn(|side| self.inputs[side].schema()), JoinMetrics::new(&self.metrics, 0));
        let join = JoinDefinition::new(Arc::clone(condition), *join_type, inputs, mapping.clone());
        let context = Arc::new(JoinContext { join, budget: Budget::new(task, metrics) });
        let (batch_size, baseline) = (context.budget.batch_size(), context.metrics().baseline.clone());
        let steps = Steps { context, intakes, held: Sides::default(), floors: self.floors.clone() };
        Ok(finish(BatchSender::stream(self.schema(), batch_size, |sender| steps.run(sender)), None, baseline))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }
}
