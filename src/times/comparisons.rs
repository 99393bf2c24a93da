//! Makes operators, functions, join keys and sort keys compare times by their nanoseconds.
//!
//! A *time* is a date, a timestamp, a duration or an interval. DataFusion compares intervals field by field, and its
//! casts between units can overflow. `ns(x)` below is `x` as a 128-bit number of nanoseconds, which has neither fault.
//! With intervals `i` and `j`:
//!
//! ```text
//! i = j             ns(i) = ns(j)
//! ORDER BY i        ORDER BY ns(i)
//! max(i)            first_value(i ORDER BY ns(i) DESC NULLS LAST)
//! greatest(i, j)    CASE greatest(ns(i), ns(j)) WHEN ns(j) THEN j ELSE i END
//! ```
//!
//! Sort keys that must keep their type stay as they are: those of `DISTINCT ON`, of `DISTINCT` and `WITHIN GROUP`
//! aggregates, and of some windows.
//!
//! It also corrects `extract(epoch FROM …)` of a duration or an interval.

use arrow::datatypes::DataType;
use datafusion::common::tree_node::Transformed;
use datafusion::common::{Result, ScalarValue};
use datafusion::functions::core::{greatest, least, nullif};
use datafusion::functions::datetime::date_part;
use datafusion::functions_aggregate::first_last::first_value_udaf;
use datafusion::functions_aggregate::min_max::{max_udaf, min_udaf};
use datafusion::logical_expr::expr::{AggregateFunction, InSubquery, SetComparison, WindowFunctionParams};
use datafusion::logical_expr::{
    Case, Distinct, Expr, LogicalPlan, SortExpr, Subquery, WindowFrameBound, WindowFrameUnits, cast, lit,
};

use super::conversions::{from_nanoseconds, is_interval, resolution};
use super::nanoseconds::{Converter, calls, choices, constant};
use super::plan_nodes::{compared_operands, has_expression, input_schema, is_comparison, rewrite_expressions};
use crate::time_units::SECOND;

/// Rewrites one node of a plan whose types are coerced. Its columns keep their names and types.
pub fn compare_nanoseconds(mut node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let has_new_keys = convert_keys(&mut node)?;
    if !has_expression(&node, may_compare)? {
        return Ok(Transformed::new_transformed(node, has_new_keys));
    }
    let may_convert_window_order = may_convert_window_order(&node);
    let rewritten = rewrite_expressions(node, |expression, schema| {
        let converter = Converter::new(schema);
        Ok(match expression {
            Expr::InSubquery(InSubquery { expr, subquery, .. })
            | Expr::SetComparison(SetComparison { expr, subquery, .. }) => convert_set(expr, subquery, converter),
            Expr::AggregateFunction(aggregate) => convert_aggregate(aggregate, converter),
            Expr::WindowFunction(window) => {
                may_convert_window_order && convert_order(&mut window.params.order_by, converter)
            }
            Expr::ScalarFunction(_) => {
                let replacement =
                    greatest_least_or_nullif(expression, converter)?.or_else(|| epoch(expression, converter));
                replacement.map(|replacement| *expression = replacement).is_some()
            }
            _ => convert_operands(compared_operands(expression), converter),
        })
    })?;
    Ok(Transformed::new_transformed(rewritten.data, rewritten.transformed || has_new_keys))
}

/// A cheap test that rules out the expressions which certainly compare nothing.
fn may_compare(expression: &Expr) -> bool {
    match expression {
        Expr::BinaryExpr(binary) => is_comparison(binary.op),
        Expr::Column(_) | Expr::Literal(..) | Expr::Alias(_) | Expr::Cast(_) => false,
        _ => true,
    }
}

/// Converts the keys that `node` itself compares or sorts by. Like the other `convert_*` functions, it returns whether
/// it changed anything.
fn convert_keys(node: &mut LogicalPlan) -> Result<bool> {
    if !matches!(node, LogicalPlan::Join(_) | LogicalPlan::Sort(_) | LogicalPlan::Distinct(_)) {
        return Ok(false);
    }
    let schema = input_schema(node)?;
    let converter = Converter::new(&schema);
    Ok(match node {
        LogicalPlan::Join(join) => {
            join.on.iter_mut().fold(false, |any, (left, right)| any | convert_operands(vec![left, right], converter))
        }
        LogicalPlan::Sort(sort) => convert_order(&mut sort.expr, converter),
        // The leading sort keys have to stay equal to the `DISTINCT ON` expressions.
        LogicalPlan::Distinct(Distinct::On(distinct)) => {
            let order = distinct.sort_expr.as_mut().and_then(|order| order.get_mut(distinct.on_expr.len()..));
            order.is_some_and(|order| convert_order(order, converter))
        }
        _ => false,
    })
}

fn convert_operands(operands: Vec<&mut Expr>, converter: Converter) -> bool {
    let times: Vec<&Expr> = operands.iter().map(|operand| &**operand).collect();
    let Some(converted) = converter.convert_all_if_needed(&times) else { return false };
    operands.into_iter().zip(converted).for_each(|(operand, nanoseconds)| *operand = nanoseconds);
    true
}

