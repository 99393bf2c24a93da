//! Retypes an expression to microseconds if it may yield a constant outside the range of nanosecond timestamps.
//!
//! Such a constant is called *far* here, and typically marks an open end. `coalesce(t, TIMESTAMP '9999-12-31')` has the
//! type `Timestamp(ns)`, which ends in 2262, so DataFusion refuses to plan it. As a `Timestamp(µs)` it can be a column:
//!
//! ```text
//! coalesce(t, TIMESTAMP '9999-12-31')   ──►   from_nanoseconds(coalesce(ns(t), ns('9999-12-31')), Timestamp(µs))
//! ```
//!
//! A `t` with more than six decimals is then an error, unless the expression is only compared: a comparison takes the
//! outer conversion off again.

use std::sync::Arc;

use arrow::datatypes::{DataType, FieldRef, TimeUnit};
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, Result, ScalarValue};
use datafusion::functions::core::{greatest, least, nullif};
use datafusion::functions_window::lead_lag::{lag_udwf, lead_udwf};
use datafusion::logical_expr::{Cast, Expr, LogicalPlan, Values, WindowFunctionDefinition, cast};

use super::conversions::from_nanoseconds;
use super::nanoseconds::{Converter, calls, choices, constant};
use super::plan_nodes::{has_expression, input_schema, rewrite_expressions};
use crate::time_units::SECOND;

/// Retypes all such expressions in `plan`. If this changes the plan, its types have to be coerced again.
pub fn make_room_for_far_constants(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    // The types of the columns that a statement writes to are fixed.
    if matches!(plan, LogicalPlan::Dml(_)) {
        return Ok(Transformed::no(plan));
    }
    let mut has_new_types = false;
    plan.transform_up_with_subqueries(|node| {
        let node = if has_new_types { retype_outer_references(node)? } else { node };
        let node = match node {
            LogicalPlan::Values(values) => coarsen_values(values)?.update_data(LogicalPlan::Values),
            _ if has_expression(&node, |part| is_far(part) || matches!(part, Expr::WindowFunction(_)))? => {
                rewrite_expressions(node, coarsen)?
            }
            _ => Transformed::no(node),
        };
        has_new_types |= node.transformed;
        if has_new_types { node.data.recompute_schema().map(Transformed::yes) } else { Ok(node) }
    })
}

fn is_far(time: &Expr) -> bool {
    may_be_beyond(time, 1) || may_be_beyond(time, -1)
}

/// Whether `time` may be a constant after the last nanosecond timestamp, or if `sign` is -1, before the first.
fn may_be_beyond(time: &Expr, sign: i64) -> bool {
    if let Expr::Cast(Cast { expr, field }) = time {
        if !matches!(field.data_type(), DataType::Timestamp(TimeUnit::Nanosecond, _)) || constant(time).is_some() {
            return false;
        }
        return match constant(expr).map(|value| value.cast_to(&DataType::Timestamp(TimeUnit::Second, None))) {
            Some(Ok(ScalarValue::TimestampSecond(Some(seconds), _))) => {
                seconds.saturating_mul(sign) >= i64::MAX / SECOND
            }
            _ => may_be_beyond(expr, sign),
        };
    }
    let (values, extreme_inward) = (choices(time), if sign > 0 { least } else { greatest });
    match values.first() {
        None => false,
        Some(first) if calls(time, &nullif()) => may_be_beyond(first, sign),
        Some(_) if calls(time, &extreme_inward()) => values.iter().all(|value| may_be_beyond(value, sign)),
        Some(_) => values.iter().any(|value| may_be_beyond(value, sign)),
    }
}

/// Retypes `expression` if it may be far, or the first argument of a `lead` or `lag` whose default may be.
fn coarsen(expression: &mut Expr, schema: &DFSchema) -> Result<bool> {
    let converter = Converter::new(schema);
    if let Expr::WindowFunction(window) = expression
        && let WindowFunctionDefinition::WindowUDF(function) = &window.fun
        && [lead_udwf(), lag_udwf()].contains(function)
        && let [time, _, default] = &mut window.params.args[..]
    {
        // `lead` and `lag` cast their default to the type of their first argument.
        return Ok(is_far(&cast(default.clone(), converter.type_of(time))) && to_microseconds(time, converter)?);
    }
    Ok(is_far(expression) && to_microseconds(expression, converter)?)
}

fn to_microseconds(time: &mut Expr, converter: Converter) -> Result<bool> {
    let Some(target) = in_microseconds(&converter.type_of(time)) else { return Ok(false) };
    *time = from_nanoseconds(converter.convert(time), &target)?;
    Ok(true)
}

fn in_microseconds(data_type: &DataType) -> Option<DataType> {
    match data_type {
        DataType::Timestamp(TimeUnit::Nanosecond, zone) => {
            Some(DataType::Timestamp(TimeUnit::Microsecond, zone.clone()))
        }
        _ => None,
    }
}

fn retyped(field: &FieldRef, data_type: DataType) -> FieldRef {
    Arc::new(field.as_ref().clone().with_data_type(data_type))
}

/// Retypes each column of a `VALUES` list that has a far constant, in all of its rows.
fn coarsen_values(Values { schema, mut values }: Values) -> Result<Transformed<Values>> {
    let (mut fields, mut has_changed, no_columns) = (Vec::new(), false, DFSchema::empty());
    for (column, (table, field)) in schema.iter().enumerate() {
        let target = in_microseconds(field.data_type()).filter(|_| values.iter().any(|row| is_far(&row[column])));
        if let Some(target) = &target {
            for row in &mut values {
                row[column] = from_nanoseconds(Converter::new(&no_columns).convert(&row[column]), target)?;
            }
            has_changed = true;
        }
        fields.push((table.cloned(), target.map_or_else(|| Arc::clone(field), |target| retyped(field, target))));
    }
    let schema =
        if has_changed { Arc::new(DFSchema::new_with_metadata(fields, schema.metadata().clone())?) } else { schema };
    Ok(Transformed::new_transformed(Values { schema, values }, has_changed))
}

/// Updates the outer references to retyped columns in the subqueries of `node`. Each holds a copy of its column's type.
fn retype_outer_references(node: LogicalPlan) -> Result<LogicalPlan> {
    let outer = input_schema(&node)?;
    let retype = |reference: &mut Expr| {
        let Expr::OuterReferenceColumn(field, column) = reference else { return false };
        let actual = outer.qualified_field_from_column(column).ok().map(|(_, actual)| actual.data_type());
        let target = in_microseconds(field.data_type()).filter(|target| Some(target) == actual);
        target.map(|target| *field = retyped(field, target)).is_some()
    };
    let retype_all = |subquery: LogicalPlan| {
        subquery.transform_up_with_subqueries(|mut inner| {
            if let LogicalPlan::Subquery(subquery) = &mut inner {
                subquery.outer_ref_columns.iter_mut().for_each(|reference| _ = retype(reference));
            }
            rewrite_expressions(inner, |part, _| Ok(retype(part)))?.data.recompute_schema().map(Transformed::yes)
        })
    };
    let node = node.map_subqueries(retype_all)?.data;
    Ok(if matches!(node, LogicalPlan::Join(_)) { node.map_children(retype_all)?.data } else { node })
}
