//! Recognizes the windows and aggregates that keep only the first k rows of each group of a join's output.
//!
//! This is the "greatest n per group" query. It is written as a filter on `row_number()` or `rank()`, or as an
//! aggregate of `first_value` and `last_value`, which `DISTINCT ON` also becomes. [`super::top_k_join`] makes a
//! group join of the join below, which takes the place of the window:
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
//! PrefapGroupJoinExec: on=[a <= b], of_each=[id], best=3, by=[a DESC]
//!   r
//!   s
//! ```
//!
//! For `first_value(r.id ORDER BY a DESC) … GROUP BY s.id`, k is 1, and it replaces both phases of the aggregate. So
//! it does for `min(abs(a - b))`.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::{Result, ScalarValue};
use datafusion::config::ConfigOptions;
use datafusion::functions_window::rank::{dense_rank_udwf, rank_udwf};
use datafusion::functions_window::row_number::row_number_udwf;
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::PhysicalSortExpr;
use datafusion::physical_expr::expressions::{BinaryExpr, CastExpr, Column, InListExpr, Literal};
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_expr::{PhysicalExprRef, conjunction_opt, split_conjunction};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::aggregates::AggregateExec;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::filter::{FilterExec, FilterExecBuilder};
use datafusion::physical_plan::projection::{ProjectionExec, ProjectionExpr};
use datafusion::physical_plan::sorts::sort::SortExec;
use datafusion::physical_plan::windows::BoundedWindowAggExec;

use super::measures::{Call, partial_of};
use super::outer_keys::{KeyOrigin, with_constant_result};
use super::top_k_join::Worthwhile;
use super::top_k_join::{TopKPlan, TopKRequest, push_down_top_k};
use crate::algorithm::encode::types::value_type;
use crate::expressions::as_field;
use crate::expressions::{column_at, through_filter};
use crate::functions::tagged_row_number::{Numbering, window_function_of};
use crate::options::PrefapOptions;
use crate::plan::{Plan, stacked};
use crate::projections::Projections;

/// Returns the replacement for `plan`, if `plan` keeps the top k rows of each group and the join below can use that.
pub fn with_top_k(plan: &Plan, config: &ConfigOptions) -> Result<Option<Plan>> {
    if let Some(filter) = plan.downcast_ref::<FilterExec>() {
        return rewrite_rank_filter(filter, None, config);
    }
    if let Some(projection) = plan.downcast_ref::<ProjectionExec>()
        && let Some(filter) = projection.input().downcast_ref::<FilterExec>()
    {
        let input = rewrite_rank_filter(filter, Some(projection), config)?;
        return input.map(|input| replace_children_if_necessary(Arc::clone(plan), vec![input])).transpose();
    }
    match (plan.downcast_ref::<AggregateExec>(), plan.downcast_ref::<SortExec>()) {
        _ if !PrefapOptions::of(config).fuse_aggregates => Ok(None),
        (Some(aggregate), _) => rewrite_first_values(aggregate, Worthwhile::AsOf, config),
        (_, Some(sort)) => rewrite_limited_sort(plan, sort, config),
        _ => Ok(None),
    }
}

/// Like [`with_top_k`], for an aggregate that has the `min` or `max` of a score, such as the least distance.
pub fn with_extreme_score(plan: &Plan, config: &ConfigOptions) -> Result<Option<Plan>> {
    let aggregate = plan.downcast_ref::<AggregateExec>().filter(|_| PrefapOptions::of(config).fuse_aggregates);
    aggregate.map_or(Ok(None), |aggregate| rewrite_first_values(aggregate, Worthwhile::BoundedScore, config))
}

/// For `ORDER BY score LIMIT k`, the whole join is one group. The sort stays, since the join finds a few more rows.
fn rewrite_limited_sort(plan: &Plan, sort: &SortExec, config: &ConfigOptions) -> Result<Option<Plan>> {
    let Some(count) = sort.fetch().and_then(|rows| u32::try_from(rows).ok()).filter(|&rows| rows > 0) else {
        return Ok(None);
    };
    if sort.preserve_partitioning() {
        return Ok(None);
    }
    let request = TopKRequest {
        worthwhile: Worthwhile::BoundedScore,
        ..TopKRequest::new(Vec::new(), KeyOrigin::Unknown, sort.expr().to_vec(), count)
    };
    let input = push_down_top_k(sort.input(), &request, config)?;
    input.map(|input| replace_children_if_necessary(Arc::clone(plan), vec![input.plan])).transpose()
}

