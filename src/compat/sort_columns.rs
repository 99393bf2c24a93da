//! Lets a subquery in `ORDER BY` read columns that are not selected.
//!
//! DataFusion adds the columns that an `ORDER BY` reads to the select list, but not those that its subqueries read:
//!
//! ```text
//! SELECT k FROM r ORDER BY (SELECT sum(w) FROM s WHERE s.k < r.t)
//!
//! Sort: (… outer_ref(r.t))            Projection: r.k
//!   Projection: r.k            ──►      Sort: (… outer_ref(r.t))
//!     TableScan: r                        Projection: r.k, r.t
//!                                           TableScan: r
//! ```
//!
//! Upstream: none found.

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::logical_expr::{Expr, LogicalPlan, Projection, Sort};

use super::outer_references::{position_of, subquery_references};

/// Rewrites `node` if it is a sort over a projection that drops a column which the sort's subqueries read.
pub fn expose_sort_columns(node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let LogicalPlan::Sort(sort) = &node else { return Ok(Transformed::no(node)) };
    let LogicalPlan::Projection(selected) = sort.input.as_ref() else { return Ok(Transformed::no(node)) };
    let mut values = selected.expr.clone();
    for column in sort.expr.iter().flat_map(|key| subquery_references(&key.expr)) {
        let is_missing =
            position_of(&selected.schema, &column).is_none() && position_of(selected.input.schema(), &column).is_some();
        if is_missing && !values.contains(&Expr::Column(column.clone())) {
            values.push(Expr::Column(column));
        }
    }
    if values.len() == selected.expr.len() {
        return Ok(Transformed::no(node));
    }
    let Ok(input) = project(values, LogicalPlan::clone(&selected.input)).map(Arc::new) else {
        // An alias in the select list clashes with an added column, so the sort goes below the projection instead.
        let inline = |part: Expr| match part {
            Expr::Column(column) => {
                let position = position_of(&selected.schema, &column)
                    .map_or_else(|| selected.schema.index_of_column(&column), Ok)?;
                Ok(Transformed::yes(selected.expr[position].clone().unalias()))
            }
            other => Ok(Transformed::no(other)),
        };
        let sort = LogicalPlan::Sort(Sort { input: Arc::clone(&selected.input), ..sort.clone() });
        return project(selected.expr.clone(), sort.map_expressions(|key| key.transform_up(inline))?.data)
            .map(Transformed::yes);
    };
    let columns = node.schema().columns().into_iter().map(Expr::Column).collect();
    project(columns, LogicalPlan::Sort(Sort { input, ..sort.clone() })).map(Transformed::yes)
}

fn project(values: Vec<Expr>, input: LogicalPlan) -> Result<LogicalPlan> {
    Projection::try_new(values, Arc::new(input)).map(LogicalPlan::Projection)
}
