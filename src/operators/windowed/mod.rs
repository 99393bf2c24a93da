//! Joins of two endless streams, window by window.

mod count;
mod cutter;
mod order;
mod progress;
mod run;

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
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType};
use datafusion::physical_plan::joins::utils::build_join_schema;
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, InputDistributionRequirements, Partitioning, PlanProperties,
    apply_expression_roots,
};

pub use self::count::CountWindowExec;
pub use self::order::order_of;
use self::progress::Progress;
use super::condition::Condition;
use super::join::display::Details;
use crate::output::assemble::Shape;
use crate::output::expressions::map_columns;
use crate::output::side::{Side, Sides};

/// What one input's windows are told apart by.
#[derive(Debug, Clone)]
pub struct WindowKey {
    pub order: PhysicalSortExpr,
    /// The same key as the query wrote it, where the planner has made a column of it.
    pub formula: PhysicalExprRef,
}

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

    fn execute(&self, _: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        self.run(context)
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }
}
