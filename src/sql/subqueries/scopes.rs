//! Finds the row that each outer reference belongs to.
//!
//! DataFusion records only the name of an outer column, and not how many queries further out it is. The innermost
//! query that has the name is the one, as it was for the SQL planner.

use std::rc::Rc;
use std::sync::Arc;

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, DFSchema, DFSchemaRef, Result, plan_datafusion_err};
use datafusion::logical_expr::{Expr, LogicalPlan, Subquery};

/// A row of some plan: the columns as that plan names them, and the value of each.
#[derive(Debug, Clone)]
pub struct Row {
    schema: DFSchemaRef,
    values: Rc<[Expr]>,
}

impl Row {
    pub fn new(schema: &DFSchemaRef, values: Vec<Expr>) -> Self {
        Self { schema: Arc::clone(schema), values: values.into() }
    }

    pub fn value(&self, column: &Column) -> Result<Expr> {
        let position = position_of(&self.schema, column).map_or_else(|| self.schema.index_of_column(column), Ok)?;
        Ok(self.values[position].clone())
    }
}

/// The rows that a plan may refer to, with the innermost last.
#[derive(Debug, Clone, Default)]
pub struct Scope {
    outer: Vec<Row>,
    /// Earlier items of the same `FROM`, which only a `LATERAL` item sees.
    siblings: Vec<Row>,
}

impl Scope {
    /// For a subquery in an expression over `row`.
    pub fn within(&self, row: &Row) -> Self {
        Self { outer: [&self.outer[..], std::slice::from_ref(row)].concat(), siblings: Vec::new() }
    }

    /// For the right side of a join whose left side gives `row`.
    pub fn beside(&self, row: Row) -> Self {
        Self { outer: self.outer.clone(), siblings: [&self.siblings[..], &[row]].concat() }
    }

    /// For the inputs of `node`.
    pub fn below(&self, node: &LogicalPlan) -> Self {
        match node {
            LogicalPlan::Join(_) | LogicalPlan::SubqueryAlias(_) => self.clone(),
            LogicalPlan::Subquery(_) => Self { outer: [&self.outer[..], &self.siblings].concat(), siblings: vec![] },
            _ => Self { outer: self.outer.clone(), siblings: Vec::new() },
        }
    }

    pub fn value(&self, column: &Column) -> Result<Expr> {
        let rows = || self.outer.iter().rev();
        let exact = rows().find(|row| position_of(&row.schema, column).is_some());
        // A plan from the DataFrame API may leave out the table.
        let row = exact.or_else(|| rows().find(|row| row.schema.has_column(column))).ok_or_else(|| {
            plan_datafusion_err!(
                "a subquery reads the outer column {column}, which must appear in that query's GROUP BY clause"
            )
        })?;
        row.value(column)
    }
}

/// The position of a column with this very table and name.
pub fn position_of(schema: &DFSchema, column: &Column) -> Option<usize> {
    schema.iter().position(|(table, field)| *field.name() == column.name && table == column.relation.as_ref())
}

pub fn subquery_of(expression: &Expr) -> Option<&Subquery> {
    match expression {
        Expr::ScalarSubquery(subquery) => Some(subquery),
        Expr::Exists(exists) => Some(&exists.subquery),
        Expr::InSubquery(within) => Some(&within.subquery),
        Expr::SetComparison(comparison) => Some(&comparison.subquery),
        _ => None,
    }
}

pub fn subquery_of_mut(expression: &mut Expr) -> Option<&mut Subquery> {
    match expression {
        Expr::ScalarSubquery(subquery) => Some(subquery),
        Expr::Exists(exists) => Some(&mut exists.subquery),
        Expr::InSubquery(within) => Some(&mut within.subquery),
        Expr::SetComparison(comparison) => Some(&mut comparison.subquery),
        _ => None,
    }
}

pub fn has_subquery(expression: &Expr) -> bool {
    expression.exists(|part| Ok(subquery_of(part).is_some())).unwrap_or(true)
}

/// Whether `plan` is an item of a `FROM` that is `LATERAL`, or joins one.
pub fn has_lateral(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::Subquery(_) => true,
        LogicalPlan::Join(_) | LogicalPlan::SubqueryAlias(_) => plan.inputs().into_iter().any(has_lateral),
        _ => false,
    }
}

pub fn is_correlated(plan: &LogicalPlan) -> bool {
    !outer_references(plan).is_empty()
}

/// The columns that `plan` reads from outside itself.
///
/// `Subquery::outer_ref_columns` misses those of nested subqueries, and has those that a `LATERAL` join provides.
pub fn outer_references(plan: &LogicalPlan) -> Vec<Column> {
    references(plan).into_iter().map(|(column, _)| column).collect()
}

/// The outer columns that the subqueries in `expression` read.
pub fn subquery_references(expression: &Expr) -> Vec<Column> {
    let mut found = Vec::new();
    let _ = expression.apply(|part| {
        found.extend(subquery_of(part).into_iter().flat_map(|own| outer_references(&own.subquery)));
        Ok(TreeNodeRecursion::Continue)
    });
    found
}

/// Each column comes with whether an earlier item of the same `FROM` may provide it.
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
        found.extend(nested.filter(|own| !inputs.iter().any(|input| provides(input, own))).map(|own| (own, false)));
        expression.apply(|part| {
            if let Expr::OuterReferenceColumn(_, column) = part {
                found.push((column.clone(), false));
            }
            Ok(TreeNodeRecursion::Continue)
        })
    });
    found
}
