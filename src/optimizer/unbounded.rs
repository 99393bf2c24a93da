//! Plans joins of endless streams.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{NullEquality, Result, plan_err};
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::joins::{NestedLoopJoinExec, SymmetricHashJoinExec};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;
use datafusion::physical_plan::sorts::sort_preserving_merge::SortPreservingMergeExec;
use datafusion::physical_plan::{ExecutionPlanProperties, Partitioning};

use super::eligibility::{equalities_compare_alike, has_usable_filter};
use crate::condition::analysis::{Needs, analyze};
use crate::expressions::through_projection;
use crate::operators::join::exec::PrefapJoinExec;
use crate::operators::windows::key::WindowKey;
use crate::operators::windows::order_check::order_of;
use crate::operators::windows::window_join::WindowJoinExec;
use crate::output::leftovers::asks_existence;
use crate::plan::Plan;
use crate::side::Sides;

const NO_WINDOW: &str = "an inequality join of two unbounded inputs needs a window. Count rows: \
    FROM count_window(r, 1000) a JOIN count_window(s, 1000) b ON a.window_id = b.window_id AND ... \
    Or declare both inputs ordered by time, and add: \
    date_bin(INTERVAL '1 minute', r.ts) = date_bin(INTERVAL '1 minute', s.ts)";

/// The window join for `plan`, if that joins two streams on an inequality and an ordered key.
///
/// With other equality keys only, DataFusion's symmetric hash join can run it, and stays.
pub fn window_join(plan: &Plan) -> Result<Option<Plan>> {
    if let Some(join) = plan.downcast_ref::<NestedLoopJoinExec>()
        && plan.children().iter().all(|input| input.boundedness().is_unbounded())
        && has_usable_filter(join.filter(), plan)?
    {
        return plan_err!("{NO_WINDOW}");
    }
    let Some(join) = plan.downcast_ref::<SymmetricHashJoinExec>() else { return Ok(None) };
    let inputs = Sides { left: Arc::clone(join.left()), right: Arc::clone(join.right()) };
    let window = join.on().iter().enumerate().find_map(|(position, (left, right))| {
        let keys = Sides { left: window_key(&inputs.left, left)?, right: window_key(&inputs.right, right)? };
        let (left_order, right_order) = (keys.left.order.options, keys.right.order.options);
        let nulls_agree =
            left_order.nulls_first == right_order.nulls_first || !right.nullable(&inputs.right.schema()).ok()?;
        (left_order.descending == right_order.descending && nulls_agree).then_some((position, keys))
    });
    let needs = Needs { existence: asks_existence(*join.join_type()), comparison: true, order: false };
    let (Some((position, keys)), Some(mut condition)) = (window, analyze(join.filter(), plan, needs)?) else {
        return Ok(None);
    };
    if !equalities_compare_alike(join.on(), join) {
        return Ok(None);
    }
    let mut others = join.on().to_vec();
    others.remove(position);
    condition.set_equalities(&others, join.null_equality() == NullEquality::NullEqualsNull);
    Ok(Some(Arc::new(WindowJoinExec::new(inputs, keys, Arc::new(condition), *join.join_type())?)))
}

fn window_key(input: &Plan, key: &PhysicalExprRef) -> Option<WindowKey> {
    // The planner computes a key such as `date_bin(.., ts)` in a projection that keeps the other columns in place.
    let formula = input.downcast_ref::<ProjectionExec>().and_then(|projection| {
        let formula = through_projection(key, projection).ok()?;
        let is_kept = |column: &Column| {
            projection.expr().get(column.index()).is_some_and(|kept| kept.expr.downcast_ref() == Some(column))
        };
        collect_columns(&formula).iter().all(is_kept).then_some(formula)
    });
    Some(WindowKey { order: order_of(input, Arc::clone(key))?, formula: formula.unwrap_or_else(|| Arc::clone(key)) })
}

/// Removes the buffering that would hold back the results of a Prefap join on a stream.
pub fn make_prompt(plan: Plan) -> Result<Plan> {
    let is_stream_join = |node: &Plan| {
        Ok(node.is::<WindowJoinExec>() || (node.is::<PrefapJoinExec>() && node.boundedness().is_unbounded()))
    };
    if !plan.exists(is_stream_join)? {
        return Ok(plan);
    }
    let merge_less = |node: Plan| {
        if node.is::<WindowJoinExec>() { node.map_children(keep_in_one_partition) } else { Ok(Transformed::no(node)) }
    };
    unbuffer(plan.transform_up(merge_less)?.data)
}

/// Makes each filter on a stream pass on its batches as they are, instead of waiting to fill one.
pub fn unbuffer(plan: Plan) -> Result<Plan> {
    let unbuffer = |node: Plan| match node.downcast_ref::<FilterExec>() {
        Some(filter) if node.boundedness().is_unbounded() => {
            Ok(Transformed::yes(Arc::new(filter.with_batch_size(1)?) as Plan))
        }
        _ => Ok(Transformed::no(node)),
    };
    plan.transform_up(unbuffer).data()
}

/// Undoes dealing a stream out only to merge it again, as the merge waits for every partition.
fn keep_in_one_partition(input: Plan) -> Result<Transformed<Plan>> {
    input.transform_up(|node| {
        let only_regroups = match node.downcast_ref::<RepartitionExec>() {
            Some(repartition) => matches!(repartition.partitioning(), Partitioning::RoundRobinBatch(_)),
            None => node.is::<SortPreservingMergeExec>() && node.fetch().is_none(),
        };
        match node.children()[..] {
            [input]
                if only_regroups
                    && input.boundedness().is_unbounded()
                    && input.output_partitioning().partition_count() == 1 =>
            {
                Ok(Transformed::yes(Arc::clone(input)))
            }
            _ => Ok(Transformed::no(node)),
        }
    })
}
