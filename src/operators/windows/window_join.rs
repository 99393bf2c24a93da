//! The plan node that joins two endless streams, window by window.

use std::fmt::Formatter;
use std::sync::Arc;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{JoinType, NullEquality, Result, internal_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::{
    Distribution, EquivalenceProperties, LexOrdering, OrderingRequirements, PhysicalExprRef, PhysicalSortExpr,
};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::joins::utils::JoinFilter;
use datafusion::physical_plan::joins::{HashJoinExecBuilder, NestedLoopJoinExec, PartitionMode, SymmetricHashJoinExec};
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, InputDistributionRequirements, Partitioning, PlanProperties,
    apply_expression_roots,
};

use super::closer::{Report, WindowCloser, WindowInput};
use super::count::CountWindowExec;
use super::key::WindowKey;
use super::per_window::PerWindow;
use super::pipeline::join_windows;
use crate::column_mapping::ColumnMapping;
use crate::condition::decomposed::Condition;
use crate::expressions::map_columns;
use crate::operators::details::Details;
use crate::operators::join::budget::Budget;
use crate::operators::join::context::JoinContext;
use crate::operators::join::definition::JoinDefinition;
use crate::operators::resources::metrics::JoinMetrics;
use crate::operators::streams::floor_exec::FloorExec;
use crate::operators::streams::origin::origin_of;
use crate::operators::streams::progress::Progress;
use crate::operators::streams::watermark_exec::WatermarkExec;
use crate::plan::Plan;
use crate::side::{Side, Sides};

/// Joins the rows of two streams that have the same window key. Each stream is in the
/// order of its key, so a window can be joined, and freed, when both have moved past it.
#[derive(Debug)]
pub struct WindowJoinExec {
    inputs: Sides<Plan>,
    spec: Arc<WindowJoin>,
    /// What runs on each window in place of the join alone.
    totals: Option<Arc<PerWindow>>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
    progress: Progress,
}

#[derive(Debug)]
pub struct WindowJoin {
    window_keys: Sides<WindowKey>,
    filter: Option<JoinFilter>,
    /// All but the equality of the window keys.
    condition: Arc<Condition>,
    join_type: JoinType,
    mapping: ColumnMapping,
    /// The window keys that the pairs are ordered by, over their schema.
    output_keys: Vec<PhysicalSortExpr>,
}

impl WindowJoin {
    /// `join` is the one that it replaces.
    pub fn new(join: &SymmetricHashJoinExec, window_keys: Sides<WindowKey>, condition: Condition) -> Result<Self> {
        let join_type = *join.join_type();
        let mapping = ColumnMapping::of_join(&join.left().schema(), &join.right().schema(), join_type);
        let mut output_keys = Vec::new();
        for side in Side::BOTH.into_iter().filter(|side| !side.is_optional_in(join_type)) {
            let first = mapping.columns.iter().position(|column| Side::of(column.side) == Some(side)).unwrap_or(0);
            let WindowKey { order, formula } = &window_keys[side];
            for key in [&order.expr, formula] {
                let key = map_columns(key, |column| Arc::new(Column::new(column.name(), first + column.index())))?;
                output_keys.push(PhysicalSortExpr::new(key, order.options));
            }
        }
        Ok(Self {
            window_keys,
            filter: join.filter().cloned(),
            condition: Arc::new(condition),
            join_type,
            mapping,
            output_keys,
        })
    }
}

impl WindowJoinExec {
    pub fn new(inputs: Sides<Plan>, spec: Arc<WindowJoin>, totals: Option<Arc<PerWindow>>) -> Self {
        let (schema, keys) = match &totals {
            Some(totals) => (totals.plan.schema(), &totals.keys),
            None => (Arc::clone(&spec.mapping.schema), &spec.output_keys),
        };
        let properties = PlanProperties::new(
            EquivalenceProperties::new_with_orderings(schema, keys.iter().map(|key| [key.clone()])),
            Partitioning::UnknownPartitioning(1),
            EmissionType::Incremental,
            Boundedness::Unbounded { requires_infinite_memory: false },
        );
        let (metrics, progress) = Default::default();
        Self { inputs, spec, totals, properties: Arc::new(properties), metrics, progress }
    }

    pub fn with_totals(&self, totals: Arc<PerWindow>) -> Self {
        Self::new(self.inputs.clone(), Arc::clone(&self.spec), Some(totals))
    }

    pub fn window_key(&self, side: Side) -> PhysicalExprRef {
        Arc::clone(&self.spec.window_keys[side].order.expr)
    }

