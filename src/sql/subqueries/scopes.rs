//! Resolves each outer reference to the enclosing query that it belongs to, by lexical scoping.
//!
//! DataFusion records only the name of an outer column, and not how many queries further out it is. The reference
//! belongs to the innermost query that has the name, as it did for the SQL planner:
//!
//! ```text
//! SELECT (SELECT (SELECT r.k + s.k) FROM s) FROM r
//!
//! scope of r.k + s.k, innermost last:   [r.k → k#1]  [s.k → k#2]      result: k#1 + k#2
//! ```

use std::rc::Rc;
use std::sync::Arc;

use datafusion::common::tree_node::TreeNode;
use datafusion::common::{Column, DFSchemaRef, Result, plan_datafusion_err};
use datafusion::logical_expr::{Expr, LogicalPlan, Subquery};

use crate::compat::outer_references::{position_of, subquery_of};

/// Maps the columns of some plan, as that plan names them, to the expressions that stand for them in a `Query`.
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
    /// One row for each enclosing query, and for each `FROM` item that an enclosing `LATERAL` item sees.
    outer: Vec<Row>,
    /// Earlier items of the same `FROM`, which only a `LATERAL` item sees.
    siblings: Vec<Row>,
}

impl Scope {
    /// The scope of a subquery in an expression over `row`.
    pub fn within(&self, row: &Row) -> Self {
        Self { outer: [&self.outer[..], std::slice::from_ref(row)].concat(), siblings: Vec::new() }
    }

    /// The scope of the right side of a join whose left side gives `row`.
    pub fn beside(&self, row: Row) -> Self {
        Self { outer: self.outer.clone(), siblings: [&self.siblings[..], &[row]].concat() }
    }

    /// The scope of the inputs of `node`. A `Subquery` node marks a `LATERAL` item, and makes the siblings visible.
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

/// As [`subquery_of`], for changing the subquery.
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
