//! The plan node that replaces a join and both stages of an aggregate with distinct counts.
//!
//! It reads both inputs into memory, and aggregates them without pairs. If they do not fit, or `whole_inputs.rs`
//! declines them, it replays the rows into a `PrefapJoinExec` below the original aggregate.

use std::fmt::Formatter;
use std::sync::Arc;

use datafusion::common::tree_node::TreeNodeRecursion;
use datafusion::common::{Result, internal_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalExprRef};
use datafusion::physical_plan::execution_plan::{Boundedness, EmissionType, replace_children_if_necessary};
use datafusion::physical_plan::metrics::{ExecutionPlanMetricsSet, MetricsSet};
use datafusion::physical_plan::{
    DisplayAs, DisplayFormatType, ExecutionPlan, Partitioning, PlanProperties, apply_expression_roots, execute_stream,
};

use super::whole_inputs::aggregate_whole_inputs;
use crate::operators::batches::sender::{BatchSender, finish};
use crate::operators::batches::source::{plan_of, replay, slices, stream_of};
use crate::operators::details::Details;
use crate::operators::join::budget::Budget;
use crate::operators::join::context::JoinContext;
use crate::operators::join::definition::JoinDefinition;
use crate::operators::join::exec::PrefapJoinExec;
use crate::operators::join::plan::fusion::Fusion;
use crate::operators::join::plan::mode::JoinMode;
use crate::operators::join::plan::spec::JoinSpec;
use crate::operators::join::read::chunk::Chunk;
use crate::operators::resources::metrics::JoinMetrics;
use crate::operators::resources::offload::offload;
use crate::plan::Plan;
use crate::side::{Side, Sides};

/// When `offload` judges how long the work is, each input row counts as this many.
const ROW_WEIGHT: usize = 4;

/// What a [`DistinctExec`] computes. The plan nodes in it are templates, whose inputs are replaced when it runs.
#[derive(Debug)]
pub struct DistinctCounts {
    /// The join, as it runs if the pairs are needed after all.
    pub join: JoinSpec,
    /// The fused aggregate. Its replaced nodes include the final aggregate.
    pub fusion: Fusion,
    /// The side that the distinct values come from.
    pub counted: Side,
    /// A final aggregate that merges the per-row states. In it, each distinct count is a plain count.
    pub merge: Plan,
}

/// Shown in `EXPLAIN` as `PrefapAggregateExec: mode=Distinct`. It has one output partition.
#[derive(Debug)]
pub struct DistinctExec {
    inputs: Sides<Plan>,
    spec: Arc<DistinctCounts>,
    properties: Arc<PlanProperties>,
    metrics: ExecutionPlanMetricsSet,
}

impl DistinctExec {
    pub fn new(inputs: Sides<Plan>, spec: Arc<DistinctCounts>) -> Self {
        let (equivalences, partitioning) =
            (EquivalenceProperties::new(spec.merge.schema()), Partitioning::UnknownPartitioning(1));
        let properties = PlanProperties::new(equivalences, partitioning, EmissionType::Final, Boundedness::Bounded);
        Self { inputs, spec, properties: Arc::new(properties), metrics: ExecutionPlanMetricsSet::new() }
    }

    #[cfg(feature = "distributed")]
    pub fn spec(&self) -> &DistinctCounts {
        &self.spec
    }
}

impl DisplayAs for DistinctExec {
    fn fmt_as(&self, format: DisplayFormatType, f: &mut Formatter) -> std::fmt::Result {
        let (mut details, DistinctCounts { join, fusion, .. }) = (Details::new(format), self.spec.as_ref());
        details.add("mode", "Distinct");
        details.add_join(join.join_type(), &join.condition);
        fusion.describe(&mut details);
        details.write(self.name(), f)
    }
}

impl ExecutionPlan for DistinctExec {
    fn name(&self) -> &str {
        "PrefapAggregateExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        &self.properties
    }

    fn children(&self) -> Vec<&Plan> {
        vec![&self.inputs.left, &self.inputs.right]
    }

    fn apply_expressions(
        &self,
        visit: &mut dyn FnMut(&PhysicalExprRef) -> Result<TreeNodeRecursion>,
    ) -> Result<TreeNodeRecursion> {
        let recursion =
            apply_expression_roots(self.spec.fusion.aggregate.expressions().map(|row| &row.expression), visit)?;
        recursion.visit_sibling(|| self.spec.join.stock.plan().apply_expressions(visit))
    }

    fn with_new_children(self: Arc<Self>, children: Vec<Plan>) -> Result<Plan> {
        let Ok([left, right]) = <[_; 2]>::try_from(children) else { return internal_err!("a join has two inputs") };
        Ok(Arc::new(Self::new(Sides { left, right }, Arc::clone(&self.spec))))
    }

    fn execute(&self, _: usize, task: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        let (spec, inputs) = (Arc::clone(&self.spec), self.inputs.clone());
        let context = Arc::new(JoinContext {
            join: JoinDefinition { mode: JoinMode::Aggregates(spec.fusion.clone()), ..JoinDefinition::of(&spec.join) },
            budget: Budget::new(task, JoinMetrics::new(&self.metrics, 0)),
        });
        let baseline = context.metrics().baseline.clone();
        let batches = BatchSender::stream(self.schema(), context.budget.batch_size(), |mut sender| async move {
            let plan = plan_for_rows(spec, inputs, &context).await?;
            sender.forward(execute_stream(plan, Arc::clone(&context.budget.task))?).await
        });
        Ok(finish(batches, None, baseline))
    }

    fn metrics(&self) -> Option<MetricsSet> {
        Some(self.metrics.clone_inner())
    }
}

/// Reads the inputs, and returns the plan that is left to run.
async fn plan_for_rows(spec: Arc<DistinctCounts>, inputs: Sides<Plan>, context: &Arc<JoinContext>) -> Result<Plan> {
    let open = |side: Side| execute_stream(Arc::clone(&inputs[side]), Arc::clone(&context.budget.task));
    let read = async |side: Side| Chunk::read(context, side, open(side)?, context.budget.build_memory(1)).await;
    let ((left, left_rest), (right, right_rest)) = (read(Side::Left).await?, read(Side::Right).await?);
    let batches = Sides { left: left.batches, right: right.batches };
    if left_rest.is_none() && right_rest.is_none() {
        let (moved_spec, moved_context, batches, cache) =
            (Arc::clone(&spec), Arc::clone(context), batches.clone(), left.memory.sibling());
        let work = offload(ROW_WEIGHT * (left.rows + right.rows), context.budget.threads_for(1), move |threads| {
            aggregate_whole_inputs(
                &moved_context,
                &moved_spec.fusion.aggregate,
                moved_spec.counted,
                batches,
                cache,
                threads,
            )
        });
        if let Ok(Some(states)) = work.await {
            context.metrics().input_rows.add(left.rows + right.rows);
            let states =
                states.into_iter().flat_map(|states| slices(states, context.budget.input_batch_rows())).collect();
            let states = plan_of(stream_of(&spec.fusion.aggregate.schema, states))?;
            return replace_children_if_necessary(Arc::clone(&spec.merge), vec![states]);
        }
    }
    context.metrics().stock_joins.add(1);
    let input = |side: Side, rest| plan_of(replay(&context.join.inputs[side], batches[side].clone(), rest));
    let inputs = Sides { left: input(Side::Left, left_rest)?, right: input(Side::Right, right_rest)? };
    spec.fusion.undo(Arc::new(PrefapJoinExec::new(spec.join.with_stock(spec.join.stock.with_inputs(inputs)?))))
}
