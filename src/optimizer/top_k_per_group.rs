//! Recognizes the windows and aggregates that keep only the first k rows of each group of a join's output.
//!
//! This is the "greatest n per group" query. It is written as a filter on `row_number()` or `rank()`, or as an
//! aggregate of `first_value` and `last_value`, which `DISTINCT ON` also becomes. [`super::top_k_join`] makes the join
//! emit only the top k matches of each row. A group may consist of several such rows, so the matches are still ranked
//! afterwards, by a [`RankExec`] if the types allow it:
//!
//! ```text
//! FilterExec: row_number() <= 3
//!   BoundedWindowAggExec: row_number() PARTITION BY [s.id] ORDER BY [a DESC]
//!     SortExec: expr=[id, a DESC]
//!       RepartitionExec: Hash([id])
//!         NestedLoopJoinExec: filter=a <= b
//!           r
//!           s
//!                     │
//!                     ▼
//! FilterExec: row_number() <= 3
//!   PrefapRankExec: first=3, by=[a DESC], of_each=[id]
//!     RepartitionExec: Hash([id])
//!       PrefapJoinExec: on=[a <= b], best=3, by=[a DESC]
//!         r
//!         s
//! ```
//!
//! For `first_value(r.id ORDER BY a DESC) … GROUP BY s.id`, k is 1, and the `RankExec` replaces both phases of the
//! aggregate:
//!
//! ```text
//! AggregateExec: mode=FinalPartitioned              PrefapRankExec: first=1, by=[a DESC], of_each=[id]
//!   RepartitionExec: Hash([id])                       RepartitionExec: Hash([id])
//!     AggregateExec: mode=Partial             ──►       PrefapJoinExec: on=[a <= b], best=1, by=[a DESC]
//!       NestedLoopJoinExec: filter=a <= b                 r
//!         r                                               s
//!         s
//! ```

use std::sync::Arc;

use arrow::datatypes::{DataType, SchemaRef};
use datafusion::common::{Result, ScalarValue};
use datafusion::config::ConfigOptions;
use datafusion::functions_window::rank::{dense_rank_udwf, rank_udwf};
use datafusion::functions_window::row_number::row_number_udwf;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::{BinaryExpr, CastExpr, Column, InListExpr, Literal};
use datafusion::physical_expr::{PhysicalExprRef, PhysicalSortExpr, conjunction_opt, split_conjunction};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::filter::{FilterExec, FilterExecBuilder};
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::windows::BoundedWindowAggExec;

use super::measures::{as_first_value, partial_of};
use super::top_k_join::{Finality, TopKPlan, TopKRequest, push_down_top_k, with_constant_result};
use crate::algorithm::encode::types::{is_key_type, value_type};
use crate::expressions::{column_at, has_lambda};
use crate::functions::tagged_row_number::{Numbering, window_function_of};
use crate::operators::ranks::first_rows::TopKPerGroup;
use crate::operators::ranks::rank_exec::RankExec;
use crate::options::PrefapOptions;
use crate::plan::Plan;
use crate::projections::Projections;

/// Returns the replacement for `plan`, if `plan` keeps the top k rows of each group and the join below can use that.
pub fn with_top_k(plan: &Plan, config: &ConfigOptions) -> Result<Option<Plan>> {
    match (plan.downcast_ref::<FilterExec>(), plan.downcast_ref::<AggregateExec>()) {
        (Some(filter), _) => rewrite_rank_filter(filter, config),
        (_, Some(aggregate)) if PrefapOptions::of(config).fuse_aggregates => rewrite_first_values(aggregate, config),
        _ => Ok(None),
    }
}

