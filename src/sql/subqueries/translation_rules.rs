//! Step 1 of decorrelation: restates a logical plan as a [`Query`], by one rule for each operator.
//!
//! A subtree without outer references becomes one table. Filters, projections and sorts above it only edit the lists of
//! the `Query`, as in view merging, so a condition can become a join condition wherever it was written:
//!
//! ```text
//! Filter: x > outer_ref(r.k)                  sources:    [s]
//!   Projection: s.a + 1 AS x          ──►     conditions: [s.b < r.k, s.a + 1 > r.k]
//!     Filter: s.b < outer_ref(r.k)            columns:    [s.a + 1]
//!       TableScan: s
//! ```
//!
//! The other operators have their rules in files of their own.

use std::sync::Arc;

use datafusion::common::tree_node::{TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchema, Result, not_impl_err};
use datafusion::logical_expr::{Distinct, Expr, LogicalPlan};

use super::decorrelator::{Decorrelator, is_one_row, named, project};
use super::equalities::{Grouping, Uncorrelated};
use super::query::{Operator, Query, Slice, Source, as_expressions, columns_of};
use super::scopes::{Row, Scope};
use crate::compat::outer_references::is_correlated;

/// A projection is inlined into what reads it, so that a condition above it can still become a join condition.
/// Stacked projections could grow exponentially that way, so a value of more nodes than this is computed instead.
const MAX_INLINED_NODES: usize = 256;

/// Whether it matters how often a row occurs. It does not to `EXISTS` and `IN`.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Duplicates {
    Count,
    Ignore,
}

impl Decorrelator {
    /// The `Query` with the rows and columns of `plan`, whose outer references are resolved in `scope`.
    pub fn translate(&mut self, plan: &LogicalPlan, scope: &Scope, duplicates: Duplicates) -> Result<Query> {
        if is_one_row(plan) {
            return Ok(Query::default());
        }
        // Even an uncorrelated sort is translated, since a limit above it whose count is correlated needs its order.
        if !matches!(plan, LogicalPlan::Sort(_)) && !is_correlated(plan) {
            let plan = self.rewrite(plan.clone())?.data;
            return self.table(plan);
        }
        let scope = &scope.below(plan);
        match plan {
            LogicalPlan::Subquery(_) | LogicalPlan::SubqueryAlias(_) | LogicalPlan::Repartition(_) => {
                self.translate(plan.inputs()[0], scope, duplicates)
            }
            LogicalPlan::Filter(filter) => {
                let (mut query, row) = self.translate_input(&filter.input, scope, duplicates)?;
                self.resolve_condition(&filter.predicate, &mut query, &row, scope)?;
                Ok(query)
            }
            LogicalPlan::Projection(projection) => {
                let (mut query, row) = self.translate_input(&projection.input, scope, duplicates)?;
                query.columns = self.resolve_all(&projection.expr, &mut query, &row, scope)?;
                if query.columns.iter().all(may_be_inlined) { Ok(query) } else { self.compute_columns(query) }
            }
            LogicalPlan::Sort(sort) => {
                let (mut query, row) = self.translate_input(&sort.input, scope, Duplicates::Count)?;
                query.order = self.resolve_order(&sort.expr, &mut query, &row, scope)?;
                match sort.fetch {
                    Some(rows) => self.limit(query, Slice::Literal { skip: 0, fetch: Some(rows as u64) }),
                    None => Ok(query),
                }
            }
            LogicalPlan::Distinct(Distinct::All(input)) => {
                let query = self.translate(input, scope, Duplicates::Ignore)?;
                if duplicates == Duplicates::Ignore { Ok(query) } else { self.aggregate(query, Vec::new(), None) }
            }
            LogicalPlan::Union(union) => {
                let branches = union.inputs.iter().map(|input| self.translate(input, scope, duplicates));
                let branches = branches.collect::<Result<_>>()?;
                self.union(branches, &union.schema)
            }
            LogicalPlan::Values(values) => {
                let (no_row, mut branches) = (Row::new(&Arc::new(DFSchema::empty()), Vec::new()), Vec::new());
                for row in &values.values {
                    let mut branch = Query::default();
                    branch.columns = self.resolve_all(row, &mut branch, &no_row, scope)?;
                    branches.push(branch);
                }
                self.union(branches, &values.schema)
            }
            LogicalPlan::Distinct(Distinct::On(distinct)) => self.translate_distinct_on(distinct, scope),
            LogicalPlan::Aggregate(aggregate) => self.translate_aggregate(aggregate, scope, duplicates),
            LogicalPlan::Window(window) => self.translate_window(window, scope),
            LogicalPlan::Limit(limit) => self.translate_limit(limit, scope),
            LogicalPlan::Join(join) => self.translate_join(join, scope, duplicates),
            LogicalPlan::Unnest(unnest) => self.translate_unnest(unnest, scope),
            LogicalPlan::RecursiveQuery(_) => not_impl_err!("WITH RECURSIVE cannot read the row of an outer query"),
            other => not_impl_err!("{} cannot read the row of an outer query", other.display()),
        }
    }

    /// As [`Self::translate`], and also returns the row over which the expressions of the parent node are resolved.
    pub fn translate_input(
        &mut self,
        plan: &LogicalPlan,
        scope: &Scope,
        duplicates: Duplicates,
    ) -> Result<(Query, Row)> {
        let query = self.translate(plan, scope, duplicates)?;
        let row = Row::new(plan.schema(), query.columns.clone());
        Ok((query, row))
    }

    /// `query` with its columns computed by a projection, so that they are evaluated once and not inlined.
    pub fn compute_columns(&mut self, mut query: Query) -> Result<Query> {
        let values = query.columns.clone();
        let is_uncorrelated = query.outer_columns([]).is_empty() && !query.sources.is_empty();
        if is_uncorrelated
            && let Some(Uncorrelated { table, .. }) = self.take_uncorrelated(&mut query, &values, Grouping::Window)?
        {
            let names = self.new_columns(&values)?;
            let table = project([columns_of(&table), named(values, &names)].concat(), table)?;
            return Ok(Query { sources: vec![Source::Table(table)], columns: as_expressions(&names), ..query });
        }
        self.passing_through(Operator::Project, query, &[])
    }
}

/// Whether `value` may be copied into each of its uses: it is small, and not volatile.
pub fn may_be_inlined(value: &Expr) -> bool {
    let mut nodes = 0;
    let _ = value.apply(|_| {
        nodes += 1;
        Ok(TreeNodeRecursion::Continue)
    });
    nodes <= MAX_INLINED_NODES && !value.is_volatile()
}
