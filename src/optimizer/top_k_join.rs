//! Pushes a top-k per group into a join, which then emits only the first k matches of each probe-side row.
//!
//! This is valid if the grouping keys read only the probe side. All matches of a probe-side row then fall into one
//! group, so a match that is not among the first k of its row cannot be among the first k of its group. If the keys
//! read only the build side, the join is swapped first.
//!
//! Usually a node above still ranks what the join emits, as [`super::top_k_per_group`] shows. But if each probe-side
//! row is a group of its own, the join can be *final*: it emits exactly the wanted rows, and the ranking is removed.
//! That is how `s ASOF JOIN r MATCH_CONDITION (b >= a)` becomes a single node:
//!
//! ```text
//! FilterExec: rank <= 1
//!   BoundedWindowAggExec: rank
//!     SortExec: expr=[row_id, a DESC]
//!       NestedLoopJoinExec: join_type=Left, filter=b >= a
//!         BoundedWindowAggExec: row_id
//!           s
//!         r
//!                     │
//!                     ▼
//! PrefapJoinExec: join_type=Right, on=[a <= b], best=1, by=[a DESC]
//!   r
//!   s
//! ```

use std::sync::Arc;

use datafusion::common::{JoinType, Result};
use datafusion::config::ConfigOptions;
use datafusion::physical_expr::expressions::{Column, lit};
use datafusion::physical_expr::{PhysicalExprRef, PhysicalSortExpr};
use datafusion::physical_expr_common::physical_expr::is_volatile;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::joins::{HashJoinExecBuilder, PartitionMode, SortMergeJoinExec};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::windows::BoundedWindowAggExec;
use datafusion::physical_plan::{ExecutionPlan, ExecutionPlanProperties};

use super::eligibility::{condition_of, replaceable_join};
use crate::algorithm::encode::types::is_key_type;
use crate::condition::decomposed::{Condition, KeyUse};
use crate::condition::infallible::is_infallible;
use crate::expressions::{RowExpr, column_at, has_lambda, through_filter, through_join, through_projection};
use crate::functions::tagged_row_number::{Numbering, window_function_of};
use crate::operators::join::exec::PrefapJoinExec;
use crate::operators::join::plan::kept_order::KeptOrder;
use crate::operators::join::plan::mode::JoinMode;
use crate::operators::join::plan::spec::JoinSpec;
use crate::operators::join::plan::stock::StockJoin;
use crate::operators::join::plan::top_k::TopK;
use crate::output::unpaired_rows::{UnpairedRows, is_existence_join};
use crate::plan::Plan;
use crate::side::Side;

/// The largest k of a final join. Such a join holds k build-side rows for each row of a probe-side batch, however
/// little memory there is.
const MAX_FINAL_COUNT: u32 = 16;

/// A top-k per group that a node needs of its input: the first `count` rows of each group, in `order`.
#[derive(Debug, Clone)]
pub struct TopKRequest {
    pub groups: Vec<PhysicalExprRef>,
    pub order: Vec<PhysicalSortExpr>,
    pub count: u32,
    /// Whether the rows that tie with the last of those are needed too, as for `rank()`.
    pub keeps_ties: bool,
    pub finality: Finality,
}

/// Whether the join may be final, which means that it emits exactly the top k and no node above ranks them.
///
/// A caller may allow that if each row of one side is a group, and its own node can be removed. A final join evaluates
/// the sort keys also on rows without a match, so the variants differ in how they treat an error there.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Finality {
    /// The caller ranks the rows anyway.
    Never,
    /// Only if the sort keys cannot raise an error. The group has to be a generated row id, which is then removed.
    IfInfallible,
    /// Also if a sort key can raise an error. An error on any row then fails the whole join.
    EvenIfFallible,
}

/// A plan whose output includes the first k rows of each group.
pub struct TopKPlan {
    pub plan: Plan,
    /// Whether it has no other rows.
    pub is_final: bool,
}