/// Rewrites a filter that limits the result of a `row_number()` or `rank()` window, or `dense_rank()` to 1.
fn rewrite_rank_filter(filter: &FilterExec, config: &ConfigOptions) -> Result<Option<Plan>> {
    let projections = Projections::from(filter.input());
    let below = &projections.input;
    let Some(window) = below.downcast_ref::<BoundedWindowAggExec>() else { return Ok(None) };
    let ([function], width) = (window.window_expr(), window.input().schema().fields().len()) else { return Ok(None) };
    let max_rank = |predicate: &PhysicalExprRef| max_rank(&projections.inline(predicate)?, width);
    let (Some(udf), Some(count)) = (window_function_of(function.as_ref()), max_rank(filter.predicate())) else {
        return Ok(None);
    };
    let keeps_ties = *udf == rank_udwf() || (*udf == dense_rank_udwf() && count == 1);
    // The `sql` module plans as-of joins and subqueries with a tagged `row_number()`. Only a rank that the user wrote
    // depends on `prefap.fuse_aggregates`.
    let numbering = Numbering::of_function(udf);
    let may_be_final = numbering == Some(Numbering::TopK);
    let is_user_rank = (keeps_ties || *udf == row_number_udwf()) && PrefapOptions::of(config).fuse_aggregates;
    if !is_user_rank && numbering.is_none_or(|numbering| numbering == Numbering::RowId) {
        return Ok(None);
    }
    let (groups, order) = (function.partition_by().to_vec(), function.order_by().to_vec());
    let request = TopKRequest {
        groups,
        order,
        count,
        keeps_ties,
        finality: if may_be_final { Finality::IfInfallible } else { Finality::Never },
    };
    let Some(TopKPlan { plan, is_final }) = push_down_top_k(window.input(), &request, config)? else { return Ok(None) };

    let columns = (0..width).map(|column| column_at(&window.schema(), column)).collect();
    let ranked = match is_final {
        true => with_constant_result(window, plan)?,
        false => rank_node(&plan, request, columns, window.schema())
            .map_or_else(|| replace_children_if_necessary(Arc::clone(below), vec![plan]), Ok)?,
    };
    let mut nodes = projections.nodes.iter().rev().cloned();
    let input = nodes.try_fold(ranked, |input, node| replace_children_if_necessary(node, vec![input]))?;
    // A final join has already applied the limit on the rank, so the filter keeps only its other conjuncts.
    let tests = split_conjunction(filter.predicate()).into_iter().filter(|test| !is_final || max_rank(test).is_none());
    with_predicate(filter, conjunction_opt(tests.cloned()), input).map(Some)
}

/// Rebuilds `filter` over `input` with another predicate. Without one, only the filter's projection remains.
fn with_predicate(filter: &FilterExec, predicate: Option<PhysicalExprRef>, input: Plan) -> Result<Plan> {
    let schema = input.schema();
    Ok(match (predicate, filter.projection()) {
        (Some(predicate), _) => {
            Arc::new(FilterExecBuilder::from(filter).with_input(input).with_predicate(predicate).build()?)
        }
        (None, Some(kept)) => {
            let columns = kept.iter().map(|&column| (column_at(&schema, column), schema.field(column).name().clone()));
            Arc::new(ProjectionExec::try_new(columns, input)?)
        }
        (None, None) => input,
    })
}

/// Returns a rank above which `predicate` is never true, and at least 1. The rank is the column at `position`.
///
/// For example, `n <= 3` gives 3, `n < 3` gives 2, `n IN (1, 4)` gives 4, and `n > 3` gives `None`.
fn max_rank(predicate: &PhysicalExprRef, position: usize) -> Option<u32> {
    let is_rank = |expression: &PhysicalExprRef| {
        // A rank is a `UInt64`, which has up to 20 digits. These casts keep its value.
        let is_wide = |cast: &&CastExpr| matches!(cast.cast_type(), DataType::Int64 | DataType::Decimal128(20.., 0));
        let column = expression.downcast_ref::<CastExpr>().filter(is_wide).map_or(expression, CastExpr::expr);
        column.downcast_ref::<Column>().is_some_and(|column| column.index() == position)
    };
    let number = |expression: &PhysicalExprRef| match expression
        .downcast_ref::<Literal>()?
        .value()
        .cast_to(&DataType::UInt32)
        .ok()?
    {
        ScalarValue::UInt32(number) => number,
        _ => None,
    };
    if let Some(list) = predicate.downcast_ref::<InListExpr>().filter(|list| !list.negated() && is_rank(list.expr())) {
        return list.list().iter().try_fold(1, |highest, item| Some(number(item)?.max(highest)));
    }
    let binary = predicate.downcast_ref::<BinaryExpr>()?;
    let operands = || [binary.left(), binary.right()].map(|operand| max_rank(operand, position));
    let (operator, limit) = match *binary.op() {
        Operator::And => return operands().into_iter().flatten().min(),
        Operator::Or => return operands().into_iter().try_fold(1, |highest, rank| Some(rank?.max(highest))),
        operator if is_rank(binary.left()) => (operator, number(binary.right())?),
        operator if is_rank(binary.right()) => (operator.swap()?, number(binary.left())?),
        _ => return None,
    };
    match operator {
        Operator::Eq | Operator::LtEq => Some(limit.max(1)),
        Operator::Lt => Some(limit.max(2) - 1),
        _ => None,
    }
}