/// A filter that limits the result of a `row_number()` or `rank()` window, or `dense_rank()` to 1.
pub struct RankFilter {
    /// Those between the filter and the window, which is their input.
    pub projections: Projections,
    /// Over the input of the window.
    pub request: TopKRequest,
    /// The conjuncts that some of the first k rows may fail.
    other_tests: Vec<PhysicalExprRef>,
    /// Whether the window is the user's own. The `sql` module plans as-of joins and subqueries with a tagged one.
    is_written: bool,
}

impl RankFilter {
    pub fn of(filter: &FilterExec) -> Option<Self> {
        let projections = Projections::from(filter.input());
        let window = projections.input.downcast_ref::<BoundedWindowAggExec>()?;
        let ([function], width) = (window.window_expr(), window.input().schema().fields().len()) else { return None };
        let (udf, count) =
            (window_function_of(function.as_ref())?, max_rank(&projections.inline(filter.predicate())?, width)?);
        let keeps_ties = *udf == rank_udwf() || (*udf == dense_rank_udwf() && count == 1);
        let (is_written, numbering) = (keeps_ties || *udf == row_number_udwf(), Numbering::of_function(udf));
        if !is_written && numbering.is_none_or(|numbering| numbering == Numbering::RowId) {
            return None;
        }
        let is_implied = |test: &PhysicalExprRef| {
            projections.inline(test).is_some_and(|test| passes_ranks_up_to(&test, width, count))
        };
        let other_tests =
            Vec::from_iter(split_conjunction(filter.predicate()).into_iter().filter(|test| !is_implied(test)).cloned());
        let is_only_filtered = numbering == Some(Numbering::TopK);
        let request = TopKRequest {
            groups: function.partition_by().to_vec(),
            origin: if is_only_filtered { KeyOrigin::MayBeRowId } else { KeyOrigin::Unknown },
            order: function.order_by().to_vec(),
            count,
            keeps_ties,
            worthwhile: Worthwhile::Always,
            rank: (count > 1 && !is_only_filtered).then(|| Arc::clone(&window.schema().fields()[width])),
        };
        Some(Self { projections, request, other_tests, is_written })
    }

    /// Whether the filter keeps just the first k rows of each group, and all of those.
    pub fn keeps_all_first_rows(&self) -> bool {
        self.other_tests.is_empty()
    }
}

/// `reader` is the node above, if that is a projection. The ranks are not computed if it drops them.
fn rewrite_rank_filter(
    filter: &FilterExec,
    reader: Option<&ProjectionExec>,
    config: &ConfigOptions,
) -> Result<Option<Plan>> {
    let ranked =
        RankFilter::of(filter).filter(|ranked| !ranked.is_written || PrefapOptions::of(config).fuse_aggregates);
    let Some(RankFilter { projections, mut request, other_tests, .. }) = ranked else { return Ok(None) };
    let Some(window) = projections.input.downcast_ref::<BoundedWindowAggExec>() else { return Ok(None) };
    let width = window.input().schema().fields().len();
    let ignores_rank = |column: &ProjectionExpr| {
        let inlined = through_filter(&column.expr, filter).ok().and_then(|column| projections.inline(&column));
        inlined.is_some_and(|inlined| collect_columns(&inlined).iter().all(|column| column.index() < width))
    };
    if other_tests.is_empty() && reader.is_some_and(|reader| reader.expr().iter().all(ignores_rank)) {
        request.rank = None;
    }
    let Some(TopKPlan { plan, is_exact }) = push_down_top_k(window.input(), &request, config)? else { return Ok(None) };
    let ranked = match (is_exact, &request.rank) {
        (true, Some(_)) => plan,
        (true, None) => with_constant_result(window, plan)?,
        (false, _) => replace_children_if_necessary(Arc::clone(&projections.input), vec![plan])?,
    };
    let input = stacked(&projections.nodes, ranked)?;
    let predicate = if is_exact { conjunction_opt(other_tests) } else { Some(Arc::clone(filter.predicate())) };
    with_predicate(filter, predicate, input).map(Some)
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
    if let Some(list) =
        predicate.downcast_ref::<InListExpr>().filter(|list| !list.negated() && is_rank(list.expr(), position))
    {
        return list.list().iter().try_fold(1, |highest, item| Some(number(item)?.max(highest)));
    }
    let binary = predicate.downcast_ref::<BinaryExpr>()?;
    let operands = || [binary.left(), binary.right()].map(|operand| max_rank(operand, position));
    match *binary.op() {
        Operator::And => operands().into_iter().flatten().min(),
        Operator::Or => operands().into_iter().try_fold(1, |highest, rank| Some(rank?.max(highest))),
        _ => match compared_rank(predicate, position)? {
            (Operator::Eq | Operator::LtEq, limit) => Some(limit.max(1)),
            (Operator::Lt, limit) => Some(limit.max(2) - 1),
            _ => None,
        },
    }
}