/// Pushes `request` into the join that `plan` is, possibly under projections.
///
/// Returns `None` if there is no join that Prefap can run, if the groups read both of its sides, or if the order gives
/// it nothing to rank the build side by.
pub fn push_down_top_k(plan: &Plan, request: &TopKRequest, config: &ConfigOptions) -> Result<Option<TopKPlan>> {
    if request.expressions().any(|expression| is_volatile(expression) || has_lambda(expression)) {
        return Ok(None);
    }
    if let Some(projection) = plan.downcast_ref::<ProjectionExec>() {
        let Some(request) = request.try_map(|expression| through_projection(expression, projection)) else {
            return Ok(None);
        };
        let Some(below) = push_down_top_k(projection.input(), &request, config)? else { return Ok(None) };
        return Ok(Some(TopKPlan {
            plan: replace_children_if_necessary(Arc::clone(plan), vec![below.plan])?,
            ..below
        }));
    }
    let Some(plan) = with_shared_build_side(plan)? else { return Ok(None) };
    let Some(stock) = StockJoin::of(&plan).filter(|stock| !is_existence_join(stock.join_type())) else {
        return Ok(None);
    };
    let mapping = stock.mapping();
    let reads =
        |expression: &PhysicalExprRef, side| RowExpr::new(expression, &mapping).is_ok_and(|row| row.reads(side));
    let first_side =
        || request.order.iter().find_map(|key| Side::BOTH.into_iter().find(|&side| reads(&key.expr, side)));
    // The grouped side has to be the probe side. Without one, take the side that the order does not start with.
    let grouped_side = match Side::BOTH.map(|side| request.groups.iter().any(|group| reads(group, side))) {
        [true, true] => return Ok(None),
        [false, false] => first_side().map_or(Side::Right, Side::other),
        [is_left, _] => {
            if is_left {
                Side::Left
            } else {
                Side::Right
            }
        }
    };
    if grouped_side == Side::Left {
        return push_down_top_k(&stock.swapped()?, request, config);
    }

    let Some(stock) = replaceable_join(&plan, config).filter(|_| plan.fetch().is_none()) else { return Ok(None) };
    let Some(condition) = condition_of(&plan, &stock, KeptOrder::None)? else { return Ok(None) };
    let (build_schema, mut order, mut keeps_ties) = (stock.input(Side::Left).schema(), Vec::new(), request.keeps_ties);
    // A sort key that reads only the probe side is the same for all matches of a row, and is skipped. At the first key
    // that the join cannot sort by, the order is cut short, and the join keeps ties for the node above to break.
    for key in request.order.iter().filter(|key| reads(&key.expr, Side::Left)) {
        if reads(&key.expr, Side::Right) || !is_key_type(&key.expr.data_type(&mapping.schema)?) {
            keeps_ties = true;
            break;
        }
        order.push(PhysicalSortExpr::new(through_join(&key.expr, &mapping.columns, &build_schema)?, key.options));
    }
    if order.is_empty() && !keeps_ties {
        order.extend(any_order(&condition));
    }
    if order.is_empty() || stock.filter().is_some_and(|filter| is_volatile(filter.expression())) {
        return Ok(None);
    }
    let mut top_k = TopK { order, count: request.count, keeps_ties, is_final: false };
    let may_be_final = match request.finality {
        Finality::Never => false,
        Finality::IfInfallible => top_k.order.iter().all(|key| is_infallible(&key.expr, &build_schema)),
        Finality::EvenIfFallible => true,
    };
    top_k.is_final = may_be_final && can_be_final(&top_k, &condition, stock.join_type());
    let mut inputs = stock.inputs();
    if top_k.is_final && request.finality == Finality::IfInfallible {
        let [id] = &request.groups[..] else { return Ok(None) };
        match without_row_ids(&inputs.right, &through_join(id, &mapping.columns, &inputs.right.schema())?)? {
            Some(right) => inputs.right = right,
            None => top_k.is_final = false,
        }
    }
    if stock.input(Side::Right).boundedness().is_unbounded() && !top_k.is_final {
        return Ok(None);
    }
    let is_final = top_k.is_final;
    let spec =
        JoinSpec { mode: JoinMode::TopK(Arc::new(top_k)), ..JoinSpec::new(stock.with_inputs(inputs)?, condition) };
    Ok(Some(TopKPlan { plan: Arc::new(PrefapJoinExec::new(spec)), is_final }))
}

impl TopKRequest {
    fn expressions(&self) -> impl Iterator<Item = &PhysicalExprRef> {
        self.groups.iter().chain(self.order.iter().map(|key| &key.expr))
    }