/// Rewrites a final aggregate whose functions are all `first_value` or `last_value`, and all pick the same row.
fn rewrite_first_values(final_phase: &AggregateExec, config: &ConfigOptions) -> Result<Option<Plan>> {
    let partial = partial_of(final_phase).filter(|partial| partial.filter_expr().iter().all(Option::is_none));
    let Some(partial) = partial else { return Ok(None) };
    let Some(picks) = partial.aggr_expr().iter().map(|function| as_first_value(function)).collect::<Option<Vec<_>>>()
    else {
        return Ok(None);
    };
    // If every order is a prefix of the longest one, the first row in that order is a first row in all of them.
    let order = picks.iter().map(|(_, order)| order).max_by_key(|order| order.len());
    let Some(order) = order.filter(|order| picks.iter().all(|(_, prefix)| order.starts_with(prefix))).cloned() else {
        return Ok(None);
    };
    let groups: Vec<_> = partial.group_expr().expr().iter().map(|(group, _)| Arc::clone(group)).collect();
    let columns = groups.iter().cloned().chain(picks.into_iter().map(|(argument, _)| argument)).collect();
    let request = TopKRequest { groups, order, count: 1, keeps_ties: false, finality: Finality::Never };
    let Some(TopKPlan { plan, .. }) = push_down_top_k(partial.input(), &request, config)? else { return Ok(None) };
    if let Some(node) = rank_node(&plan, request, columns, final_phase.schema()) {
        return Ok(Some(node));
    }
    let partial = replace_children_if_necessary(Arc::clone(final_phase.input()), vec![plan])?;
    replace_children_if_necessary(Arc::new(final_phase.clone()), vec![partial]).map(Some)
}

/// Builds a [`RankExec`] that outputs `columns` for the first rows of each group of `input`.
///
/// Returns `None` if there are no groups, or if that node does not support one of the types or expressions.
fn rank_node(input: &Plan, request: TopKRequest, columns: Vec<PhysicalExprRef>, schema: SchemaRef) -> Option<Plan> {
    let TopKRequest { groups, mut order, count, keeps_ties: ties_share_ranks, .. } = request;
    // Without an order any row may come first, so a grouping key stands in as the sort key.
    order.extend(groups.first().filter(|_| order.is_empty()).cloned().map(PhysicalSortExpr::new_default));
    let type_of = |expression: &PhysicalExprRef| expression.data_type(&input.schema()).unwrap_or(DataType::Null);
    let is_supported = !groups.is_empty()
        && groups.iter().map(type_of).all(|data_type| is_key_type(&data_type) && !value_type(&data_type).is_floating())
        && order.iter().all(|key| is_key_type(&type_of(&key.expr)))
        && columns
            .iter()
            .zip(schema.fields())
            .all(|(column, field)| type_of(column) == *field.data_type() && !has_lambda(column));
    let spec = TopKPerGroup { groups, order, count, ties_share_ranks, columns, schema };
    is_supported.then(|| Arc::new(RankExec::new(Arc::clone(input), Arc::new(spec))) as Plan)
}
