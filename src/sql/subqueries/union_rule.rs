//! Decorrelates `UNION ALL` and `VALUES`, without a copy of the outer query for each branch.
//!
//! Each outer row is repeated once for each branch. Every branch is then left-joined to its own copy of the row:
//!
//! ```text
//! SELECT a FROM s WHERE s.a < r.k UNION ALL SELECT b FROM t WHERE t.b > r.k        s.a: 1, 4    t.b: 9
//!
//! Projection: CASE branch WHEN 0 THEN a WHEN 1 THEN b END      r.k   branch   a      b      result
//!   Filter: s has matched OR t has matched                       5   0        1      NULL   1
//!     Left Join: branch = 1 AND t.b > r.k                        5   0        4      NULL   4
//!       Left Join: branch = 0 AND s.a < r.k                      5   1        NULL   9      9
//!         Cross Join
//!           TableScan: r
//!           Values: (0), (1) AS branch
//!         TableScan: s
//!       TableScan: t
//! ```

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode};
use datafusion::common::{Column, DFSchema, Result};
use datafusion::logical_expr::utils::disjunction;
use datafusion::logical_expr::{Case, Expr, ExprSchemable, LogicalPlan, LogicalPlanBuilder, Union, lit};

use super::decorrelator::{Decorrelator, named, project};
use super::query::{Dependent, Operator, Query, as_expressions};

impl Decorrelator {
    /// The `UNION ALL` of `branches`, whose columns have the types of `schema`. It is a plain union if none is
    /// correlated.
    pub fn union(&mut self, mut branches: Vec<Query>, schema: &DFSchema) -> Result<Query> {
        branches.iter_mut().for_each(|branch| branch.order.clear());
        if branches.len() == 1 {
            return Ok(branches.remove(0));
        }
        let mut outputs = Vec::new();
        for (position, field) in schema.fields().iter().enumerate() {
            let is_nullable = branches.iter().any(|branch| branch.columns[position].nullable(self).unwrap_or(true));
            outputs.push(self.new_column(Arc::new(field.as_ref().clone().with_nullable(is_nullable))));
        }
        if branches.iter().all(|branch| branch.outer_columns([]).is_empty()) {
            let build = |mut branch: Query| {
                let rows = self.build(&mut branch)?;
                project(named(branch.columns, &outputs), rows).map(Arc::new)
            };
            let inputs = branches.into_iter().map(build).collect::<Result<_>>()?;
            return Ok(Query::of_table(LogicalPlan::Union(Union::try_new_with_loose_types(inputs)?)));
        }
        let columns = as_expressions(&outputs);
        let sources = vec![Dependent::source(Operator::Union(branches), Query::default(), outputs)];
        Ok(Query { sources, columns, may_have_many_rows: true, ..Query::default() })
    }

    /// Restates a correlated union as the joins shown above. `rows` has the conditions that come before the union.
    /// Those `after` it move into its branches.
    pub fn union_as_joins(
        &mut self,
        mut rows: Query,
        mut branches: Vec<Query>,
        outputs: &[Column],
        after: &mut Vec<Expr>,
    ) -> Result<Query> {
        push_into_branches(std::mem::take(after), &mut branches, outputs)?;
        let numbers = LogicalPlanBuilder::values((0..branches.len() as u64).map(|index| vec![lit(index)]).collect())?;
        let number = rows.cross_join(self.table(numbers.build()?)?).remove(0);
        let (mut choices, mut has_row) = (vec![Vec::new(); outputs.len()], Vec::new());
        for (mut branch, index) in branches.into_iter().zip(0u64..) {
            branch.conditions.push(number.clone().eq(lit(index)));
            branch.columns.push(lit(1));
            let mut values = self.left_join(&mut rows, branch)?;
            has_row.extend(values.pop().map(Expr::is_not_null));
            for (choices, value) in choices.iter_mut().zip(values) {
                choices.push((Box::new(lit(index)), Box::new(value)));
            }
        }
        rows.conditions.extend(disjunction(has_row));
        let choose = |choices| Expr::Case(Case::new(Some(Box::new(number.clone())), choices, None));
        Ok(Query { columns: choices.into_iter().map(choose).collect(), ..rows })
    }
}

/// Adds `conditions` on the `outputs` of a union to each of its branches, where they can become join conditions.
pub fn push_into_branches(conditions: Vec<Expr>, branches: &mut [Query], outputs: &[Column]) -> Result<()> {
    for branch in branches {
        let of_branch = |part: Expr| match outputs.iter().position(|output| part.try_as_col() == Some(output)) {
            Some(position) => Ok(Transformed::yes(branch.columns[position].clone())),
            None => Ok(Transformed::no(part)),
        };
        let pushed = conditions.iter().map(|test| test.clone().transform_up(of_branch).data());
        let pushed = pushed.collect::<Result<Vec<_>>>()?;
        branch.conditions.extend(pushed);
    }
    Ok(())
}
