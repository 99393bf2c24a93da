//! Runs `LEFT JOIN … WHERE s.id IS NULL` as an anti join, without producing the pairs that the filter would drop.
//!
//! Two kinds of rows pass such a filter: the unmatched rows of `r`, and the pairs in which `s.id` really is NULL. So
//! the join gets two searches. The first only sets the match flags of `r`, as an anti join does. The second emits
//! pairs, but only with the rows of `s` whose `id` is NULL.
//!
//! ```text
//! FilterExec: id IS NULL
//!   NestedLoopJoinExec: join_type=Left, filter=a <= b
//!     r
//!     s
//!                     │
//!                     ▼
//! FilterExec: id IS NULL
//!   PrefapJoinExec: join_type=Left, anti_on=[a <= b], on_2=[a <= b, id IS NULL]
//!     r
//!     s
//! ```
//!
//! Right joins are treated likewise.

use std::sync::Arc;

use datafusion::common::{JoinType, Result};
use datafusion::physical_expr::expressions::IsNullExpr;
use datafusion::physical_expr::{PhysicalExprRef, split_conjunction};
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::repartition::RepartitionExec;

use crate::condition::infallible::is_infallible;
use crate::expressions::{RowExpr, through_join, through_projection};
use crate::operators::join::exec::PrefapJoinExec;
use crate::operators::join::plan::kept_order::KeptOrder;
use crate::operators::join::plan::spec::JoinSpec;
use crate::plan::Plan;
use crate::side::Side;

/// Rewrites the join below `plan`, if `plan` is a filter with an `IS NULL` test on the side that the join pads.
///
/// The filter itself stays in the plan.
pub fn as_anti_join(plan: &Plan) -> Result<Option<Plan>> {
    let Some(filter) = plan.downcast_ref::<FilterExec>() else { return Ok(None) };
    for test in split_conjunction(filter.predicate()).into_iter().filter(|test| test.is::<IsNullExpr>()) {
        if let Some(input) = with_pairs_only_where(filter.input(), test)? {
            return replace_children_if_necessary(Arc::clone(plan), vec![input]).map(Some);
        }
    }
    Ok(None)
}

/// Follows `test` down through projections and repartitions to a Prefap join, and restricts that join by it.
fn with_pairs_only_where(plan: &Plan, test: &PhysicalExprRef) -> Result<Option<Plan>> {
    if let Some(join) = PrefapJoinExec::spec_of(plan) {
        return Ok(restrict_pairs(join, test).map(|join| Arc::new(PrefapJoinExec::new(join)) as Plan));
    }
    let test = match plan.downcast_ref::<ProjectionExec>() {
        Some(projection) => through_projection(test, projection),
        None if plan.is::<RepartitionExec>() => Some(Arc::clone(test)),
        None => None,
    };
    let Some(test) = test else { return Ok(None) };
    let input = with_pairs_only_where(plan.children()[0], &test)?;
    input.map(|input| replace_children_if_necessary(Arc::clone(plan), vec![input])).transpose()
}

/// Makes an outer join emit only the pairs that pass `test`. Its unmatched rows stay the same.
///
/// Returns `None` unless `test` is infallible and reads only the side that is padded with NULLs.
fn restrict_pairs(join: &JoinSpec, test: &PhysicalExprRef) -> Option<JoinSpec> {
    let padded = match join.join_type() {
        // A join that keeps an order can run only one search, and this rewrite needs two.
        _ if !join.is_plain() || join.kept_order != KeptOrder::None => return None,
        JoinType::Left => Side::Right,
        JoinType::Right => Side::Left,
        _ => return None,
    };
    let mapping = join.stock.mapping();
    if RowExpr::new(test, &mapping).ok()?.reads(padded.other()) || !is_infallible(test, &mapping.schema) {
        return None;
    }
    let side_filter = through_join(test, &mapping.columns, &join.input(padded).schema()).ok()?;
    Some(JoinSpec { condition: Arc::new(join.condition.with_pairs_only_where(padded, &side_filter)?), ..join.clone() })
}