/// Whether `predicate` is sure to be true for all ranks from 1 to `count`.
fn passes_ranks_up_to(predicate: &PhysicalExprRef, position: usize, count: u32) -> bool {
    match compared_rank(predicate, position) {
        Some((Operator::Eq, 1)) => count == 1,
        Some((Operator::LtEq, limit)) => count <= limit,
        Some((Operator::Lt, limit)) => count < limit,
        Some((Operator::GtEq, ..=1) | (Operator::Gt, 0)) => true,
        _ => false,
    }
}

/// Reads `predicate` as `rank <operator> number`.
fn compared_rank(predicate: &PhysicalExprRef, position: usize) -> Option<(Operator, u32)> {
    let binary = predicate.downcast_ref::<BinaryExpr>()?;
    match is_rank(binary.left(), position) {
        true => Some((*binary.op(), number(binary.right())?)),
        false => Some((binary.op().swap()?, number(binary.left())?)).filter(|_| is_rank(binary.right(), position)),
    }
}

fn is_rank(expression: &PhysicalExprRef, position: usize) -> bool {
    // A rank is a `UInt64`, which has up to 20 digits. These casts keep its value.
    let is_wide = |cast: &&CastExpr| matches!(cast.cast_type(), DataType::Int64 | DataType::Decimal128(20.., 0));
    let column = expression.downcast_ref::<CastExpr>().filter(is_wide).map_or(expression, CastExpr::expr);
    column.downcast_ref::<Column>().is_some_and(|column| column.index() == position)
}

fn number(expression: &PhysicalExprRef) -> Option<u32> {
    match expression.downcast_ref::<Literal>()?.value().cast_to(&DataType::UInt32).ok()? {
        ScalarValue::UInt32(number) => number,
        _ => None,
    }
}

/// Rewrites a final aggregate whose functions are all `first_value` or `last_value`, and all pick the same row.
///
/// `min(x)` counts as `first_value(x ORDER BY x)`, and `max` likewise. Those have shortcuts of their own, so
/// `for_extremes` says which searches are better.
fn rewrite_first_values(
    final_phase: &AggregateExec,
    for_extremes: Worthwhile,
    config: &ConfigOptions,
) -> Result<Option<Plan>> {
    let Some(partial) = partial_of(final_phase) else { return Ok(None) };
    let (calls, mut worthwhile) = (Call::all_of(partial), Worthwhile::Always);
    let picks = calls.iter().map(|call| {
        let first = call.as_first_value().filter(|_| call.filter.is_none());
        first.map(|(argument, order)| (Arc::clone(argument), order)).or_else(|| {
            worthwhile = for_extremes;
            call.as_extreme(&partial.input().schema())
        })
    });
    let Some(picks) = picks.collect::<Option<Vec<_>>>() else { return Ok(None) };
    // If every order is a prefix of the longest one, the first row in that order is a first row in all of them.
    let order = picks.iter().map(|(_, order)| order).max_by_key(|order| order.len());
    let Some(order) = order.filter(|order| picks.iter().all(|(_, prefix)| order.starts_with(prefix))).cloned() else {
        return Ok(None);
    };
    // A grouped `min` or `max` has its own way with NaN.
    let is_float = |key: &PhysicalSortExpr| {
        key.expr.data_type(&partial.input().schema()).is_ok_and(|data_type| value_type(&data_type).is_floating())
    };
    if worthwhile == Worthwhile::AsOf && order.iter().any(is_float) {
        return Ok(None);
    }
    let groups: Vec<_> = partial.group_expr().expr().iter().map(|(group, _)| Arc::clone(group)).collect();
    let columns = Vec::from_iter(groups.iter().cloned().chain(picks.into_iter().map(|(argument, _)| argument)));
    let (input, schema) = (partial.input().schema(), final_phase.schema());
    if !columns
        .iter()
        .zip(schema.fields())
        .all(|(column, field)| column.data_type(&input).is_ok_and(|data_type| data_type == *field.data_type()))
    {
        return Ok(None);
    }
    let request = TopKRequest { worthwhile, ..TopKRequest::new(groups, KeyOrigin::MayBeRowId, order, 1) };
    let Some(TopKPlan { plan, is_exact }) = push_down_top_k(partial.input(), &request, config)? else {
        return Ok(None);
    };
    if is_exact {
        let column = |(column, field)| as_field(column, &input, field);
        return Ok(Some(Arc::new(ProjectionExec::try_new(
            columns.into_iter().zip(schema.fields()).map(column),
            plan,
        )?)));
    }
    let partial = replace_children_if_necessary(Arc::clone(final_phase.input()), vec![plan])?;
    replace_children_if_necessary(Arc::new(final_phase.clone()), vec![partial]).map(Some)
}