    /// Applies `change` to each grouping and sort expression. Returns `None` if it does so for any of them.
    fn try_map(&self, change: impl Fn(&PhysicalExprRef) -> Option<PhysicalExprRef>) -> Option<Self> {
        let order = self.order.iter().map(|key| Some(PhysicalSortExpr::new(change(&key.expr)?, key.options)));
        let (order, groups) = (order.collect::<Option<_>>()?, self.groups.iter().map(&change).collect::<Option<_>>()?);
        Some(Self { groups, order, ..*self })
    }
}

/// Returns the join with one build side for all partitions, so that neither input has to be repartitioned.
///
/// A hash join or a sort-merge join becomes a `CollectLeft` hash join. Null-aware joins and other nodes give `None`.
fn with_shared_build_side(plan: &Plan) -> Result<Option<Plan>> {
    let builder = match (StockJoin::of(plan), plan.downcast_ref::<SortMergeJoinExec>()) {
        (Some(StockJoin::NestedLoop(join)), _) => return Ok(Some(join)),
        (Some(StockJoin::Hash(join)), _) if !join.null_aware => join.builder().recompute_properties(),
        (_, Some(join)) => {
            let (left, right) = (Arc::clone(join.left()), Arc::clone(join.right()));
            HashJoinExecBuilder::new(left, right, join.on().to_vec(), join.join_type())
                .with_filter(join.filter().clone())
                .with_null_equality(join.null_equality())
        }
        _ => return Ok(None),
    };
    builder.with_partition_mode(PartitionMode::CollectLeft).build_exec().map(Some)
}

/// Picks an order for a query that accepts any k matches: nearest first by an inequality, as those are found soonest.
fn any_order(condition: &Condition) -> Option<PhysicalSortExpr> {
    condition.common.inequalities.iter().find_map(|inequality| {
        let order =
            PhysicalSortExpr::new_default(Arc::clone(condition.common.keys.left[inequality.indexed].as_plain()?));
        Some(if inequality.descending { order } else { order.desc() })
    })
}

/// Whether the join operator can emit exactly the top k, and no further match, for this condition and join type.
fn can_be_final(top_k: &TopK, condition: &Condition, join_type: JoinType) -> bool {
    matches!(condition.disjuncts(KeyUse::Exact), [only] if top_k.suits(only))
        && !top_k.keeps_ties
        && top_k.count <= MAX_FINAL_COUNT
        && UnpairedRows::of(join_type, Side::Left).is_none()
}

/// Removes the window that computes the column `id` of `plan`. Returns `None` unless `id` is a still unique row id.
///
/// Numbering the rows takes them all through one partition, and nothing reads the ids once the join is final.
fn without_row_ids(plan: &Plan, id: &PhysicalExprRef) -> Result<Option<Plan>> {
    let Some(column) = id.downcast_ref::<Column>() else { return Ok(None) };
    if let Some(window) = plan.downcast_ref::<BoundedWindowAggExec>() {
        let [function] = window.window_expr() else { return Ok(None) };
        let numbering = window_function_of(function.as_ref()).and_then(|udf| Numbering::of_function(udf));
        let is_row_id = numbering == Some(Numbering::RowId) && column.index() == window.input().schema().fields().len();
        return is_row_id.then(|| with_constant_result(window, Arc::clone(window.input()))).transpose();
    }
    let id = match (plan.downcast_ref::<ProjectionExec>(), plan.downcast_ref::<FilterExec>()) {
        (Some(projection), _) => Arc::clone(&projection.expr()[column.index()].expr),
        (_, Some(filter)) => through_filter(id, filter)?,
        _ => return Ok(None),
    };
    let input = without_row_ids(plan.children()[0], &id)?;
    input.map(|input| replace_children_if_necessary(Arc::clone(plan), vec![input])).transpose()
}

/// Returns a projection of `input` with the schema of `window`, in which the constant 1 replaces the window function.
pub fn with_constant_result(window: &BoundedWindowAggExec, input: Plan) -> Result<Plan> {
    let (schema, width) = (window.schema(), input.schema().fields().len());
    let value = |column| if column < width { column_at(&schema, column) } else { lit(1u64) };
    let columns = schema.fields().iter().enumerate().map(|(column, field)| (value(column), field.name().clone()));
    Ok(Arc::new(ProjectionExec::try_new(columns, input)?))
}
