//! Recognizes the subqueries that DataFusion's own rules plan correctly, and which therefore keep their plans.
//!
//! | Subquery | Where |
//! |---|---|
//! | uncorrelated scalar | anywhere |
//! | scalar aggregate of a filter that is correlated by equalities | `WHERE`, `HAVING` or a select list |
//! | `EXISTS`, uncorrelated or over one correlated filter | `WHERE` or `HAVING` |
//! | `IN` of the same, and uncorrelated `NOT IN` | a conjunct of those |

use std::collections::HashSet;

use datafusion::common::tree_node::TreeNode;
use datafusion::common::{Column, DFSchema};
use datafusion::logical_expr::expr::InSubquery;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{BinaryExpr, Expr, Filter, LogicalPlan, Operator, Projection};

use super::scopes::has_subquery;
use crate::compat::outer_references::{is_correlated, position_of, subquery_of};

/// Whether DataFusion plans all subqueries in `expression`, which belongs to `node`, correctly. If `node` is a filter,
/// `expression` is one of its conjuncts.
pub fn is_left_to_datafusion(expression: &Expr, node: &LogicalPlan) -> bool {
    let outer = match node {
        LogicalPlan::Filter(Filter { input, .. }) | LogicalPlan::Projection(Projection { input, .. }) => {
            Some(input.schema())
        }
        _ => None,
    };
    let in_filter = outer.filter(|_| matches!(node, LogicalPlan::Filter(_)));
    let is_left = |part: &Expr, plan: &LogicalPlan| match part {
        Expr::ScalarSubquery(_) => {
            !is_correlated(plan) || outer.is_some_and(|outer| is_equality_aggregate(plan, outer))
        }
        Expr::Exists(_) => {
            in_filter.is_some_and(|outer| !is_correlated(plan) || selected_from_filter(plan, outer).is_some())
        }
        Expr::InSubquery(within) => {
            std::ptr::eq(part, expression) && in_filter.is_some_and(|outer| is_plain_in(within, outer))
        }
        _ => false,
    };
    let needs_rewrite = |part: &Expr| Ok(subquery_of(part).is_some_and(|found| !is_left(part, &found.subquery)));
    !expression.exists(needs_rewrite).unwrap_or(true)
}

/// Whether DataFusion plans this `IN` or `NOT IN` correctly, as a conjunct of a filter over `outer`.
fn is_plain_in(InSubquery { expr, subquery, negated }: &InSubquery, outer: &DFSchema) -> bool {
    // DataFusion treats NULLs in `NOT IN` correctly only in a hash join on one key with no filter.
    let plan = subquery.subquery.as_ref();
    let is_key = expr.any_column_refs() && !has_subquery(expr);
    if !is_correlated(plan) {
        return is_key && matches!(plan, LogicalPlan::Projection(_));
    }
    let selects_column = |(values, names): (&[Expr], HashSet<&Column>)| match values {
        [Expr::Column(selected)] => names.iter().all(|&other| other == selected || other.name != selected.name),
        _ => false,
    };
    is_key && !negated && selected_from_filter(plan, outer).is_some_and(selects_column)
}

/// The select list of a plain `SELECT … FROM … WHERE …`, and the result of [`correlated_columns`].
fn selected_from_filter<'a>(plan: &'a LogicalPlan, outer: &DFSchema) -> Option<(&'a [Expr], HashSet<&'a Column>)> {
    let LogicalPlan::Projection(Projection { expr: values, input, .. }) = plan else { return None };
    let is_plain = |value: &Expr| matches!(value, Expr::Column(_) | Expr::Literal(..));
    Some((values.as_slice(), correlated_columns(input, outer)?)).filter(|_| values.iter().all(is_plain))
}

/// The inner columns of the correlated conjuncts, if `plan` is a filter that DataFusion can pull up.
///
/// DataFusion puts those columns under one alias and matches them by name, so their names have to be unique.
fn correlated_columns<'a>(plan: &'a LogicalPlan, outer: &DFSchema) -> Option<HashSet<&'a Column>> {
    let LogicalPlan::Filter(Filter { predicate, input, .. }) = plan else { return None };
    // The field in an outer reference is from before type coercion, and before a `ROLLUP` made it nullable.
    let is_faulty = |part: &Expr| {
        let Expr::OuterReferenceColumn(field, column) = part else { return Ok(false) };
        let is_current = position_of(outer, column).is_some_and(|position| outer.field(position) == field);
        Ok(!is_current || input.schema().has_column(column))
    };
    if has_subquery(predicate) || predicate.is_volatile() || predicate.exists(is_faulty).ok()? || is_correlated(input) {
        return None;
    }
    let correlated = split_conjunction(predicate).into_iter().filter(|test| test.contains_outer());
    let columns: HashSet<_> = correlated.flat_map(Expr::column_refs).collect();
    let fields = input.schema().fields();
    let is_unique = |column: &&Column| fields.iter().filter(|field| *field.name() == column.name).count() == 1;
    columns.iter().all(is_unique).then_some(columns)
}

/// Whether `plan` is a simple aggregate without `GROUP BY`, over a filter that only equalities correlate.
fn is_equality_aggregate(plan: &LogicalPlan, outer: &DFSchema) -> bool {
    let LogicalPlan::Projection(Projection { expr: values, input, schema, .. }) = plan else { return false };
    let LogicalPlan::Aggregate(aggregate) = input.as_ref() else { return false };
    let (LogicalPlan::Filter(filter), Some(keys)) =
        (aggregate.input.as_ref(), correlated_columns(&aggregate.input, outer))
    else {
        return false;
    };
    // DataFusion groups by the column, so there must be no cast that could make two of its values equal.
    let is_key = |key: &Expr, other: &Expr| key.try_as_col().is_some() && !other.any_column_refs();
    let is_equality = |test: &Expr| match test {
        Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right }) => is_key(left, right) || is_key(right, left),
        _ => false,
    };
    // DataFusion evaluates the select list during planning, for outer rows without a match, so it has to be simple.
    let is_unsupported = |part: &Expr| {
        Ok(match part {
            Expr::Alias(_) | Expr::Column(_) | Expr::Literal(..) | Expr::Cast(_) => false,
            Expr::BinaryExpr(binary) => !matches!(binary.op, Operator::Plus | Operator::Minus | Operator::Multiply),
            _ => true,
        })
    };
    aggregate.group_expr.is_empty()
        && aggregate.aggr_expr.iter().all(|function| !function.contains_outer() && !has_subquery(function))
        && values.iter().all(|value| value.any_column_refs() && !value.exists(is_unsupported).unwrap_or(true))
        && keys.iter().all(|key| !schema.has_column_with_unqualified_name(&key.name))
        && split_conjunction(&filter.predicate).into_iter().all(|test| !test.contains_outer() || is_equality(test))
}