fn convert_order(order: &mut [SortExpr], converter: Converter) -> bool {
    order.iter_mut().fold(false, |any, key| any | convert_operands(vec![&mut key.expr], converter))
}

/// Converts both sides of an `IN`, `ANY` or `ALL` with a subquery, if either needs it.
fn convert_set(time: &mut Expr, set: &mut Subquery, converter: Converter) -> bool {
    let Some(converted) = converter.subquery(set, converter.convert_if_needed(time).is_some()) else { return false };
    (*time, *set) = (converter.convert(time), converted);
    true
}

/// Whether `node` is a window whose `ORDER BY` keys may be converted. Its functions have to share one order, and none
/// may have a `RANGE` offset, since that is in the type of the original key.
fn may_convert_window_order(node: &LogicalPlan) -> bool {
    fn parameters(function: &Expr) -> Option<&WindowFunctionParams> {
        match function {
            Expr::Alias(alias) => parameters(&alias.expr),
            Expr::WindowFunction(window) => Some(&window.params),
            _ => None,
        }
    }
    let LogicalPlan::Window(window) = node else { return false };
    let all: Vec<_> = window.window_expr.iter().filter_map(parameters).collect();
    let is_offset = |bound: &WindowFrameBound| !bound.is_unbounded() && *bound != WindowFrameBound::CurrentRow;
    all.iter().all(|WindowFunctionParams { order_by, window_frame: frame, .. }| {
        let has_offset = is_offset(&frame.start_bound) || is_offset(&frame.end_bound);
        *order_by == all[0].order_by && !(frame.units == WindowFrameUnits::Range && has_offset)
    })
}

/// Turns the `min` or `max` of intervals into the first of them in order of length, and converts the `ORDER BY` of any
/// other aggregate.
fn convert_aggregate(AggregateFunction { func, params }: &mut AggregateFunction, converter: Converter) -> bool {
    if let [interval] = &params.args[..]
        && (*func == min_udaf() || *func == max_udaf())
        && is_interval(&converter.type_of(interval))
    {
        params.order_by = vec![converter.convert(interval).sort(*func == min_udaf(), false)];
        (*func, params.distinct) = (first_value_udaf(), false);
        return true;
    }
    // With `DISTINCT` or `WITHIN GROUP`, the sort key has to stay equal to the argument.
    !params.distinct && !func.supports_within_group_clause() && convert_order(&mut params.order_by, converter)
}

/// Rewrites a `greatest`, `least` or `nullif` to compare nanoseconds, and still return a time of its original type.
fn greatest_least_or_nullif(call: &Expr, converter: Converter) -> Result<Option<Expr>> {
    let Some(function) = [greatest(), least(), nullif()].into_iter().find(|udf| calls(call, udf)) else {
        return Ok(None);
    };
    let (values, data_type) = (choices(call), converter.type_of(call));
    let Some(nanoseconds) = converter.convert_all_if_needed(&values) else { return Ok(None) };
    if !is_interval(&data_type) {
        return from_nanoseconds(function.call(nanoseconds), &data_type).map(Some);
    }
    // An interval cannot be made from its length, so the length only says which operand to return.
    let branch = |when: &Expr, then: &Expr| (Box::new(when.clone()), Box::new(then.clone()));
    let (base, branches) = match &nanoseconds[..] {
        [first, other] if function == nullif() => {
            (first.clone(), vec![branch(other, &lit(ScalarValue::try_from(&data_type)?))])
        }
        [_, others @ ..] if !others.is_empty() => {
            let branches = others.iter().zip(&values[1..]).map(|(length, value)| branch(length, value)).collect();
            (function.call(nanoseconds.clone()), branches)
        }
        _ => return Ok(None),
    };
    Ok(Some(Expr::Case(Case::new(Some(Box::new(base)), branches, Some(Box::new(values[0].clone()))))))
}

/// Rewrites the `epoch` of a duration, whose fraction DataFusion drops, or of an interval, whose years it counts as 360
/// days.
fn epoch(call: &Expr, converter: Converter) -> Option<Expr> {
    /// Here alone, SQL gives a year 365.25 days and not 360.
    const FURTHER_SECONDS_OF_A_YEAR: f64 = 5.25 * 86_400.0;
    let Expr::ScalarFunction(function) = call else { return None };
    let [part, duration] = &function.args[..] else { return None };
    if !calls(call, &date_part())
        || !constant(part)?.try_as_str()??.trim_matches(['\'', '"']).eq_ignore_ascii_case("epoch")
    {
        return None;
    }
    let seconds = |steps, step: i64| cast(steps, DataType::Float64) / lit((SECOND / step) as f64);
    match (converter.type_of(duration), converter.convert_if_needed(duration)) {
        (DataType::Duration(_), Some(nanoseconds)) => Some(seconds(nanoseconds, 1)),
        (data_type @ DataType::Duration(_), None) => {
            Some(seconds(cast(duration.clone(), DataType::Int64), resolution(&data_type)?))
        }
        (DataType::Interval(_), Some(nanoseconds)) => {
            let years = cast(date_part().call(vec![lit("year"), duration.clone()]), DataType::Float64);
            Some(seconds(nanoseconds, 1) + years * lit(FURTHER_SECONDS_OF_A_YEAR))
        }
        _ => None,
    }
}
