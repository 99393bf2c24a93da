//! Adds a sort where DataFusion has relied on an ordering that it can no longer prove.
//!
//! DataFusion drops a sort key that a filter such as `a + b = 2` makes constant. Its projection pushdown may then
//! rebuild the filter in a form that hides the constant, and its final check refuses the whole plan. Decorrelated
//! subqueries stack such filters and windows, so the key is put back:
//!
//! ```text
//! Window: PARTITION BY total, id             Window: PARTITION BY total, id
//!   Sort: id                                   Sort: total, id
//!     Projection: a + b AS total, id   ──►       Sort: id
//!       Filter: a + b = 2                          Projection: a + b AS total, id
//!                                                    Filter: a + b = 2
//! ```
//!
//! Upstream: none found.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::physical_expr::{LexOrdering, LexRequirement, OrderingRequirements};
use datafusion::physical_plan::ExecutionPlanProperties;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::sorts::sort::SortExec;

use crate::plan::Plan;

/// Sorts each input that lacks the ordering its parent requires. This changes only a plan that DataFusion would refuse.
pub fn restore_lost_orders(plan: Plan) -> Result<Plan> {
    plan.transform_up(|node| {
        let required =
            node.required_input_ordering().into_iter().map(|options| options.map(OrderingRequirements::into_single));
        let inputs = node.children().into_iter().zip(required).map(|(input, order)| sorted(Arc::clone(input), order));
        let inputs = inputs.collect::<Result<Vec<_>>>()?;
        if inputs.iter().zip(node.children()).all(|(new, old)| Arc::ptr_eq(new, old)) {
            return Ok(Transformed::no(node));
        }
        // A LIMIT or the query's ORDER BY may rely on the order that the node had, without requiring it.
        let old_order = node.output_ordering().cloned().map(LexRequirement::from);
        sorted(replace_children_if_necessary(node, inputs)?, old_order).map(Transformed::yes)
    })
    .data()
}

/// `plan` with each partition in `order`. An unbounded input cannot be sorted, and is left for DataFusion to refuse.
fn sorted(plan: Plan, order: Option<LexRequirement>) -> Result<Plan> {
    let Some(order) = order.filter(|_| !plan.boundedness().is_unbounded()) else { return Ok(plan) };
    if plan.equivalence_properties().ordering_satisfy_requirement(order.clone())? {
        return Ok(plan);
    }
    Ok(Arc::new(SortExec::new(LexOrdering::from(order), plan).with_preserve_partitioning(true)))
}
