//! Runs `QUALIFY a = max(a) OVER (PARTITION BY …)` over a join as the top 1 of each group, with ties.
//!
//! Only those rows can pass the filter, and among them the maximum is `a` itself. The filter stays, and drops the groups
//! in which `a` is NULL.
//!
//! ```text
//! FilterExec: a = max(a)                            FilterExec: a = max(a)
//!   WindowAggExec: max(a) PARTITION BY [s.id]  ──►    ProjectionExec: a AS max(a)
//!     NestedLoopJoinExec: filter=a <= b                 PrefapGroupJoinExec: of_each=[id], best=1 with ties, by=[a DESC]
//! ```

use std::sync::Arc;

use arrow::compute::SortOptions;
use datafusion::common::config::ConfigOptions;
use datafusion::common::{Result, ScalarValue};
use datafusion::functions::math::abs;
use datafusion::functions_aggregate::min_max::{Max, Min};
use datafusion::logical_expr::Operator;
use datafusion::physical_expr::expressions::lit;
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_expr::window::PlainAggregateWindowExpr;
use datafusion::physical_expr::{PhysicalExprRef, PhysicalSortExpr, ScalarFunctionExpr, split_conjunction};
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::windows::WindowAggExec;
use datafusion::physical_plan::{ExecutionPlan, replace_children_if_necessary};

use super::outer_keys::KeyOrigin;
use super::top_k_join::{TopKPlan, TopKRequest, push_down_top_k};
use crate::algorithm::encode::types::is_key_type;
use crate::compat::version::has_no_filter;
use crate::condition::atoms::as_comparison;
use crate::expressions::{as_field, binary, column_at, through_filter};
use crate::options::PrefapOptions;
use crate::plan::{Plan, stacked};
use crate::projections::Projections;

/// The replacement for `plan`, if that is such a filter, or a projection over one.
pub fn with_window_extreme(plan: &Plan, config: &ConfigOptions) -> Result<Option<Plan>> {
    let reader = plan.downcast_ref::<ProjectionExec>();
    let node = reader.map_or(plan, ProjectionExec::input);
    let Some(filter) = node.downcast_ref::<FilterExec>().filter(|_| PrefapOptions::of(config).fuse_aggregates) else {
        return Ok(None);
    };
    let projections = Projections::from(filter.input());
    let Some(window) = projections.input.downcast_ref::<WindowAggExec>() else { return Ok(None) };
    let (schema, width) = (window.schema(), window.input().schema().fields().len());
    let Some((argument, is_max)) = extreme_of(window) else { return Ok(None) };
    let (result, attains) = (column_at(&schema, width), if is_max { Operator::GtEq } else { Operator::LtEq });
    let keeps_only_extremes = |test: &PhysicalExprRef| {
        let Some((a, operator, b)) = as_comparison(test) else { return false };
        [(a, Some(operator), b), (b, operator.swap(), a)].iter().any(|&(value, operator, extreme)| {
            (value, extreme) == (&argument, &result) && [Some(Operator::Eq), Some(attains)].contains(&operator)
        })
    };
    let (tests, data_type) = (
        Vec::from_iter(split_conjunction(filter.predicate()).into_iter().map(|test| projections.inline(test))),
        argument.data_type(&schema)?,
    );
    if !tests.iter().flatten().any(keeps_only_extremes)
        || data_type != *schema.field(width).data_type()
        || !is_key_type(&data_type)
    {
        return Ok(None);
    }
    // `=` takes -0.0 for 0.0, but a sort and `max` tell them apart. Adding zero makes them tie.
    let has_two_zeros = data_type.is_floating()
        && argument.downcast_ref::<ScalarFunctionExpr>().is_none_or(|call| *call.fun() != *abs());
    let key = if has_two_zeros {
        binary(&argument, Operator::Plus, &lit(ScalarValue::new_zero(&data_type)?))
    } else {
        Arc::clone(&argument)
    };
    let order = vec![PhysicalSortExpr::new(key, SortOptions { descending: is_max, nulls_first: false })];
    let groups = window.window_expr()[0].partition_by().to_vec();
    let request = TopKRequest { keeps_ties: true, ..TopKRequest::new(groups, KeyOrigin::Unknown, order, 1) };
    let Some(TopKPlan { plan: best, is_exact }) = push_down_top_k(window.input(), &request, config)? else {
        return Ok(None);
    };
    let ignores_result = |column: &PhysicalExprRef| {
        let inlined = through_filter(column, filter).ok().and_then(|column| projections.inline(&column));
        inlined.is_some_and(|inlined| collect_columns(&inlined).iter().all(|column| column.index() < width))
    };
    let is_unread = tests.len() == 1
        && reader.is_some_and(|reader| reader.expr().iter().all(|column| ignores_result(&column.expr)));
    let windowed: Plan = if is_exact && (!has_two_zeros || is_unread) {
        let values = (0..width).map(|column| column_at(&schema, column)).chain([argument]);
        let columns =
            Vec::from_iter(values.zip(schema.fields()).map(|(value, field)| as_field(value, &best.schema(), field)));
        Arc::new(ProjectionExec::try_new(columns, best)?)
    } else {
        replace_children_if_necessary(Arc::clone(&projections.input), vec![best])?
    };
    let above = Vec::from_iter(reader.map(|_| plan).into_iter().chain([node]).chain(&projections.nodes).cloned());
    stacked(&above, windowed).map(Some)
}

/// The argument of the window's one function, if that is a `min` or a `max` of whole partitions, and which of the two.
fn extreme_of(window: &WindowAggExec) -> Option<(PhysicalExprRef, bool)> {
    let [function] = window.window_expr() else { return None };
    let (call, frame) = (function.as_any().downcast_ref::<PlainAggregateWindowExpr>()?, function.get_window_frame());
    let aggregate = call.get_aggregate_expr().fun().inner();
    let is_whole =
        frame.start_bound.is_unbounded() && frame.end_bound.is_unbounded() && !function.partition_by().is_empty();
    let is_extreme = (aggregate.is::<Max>() || aggregate.is::<Min>()) && has_no_filter(call);
    (is_whole && is_extreme).then_some((function.expressions().pop()?, aggregate.is::<Max>()))
}
