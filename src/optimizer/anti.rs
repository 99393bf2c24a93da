//! Runs `LEFT JOIN … WHERE s.id IS NULL` as an anti join, and a join with the rows whose `id` is NULL.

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

/// The node that replaces `plan`, if that is such a filter. It stays, and gets just the rows that pass it.
pub fn as_anti_join(plan: &Plan) -> Result<Option<Plan>> {
    let Some(filter) = plan.downcast_ref::<FilterExec>() else { return Ok(None) };
    for test in split_conjunction(filter.predicate()).into_iter().filter(|test| test.is::<IsNullExpr>()) {
        if let Some(input) = with_pairs_only_where(filter.input(), test)? {
            return replace_children_if_necessary(Arc::clone(plan), vec![input]).map(Some);
        }
    }
    Ok(None)
}

fn with_pairs_only_where(plan: &Plan, test: &PhysicalExprRef) -> Result<Option<Plan>> {
    if let Some(join) = PrefapJoinExec::spec_of(plan) {
        return Ok(narrowed(join, test).map(|join| Arc::new(PrefapJoinExec::new(join)) as Plan));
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

fn narrowed(join: &JoinSpec, test: &PhysicalExprRef) -> Option<JoinSpec> {
    let padded = match join.join_type() {
        // Pairs in order take a single search.
        _ if !join.is_plain() || join.kept_order != KeptOrder::None => return None,
        JoinType::Left => Side::Right,
        JoinType::Right => Side::Left,
        _ => return None,
    };
    let mapping = join.stock.mapping();
    if RowExpr::new(test, &mapping).ok()?.reads(padded.other()) || !is_infallible(test, &mapping.schema) {
        return None;
    }
    let flag = through_join(test, &mapping.columns, &join.input(padded).schema()).ok()?;
    Some(JoinSpec { condition: Arc::new(join.condition.with_pairs_only_where(padded, &flag)?), ..join.clone() })
}
