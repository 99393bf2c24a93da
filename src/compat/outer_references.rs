//! Finds the outer columns that a plan reads, at any depth of nesting.
//!
//! DataFusion's `Subquery::outer_ref_columns` misses the references of nested subqueries, and includes those that a
//! `LATERAL` join inside the subquery provides itself:
//!
//! ```text
//! subquery of a query over r                   outer_ref_columns    here
//! (SELECT (SELECT r.k))                        none                 r.k
//! (SELECT x FROM s, LATERAL (SELECT s.k x))    s.k                  none
//! ```
//!
//! Upstream: none found.

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema};
use datafusion::logical_expr::{Expr, LogicalPlan, Subquery};

/// Whether `plan` reads any column from outside itself.
pub fn is_correlated(plan: &LogicalPlan) -> bool {
    !outer_references(plan).is_empty()
}

/// The columns that `plan` reads from outside itself.
pub fn outer_references(plan: &LogicalPlan) -> Vec<Column> {
    references(plan).into_iter().map(|(column, _)| column).collect()
}

/// The outer columns that the subqueries in `expression` read.
pub fn subquery_references(expression: &Expr) -> Vec<Column> {
    let mut found = Vec::new();
    let _ = expression.apply(|part| {
        found.extend(subquery_of(part).into_iter().flat_map(|nested| outer_references(&nested.subquery)));
        Ok(TreeNodeRecursion::Continue)
    });
    found
}

/// The outer references of `plan`, each with whether it comes from a `LATERAL` item, so that an earlier item of the
/// same `FROM` may still provide it.
fn references(plan: &LogicalPlan) -> Vec<(Column, bool)> {
    let inputs = plan.inputs();
    let provides = |input: &LogicalPlan, column: &Column| position_of(input.schema(), column).is_some();
    let mut found = Vec::new();
    for (position, input) in inputs.iter().enumerate() {
        found.extend(references(input).into_iter().filter_map(|(column, is_lateral)| match plan {
            LogicalPlan::Join(join) if is_lateral && position == 1 && provides(&join.left, &column) => None,
            LogicalPlan::Join(_) | LogicalPlan::SubqueryAlias(_) => Some((column, is_lateral)),
            _ => Some((column, matches!(plan, LogicalPlan::Subquery(_)))),
        }));
    }
    let _ = plan.apply_expressions(|expression| {
        let nested = subquery_references(expression).into_iter();
        found.extend(
            nested.filter(|column| !inputs.iter().any(|input| provides(input, column))).map(|column| (column, false)),
        );
        expression.apply(|part| {
            if let Expr::OuterReferenceColumn(_, column) = part {
                found.push((column.clone(), false));
            }
            Ok(TreeNodeRecursion::Continue)
        })
    });
    found
}

/// The position of the column with exactly this qualifier and name. An unqualified name matches no qualified column.
pub fn position_of(schema: &DFSchema, column: &Column) -> Option<usize> {
    schema.iter().position(|(table, field)| *field.name() == column.name && table == column.relation.as_ref())
}

/// The subquery of a scalar subquery, `EXISTS`, `IN`, `ANY` or `ALL`.
pub fn subquery_of(expression: &Expr) -> Option<&Subquery> {
    match expression {
        Expr::ScalarSubquery(subquery) => Some(subquery),
        Expr::Exists(exists) => Some(&exists.subquery),
        Expr::InSubquery(within) => Some(&within.subquery),
        Expr::SetComparison(comparison) => Some(&comparison.subquery),
        _ => None,
    }
}
