//! The plan node that joins two endless streams, window by window.

use std::fmt::Formatter;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{JoinType, Result, internal_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{
    Distribution, EquivalenceProperties, LexOrdering, OrderingRequirements, PhysicalExprRef, PhysicalSortExpr,
};
use datafusion::physical_plan::coop::CooperativeExec;
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::joins::utils::build_join_schema;
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, InputDistributionRequirements, Partitioning, PlanProperties,
    apply_expression_roots,
};

use super::closer::{WindowCloser, WindowInput};
use super::count::CountWindowExec;
use super::key::WindowKey;
use super::pipeline::join_windows;
use super::progress::Progress;
use crate::condition::parts::Condition;
use crate::expressions::{map_columns, through_filter, through_projection};
use crate::operators::details::Details;
use crate::operators::join::context::JoinContext;
use crate::operators::join::plan::kept_order::KeptOrder;
use crate::operators::resources::metrics::JoinMetrics;
use crate::shape::Shape;
use crate::side::{Side, Sides};

/// Joins the rows of two streams that have the same window key. Each stream is in the
/// order of its key, so a window can be joined, and freed, when both have moved past it.
#[derive(Debug)]
pub struct WindowJoinExec {
    inputs: Sides<Arc<dyn ExecutionPlan>>,
    window_keys: Sides<WindowKey>,
    /// All but the equality of the window keys.
    condition: Arc<Condition>,
    join_type: JoinType,
    shape: Shape,
    /// The window keys that the output is ordered by, over its own schema.
    output_keys: Vec<PhysicalSortExpr>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
    progress: Progress,
}

impl WindowJoinExec {
    pub fn new(
        inputs: Sides<Arc<dyn ExecutionPlan>>,
        window_keys: Sides<WindowKey>,
        condition: Arc<Condition>,
        join_type: JoinType,
    ) -> Result<Self> {
        let (schema, columns) = build_join_schema(&inputs.left.schema(), &inputs.right.schema(), &join_type);
        let shape = Shape { schema: Arc::new(schema), columns };
        let mut output_keys = Vec::new();
        for side in Side::BOTH.into_iter().filter(|side| !side.is_optional_in(join_type)) {
            let first = shape.columns.iter().position(|column| Side::of(column.side) == Some(side)).unwrap_or(0);
            let WindowKey { order, formula } = &window_keys[side];
            for key in [&order.expr, formula] {
                let key = map_columns(key, |column| Arc::new(Column::new(column.name(), first + column.index())))?;
                output_keys.push(PhysicalSortExpr::new(key, order.options));
            }
        }
        let orderings = output_keys.iter().map(|key| [key.clone()]);
        let properties = PlanProperties::new(
            EquivalenceProperties::new_with_orderings(SchemaRef::clone(&shape.schema), orderings),
            Partitioning::UnknownPartitioning(1),
            EmissionType::Incremental,
            Boundedness::Unbounded { requires_infinite_memory: false },
        );
        let (metrics, progress) = Default::default();
        Ok(Self {
            inputs,
            window_keys,
            condition,
            join_type,
            shape,
            output_keys,
            properties: Arc::new(properties),
            metrics,
            progress,
        })
    }
}

impl DisplayAs for WindowJoinExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut Formatter) -> std::fmt::Result {
        let mut details = Details::new(format);
        let [left, right] = Side::BOTH.map(|side| details.expression(&self.window_keys[side].formula));
        details.add("strategy", "tuned");
        details.add_list("window", vec![format!("{left} = {right}")]);
        details.add_join(self.join_type, &self.condition);
        details.write(self.name(), f)
    }
}

impl ExecutionPlan for WindowJoinExec {
    fn name(&self) -> &str {
        "PrefapWindowJoinExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn input_distribution_requirements(&self) -> InputDistributionRequirements {
        InputDistributionRequirements::new(vec![Distribution::SinglePartition; 2])
    }

    fn required_input_ordering(&self) -> Vec<Option<OrderingRequirements>> {
        Side::BOTH
            .map(|side| Some(OrderingRequirements::from(LexOrdering::from([self.window_keys[side].order.clone()]))))
            .to_vec()
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.inputs.left, &self.inputs.right]
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&PhysicalExprRef) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        let keys = Side::BOTH
            .into_iter()
            .flat_map(|side| self.condition.equalities[side].iter().chain([&self.window_keys[side].order.expr]));
        apply_expression_roots(keys.chain(self.condition.conjuncts.iter().map(|conjunct| &conjunct.expression)), visit)
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Arc<dyn ExecutionPlan>>) -> Result<Arc<dyn ExecutionPlan>> {
        let Ok([left, right]) = <[_; 2]>::try_from(children) else { return internal_err!("a join has two inputs") };
        Ok(Arc::new(Self::new(
            Sides { left, right },
            self.window_keys.clone(),
            Arc::clone(&self.condition),
            self.join_type,
        )?))
    }

    fn execute(&self, _: usize, task: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let inputs = Sides::try_from_fn(|side| {
            let (plan, key) = (&self.inputs[side], &self.window_keys[side]);
            WindowInput::new(plan, key, progress_of(plan, &key.order.expr), &task)
        })?;
        let closer = WindowCloser::new(inputs, self.window_keys.left.order.options, self.condition.nulls_match);
        let context = JoinContext {
            condition: Arc::clone(&self.condition),
            join_type: self.join_type,
            inputs: Sides::from_fn(|side| self.inputs[side].schema()),
            output: self.shape.clone(),
            aggregate: None,
            best: None,
            metrics: JoinMetrics::new(&self.metrics, 0),
            partitions: task.session_config().target_partitions().max(1),
            task,
            sharing: 1,
            busy: 1,
            kept_order: KeptOrder::None,
            load_limit: usize::MAX,
            endless: false,
        };
        Ok(join_windows(closer, context, self.progress.clone()))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }
}

/// The progress of the node that the window `key` of `plan` comes from, if it reports any.
fn progress_of(plan: &Arc<dyn ExecutionPlan>, key: &PhysicalExprRef) -> Option<Progress> {
    if let Some(counter) = plan.downcast_ref::<CountWindowExec>() {
        let is_window_id = key.downcast_ref::<Column>()?.index() + 1 == plan.schema().fields().len();
        is_window_id.then(|| counter.progress.clone())
    } else if let Some(join) = plan.downcast_ref::<WindowJoinExec>() {
        join.output_keys.iter().any(|own| &own.expr == key).then(|| join.progress.clone())
    } else if let Some(projection) = plan.downcast_ref::<ProjectionExec>() {
        progress_of(projection.input(), &through_projection(key, projection).ok()?)
    } else if let Some(filter) = plan.downcast_ref::<FilterExec>().filter(|filter| filter.batch_size() == 1) {
        progress_of(filter.input(), &through_filter(key, filter).ok()?)
    } else {
        progress_of(plan.downcast_ref::<CooperativeExec>()?.input(), key)
    }
}
