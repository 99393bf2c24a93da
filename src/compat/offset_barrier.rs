//! Keeps `EnsureRequirements` from changing which rows an `OFFSET` skips.
//!
//! That rule has three faults around a `GlobalLimitExec` that skips rows:
//!
//! - It moves a sort from above to below a limit without a fetch. Upstream:
//!   <https://github.com/apache/datafusion/pull/25408>.
//! - It cuts the sort below to the limit's fetch, and forgets the skipped rows. Upstream:
//!   <https://github.com/apache/datafusion/pull/24958>.
//! - It deletes the sort below if a projection drops that sort's first key. Upstream: none found.
//!
//! While the rule runs, one barrier node therefore stops the sorts from above, and others require the order below:
//!
//! ```text
//! SortExec: a                        SortExec: a
//!   GlobalLimitExec: skip=5            SortBarrierExec
//!     ProjectionExec: a        ──►       GlobalLimitExec: skip=5
//!       SortExec: b                        ProjectionExec: a
//!                                            SortBarrierExec, which requires b
//!                                              SortExec: b
//! ```

use std::fmt::Formatter;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{Result, Statistics};
use datafusion::config::ConfigOptions;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_expr::{Distribution, LexOrdering, OrderingRequirements, PhysicalExprRef};
use datafusion::physical_optimizer::PhysicalOptimizerRule;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::limit::GlobalLimitExec;
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::{
    ChildStats, DisplayAs, DisplayFormatType, ExecutionPlan, ExecutionPlanProperties, InputDistributionRequirements,
    PlanProperties, StatisticsArgs,
};

use crate::options::PrefapOptions;
use crate::plan::Plan;

/// Wraps `EnsureRequirements` under the same name. It adds the barriers before that rule and removes them after it, so
/// no other rule sees them.
#[derive(Debug)]
pub struct WithOffsetBarriers(pub Arc<dyn PhysicalOptimizerRule + Send + Sync>);

impl PhysicalOptimizerRule for WithOffsetBarriers {
    fn optimize(&self, plan: Plan, config: &ConfigOptions) -> Result<Plan> {
        if !PrefapOptions::of(config).enabled || !plan.exists(|node| Ok(is_offset(node)))? {
            return self.0.optimize(plan, config);
        }
        remove_barriers(self.0.optimize(add_barriers(plan, false)?, config)?)
    }

    fn name(&self) -> &str {
        self.0.name()
    }

    fn schema_check(&self) -> bool {
        self.0.schema_check()
    }
}

fn is_offset(plan: &Plan) -> bool {
    plan.downcast_ref::<GlobalLimitExec>().is_some_and(|limit| limit.skip() > 0)
}

fn requires_order(plan: &Plan) -> bool {
    plan.required_input_ordering().iter().any(Option::is_some)
}

/// Puts barriers around each `OFFSET`. `is_below_sort` says whether an ancestor of `plan` sorts or requires an order.
fn add_barriers(mut plan: Plan, is_below_sort: bool) -> Result<Plan> {
    if is_offset(&plan)
        && let Some(input) = with_sort_required(plan.children()[0])?
    {
        // A filter on the way may be spread over partitions, which must be merged in order again.
        plan = replace_children_if_necessary(plan, vec![with_order_required(input)])?;
    }
    let sorts = is_below_sort || plan.is::<SortExec>() || requires_order(&plan);
    let inputs = plan.children().into_iter().map(|input| add_barriers(Arc::clone(input), sorts));
    let inputs = inputs.collect::<Result<_>>()?;
    let plan = replace_children_if_necessary(plan, inputs)?;
    Ok(if is_offset(&plan) && is_below_sort { Arc::new(SortBarrierExec { input: plan, order: None }) } else { plan })
}

/// `plan` with a barrier above the sort that gives it its order. `None` if there is no such sort, or if another node
/// already requires its order, as DataFusion's does for the `ORDER BY` of the whole query.
fn with_sort_required(plan: &Plan) -> Result<Option<Plan>> {
    if plan.is::<SortExec>() || plan.is::<SortBarrierExec>() {
        return Ok(Some(with_order_required(Arc::clone(plan))));
    }
    if plan.maintains_input_order() != [true] || requires_order(plan) {
        return Ok(None);
    }
    let input = with_sort_required(plan.children()[0])?;
    input.map(|input| replace_children_if_necessary(Arc::clone(plan), vec![input])).transpose()
}

/// `input` under a barrier that requires its present ordering, if it has one.
fn with_order_required(input: Plan) -> Plan {
    match input.output_ordering().cloned() {
        Some(order) if !input.is::<SortBarrierExec>() => Arc::new(SortBarrierExec { input, order: Some(order) }),
        _ => input,
    }
}

fn remove_barriers(plan: Plan) -> Result<Plan> {
    plan.transform_up(|node| {
        Ok(match node.downcast_ref::<SortBarrierExec>() {
            Some(barrier) => Transformed::yes(Arc::clone(&barrier.input)),
            None => Transformed::no(node),
        })
    })
    .data()
}

/// A pass-through node that no sort can be pushed below. It reports its input's order, so that no needless sort is
/// added, but does not claim `maintains_input_order`.
#[derive(Debug)]
struct SortBarrierExec {
    input: Plan,
    /// The order that the input must keep.
    order: Option<LexOrdering>,
}

impl DisplayAs for SortBarrierExec {
    fn fmt_as(&self, _: DisplayFormatType, f: &mut Formatter) -> std::fmt::Result {
        write!(f, "{}", self.name())
    }
}

impl ExecutionPlan for SortBarrierExec {
    fn name(&self) -> &str {
        "SortBarrierExec"
    }

    fn properties(&self) -> &Arc<PlanProperties> {
        self.input.properties()
    }

    fn input_distribution_requirements(&self) -> InputDistributionRequirements {
        InputDistributionRequirements::new(vec![Distribution::SinglePartition])
    }

    fn required_input_ordering(&self) -> Vec<Option<OrderingRequirements>> {
        vec![self.order.clone().map(OrderingRequirements::from)]
    }

    fn benefits_from_input_partitioning(&self) -> Vec<bool> {
        vec![false]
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

    fn with_new_children(self: Arc<Self>, mut children: Vec<Plan>) -> Result<Plan> {
        Ok(Arc::new(Self { input: children.swap_remove(0), order: self.order.clone() }))
    }

    fn execute(&self, partition: usize, context: Arc<TaskContext>) -> Result<SendableRecordBatchStream> {
        self.input.execute(partition, context)
    }

    fn child_stats_requests(&self, partition: Option<usize>) -> Vec<ChildStats> {
        vec![ChildStats::At(partition)]
    }

    fn statistics_from_inputs(&self, inputs: &[Arc<Statistics>], _: &StatisticsArgs) -> Result<Arc<Statistics>> {
        Ok(Arc::clone(&inputs[0]))
    }
}
