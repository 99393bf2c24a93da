//! The plan node that joins two unbounded inputs in tumbling windows.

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

use super::closer::{WindowCloser, WindowInput};
use super::key::WindowKey;
use super::per_window::PerWindowAggregate;
use super::pipeline::join_windows;
use crate::column_mapping::ColumnMapping;
use crate::condition::decomposed::Condition;
use crate::expressions::map_columns;
use crate::operators::details::Details;
use crate::operators::join::budget::Budget;
use crate::operators::join::context::JoinContext;
use crate::operators::join::definition::JoinDefinition;
use crate::operators::resources::metrics::JoinMetrics;
use crate::operators::streams::progress::{Progress, ProgressLookup, ProgressReport};
use crate::plan::Plan;
use crate::side::{Side, Sides};

/// Joins the rows of two streams that have the same window key. Each stream is in the
/// order of its key, so a window can be joined, and freed, when both have moved past it.
#[derive(Debug)]
pub struct WindowJoinExec {
    inputs: Sides<Plan>,
    spec: Arc<WindowJoin>,
    /// If set, this plan runs on each window in place of the bare join.
    aggregate: Option<Arc<PerWindowAggregate>>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
    /// The last window whose rows have all been emitted, for a window join above this one.
    progress: Progress,
}

/// What a [`WindowJoinExec`] computes, apart from its inputs.
#[derive(Debug)]
pub struct WindowJoin {
    window_keys: Sides<WindowKey>,
    /// The filter of the replaced join, kept for [`WindowJoinExec::of_one_window`].
    filter: Option<JoinFilter>,
    /// The join condition, without the equality of the window keys.
    condition: Arc<Condition>,
    join_type: JoinType,
    mapping: ColumnMapping,
    /// The window keys by which the join's rows are ordered, over their schema. A side that may be padded with NULLs,
    /// or is not in the output, contributes none.
    output_keys: Vec<PhysicalSortExpr>,
    progress_lookup: ProgressLookup,
}

impl WindowJoin {
    /// `join` is the DataFusion join that this one replaces.
    pub fn new(
        join: &SymmetricHashJoinExec,
        window_keys: Sides<WindowKey>,
        condition: Condition,
        progress_lookup: ProgressLookup,
    ) -> Result<Self> {
        let join_type = *join.join_type();
        let mapping = ColumnMapping::of_join(&join.left().schema(), &join.right().schema(), join_type);
        let mut output_keys = Vec::new();
        for side in Side::BOTH.into_iter().filter(|side| !side.is_optional_in(join_type)) {
            let first_column =
                mapping.columns.iter().position(|column| Side::of(column.side) == Some(side)).unwrap_or(0);
            let WindowKey { order, formula, .. } = &window_keys[side];
            for key in [&order.expr, formula] {
                let key =
                    map_columns(key, |column| Arc::new(Column::new(column.name(), first_column + column.index())))?;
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
            progress_lookup,
        })
    }
}

impl WindowJoinExec {
    pub fn new(inputs: Sides<Plan>, spec: Arc<WindowJoin>, aggregate: Option<Arc<PerWindowAggregate>>) -> Self {
        let (schema, keys) = match &aggregate {
            Some(aggregate) => (aggregate.plan.schema(), &aggregate.keys),
            None => (Arc::clone(&spec.mapping.schema), &spec.output_keys),
        };
        let properties = PlanProperties::new(
            EquivalenceProperties::new_with_orderings(schema, keys.iter().map(|key| [key.clone()])),
            Partitioning::UnknownPartitioning(1),
            EmissionType::Incremental,
            Boundedness::Unbounded { requires_infinite_memory: false },
        );
        let (metrics, progress) = Default::default();
        Self { inputs, spec, aggregate, properties: Arc::new(properties), metrics, progress }
    }

    pub fn with_aggregate(&self, aggregate: Arc<PerWindowAggregate>) -> Self {
        Self::new(self.inputs.clone(), Arc::clone(&self.spec), Some(aggregate))
    }

    pub fn window_key(&self, side: Side) -> PhysicalExprRef {
        Arc::clone(&self.spec.window_keys[side].order.expr)
    }

    pub fn has_aggregate(&self) -> bool {
        self.aggregate.is_some()
    }

    /// The window keys that the output is ordered by.
    pub fn output_keys(&self) -> &[PhysicalSortExpr] {
        self.aggregate.as_ref().map_or(&self.spec.output_keys, |aggregate| &aggregate.keys)
    }

    pub fn progress_report(&self) -> ProgressReport {
        let keys = self.output_keys().iter().map(|key| Arc::clone(&key.expr)).collect();
        ProgressReport::CompletedWindow { keys, progress: self.progress.clone() }
    }

    /// DataFusion's own join for two bounded inputs that hold the rows of one window.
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
        self.aggregate.iter().for_each(|aggregate| details.add_nodes("each", &aggregate.plan));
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
        let required = |key: &WindowKey| LexOrdering::from([key.source.as_ref().unwrap_or(&key.order).clone()]);
        Side::BOTH.map(|side| Some(required(&self.spec.window_keys[side]).into())).to_vec()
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
        Ok(Arc::new(Self::new(Sides { left, right }, Arc::clone(&self.spec), self.aggregate.clone())))
    }

    fn execute(&self, _: usize, task: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let inputs = Sides::try_from_fn(|side| {
            let (plan, key) = (&self.inputs[side], &self.spec.window_keys[side]);
            WindowInput::new(plan, key, self.spec.progress_lookup, &task)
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
        Ok(join_windows(closer, context, self.aggregate.clone(), self.progress.clone()))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }
}