    pub fn has_totals(&self) -> bool {
        self.totals.is_some()
    }

    /// The window keys that the output is ordered by.
    pub fn output_keys(&self) -> &[PhysicalSortExpr] {
        self.totals.as_ref().map_or(&self.spec.output_keys, |totals| &totals.keys)
    }

    /// DataFusion's join of bounded inputs that have one window's rows.
    pub fn of_one_window(&self, Sides { left, right }: Sides<Plan>) -> Result<Plan> {
        let WindowJoin { filter, condition, join_type, .. } = self.spec.as_ref();
        if !condition.has_equalities() {
            return Ok(Arc::new(NestedLoopJoinExec::try_new(left, right, filter.clone(), join_type, None)?));
        }
        let on = condition.equalities.left.iter().cloned().zip(condition.equalities.right.iter().cloned()).collect();
        let nulls = if condition.nulls_match { NullEquality::NullEqualsNull } else { NullEquality::NullEqualsNothing };
        let builder = HashJoinExecBuilder::new(left, right, on, *join_type).with_filter(filter.clone());
        builder.with_null_equality(nulls).with_partition_mode(PartitionMode::CollectLeft).build_exec()
    }
}

impl DisplayAs for WindowJoinExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut Formatter) -> std::fmt::Result {
        let mut details = Details::new(format);
        let [left, right] = Side::BOTH.map(|side| details.expression(&self.spec.window_keys[side].formula));
        details.add("strategy", "tuned");
        details.add_list("window", vec![format!("{left} = {right}")]);
        details.add_join(self.spec.join_type, &self.spec.condition);
        self.totals.iter().for_each(|totals| details.add_nodes("each", &totals.plan));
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
            .map(|side| {
                Some(OrderingRequirements::from(LexOrdering::from([self.spec.window_keys[side].order.clone()])))
            })
            .to_vec()
    }

    fn children(&self) -> Vec<&Arc<dyn ExecutionPlan>> {
        vec![&self.inputs.left, &self.inputs.right]
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&PhysicalExprRef) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        let keys = Side::BOTH.map(|side| &self.spec.window_keys[side].order.expr);
        apply_expression_roots(self.spec.condition.expressions().chain(keys), visit)
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Arc<dyn ExecutionPlan>>) -> Result<Arc<dyn ExecutionPlan>> {
        let Ok([left, right]) = <[_; 2]>::try_from(children) else { return internal_err!("a join has two inputs") };
        Ok(Arc::new(Self::new(Sides { left, right }, Arc::clone(&self.spec), self.totals.clone())))
    }

    fn execute(&self, _: usize, task: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let inputs = Sides::try_from_fn(|side| {
            let (plan, key) = (&self.inputs[side], &self.spec.window_keys[side]);
            WindowInput::new(plan, key, report_of(plan, &key.order.expr), &task)
        })?;
        let closer =
            WindowCloser::new(inputs, self.spec.window_keys.left.order.options, self.spec.condition.nulls_match);
        let WindowJoin { condition, join_type, mapping, .. } = self.spec.as_ref();
        let (inputs, metrics) = (Sides::from_fn(|side| self.inputs[side].schema()), JoinMetrics::new(&self.metrics, 0));
        let context = JoinContext {
            join: JoinDefinition::new(Arc::clone(condition), *join_type, inputs, mapping.clone()),
            budget: Budget {
                partitions: task.session_config().target_partitions().max(1),
                ..Budget::new(task, metrics)
            },
        };
        Ok(join_windows(closer, context, self.totals.clone(), self.progress.clone()))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }
}

/// What the node that the window `key` of `plan` comes from reports, if anything.
fn report_of(plan: &Plan, key: &PhysicalExprRef) -> Option<Report> {
    let (origin, key) = origin_of(plan, key)?;
    if let Some(counter) = origin.downcast_ref::<CountWindowExec>() {
        let is_window_id = key.downcast_ref::<Column>()?.index() + 1 == origin.schema().fields().len();
        is_window_id.then(|| Report::Complete(counter.progress.clone()))
    } else if let Some(join) = origin.downcast_ref::<WindowJoinExec>() {
        join.output_keys().iter().any(|own| own.expr.eq(&key)).then(|| Report::Complete(join.progress.clone()))
    } else if let Some(reporter) = origin.downcast_ref::<FloorExec>() {
        reporter.floor_of(&key).map(Report::Floor)
    } else {
        origin.downcast_ref::<WatermarkExec>()?.floor_of(&key).map(Report::Floor)
    }
}
