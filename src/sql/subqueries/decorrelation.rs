//! The entry point of decorrelation: finds the nodes that have subqueries or `LATERAL` joins, and rewrites them.
//!
//! A node's input becomes the outer rows. Each subquery becomes a column that is joined to them, and the node reads
//! that column instead. A projection restores the node's schema where needed, so its parent sees the same names:
//!
//! ```text
//! Sort: (SELECT sum(w) FROM s WHERE s.k < r.k)          Projection: r.k
//!   TableScan: r                                 ──►      Sort: sum#4
//!                                                           <r joined to s, with the columns r.k and sum#4>
//! ```

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, Result};
use datafusion::config::ConfigOptions;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{DmlStatement, Expr, LogicalPlan, LogicalPlanBuilder, Subquery, WriteOp};

use super::decorrelator::{Decorrelator, filter, named, project};
use super::left_to_datafusion::is_left_to_datafusion;
use super::outer_aggregates::check_outer_aggregates;
use super::query::{Query, as_expressions};
use super::scopes::{Row, Scope, has_lateral, has_subquery, subquery_of_mut};
use super::translation_rules::Duplicates;
use crate::compat::scalar_nullability::with_nullable_result;
use crate::compat::sort_columns::expose_sort_columns;
use crate::compat::union_schema::with_current_schema;

/// `plan` without the subqueries and `LATERAL` joins that DataFusion would refuse or get wrong.
pub fn decorrelate_subqueries(plan: LogicalPlan, config: &ConfigOptions) -> Result<Transformed<LogicalPlan>> {
    let is_relevant =
        |node: &LogicalPlan| Ok(matches!(node, LogicalPlan::Subquery(_)) || any_expression(node, has_subquery));
    if modifies_rows(&plan) || !plan.exists(is_relevant)? {
        return Ok(Transformed::no(plan));
    }
    let mut decorrelator = Decorrelator::new(&plan, config)?;
    let prepare = |node| expose_sort_columns(node)?.transform_data(|node| decorrelator.hoist_outer_aggregates(node));
    let plan = plan.transform_up_with_subqueries(prepare)?;
    check_outer_aggregates(&plan.data)?;
    plan.transform_data(|plan| decorrelator.rewrite(plan))
}

/// DataFusion reads an `UPDATE` or a `DELETE` off the filters in its plan, and would overlook a join.
pub fn modifies_rows(plan: &LogicalPlan) -> bool {
    matches!(plan, LogicalPlan::Dml(DmlStatement { op, .. }) if !matches!(op, WriteOp::Insert(_) | WriteOp::Ctas))
}

impl Decorrelator {
    /// Rewrites a plan that has no outer references of its own, though its subqueries may be correlated.
    pub fn rewrite(&mut self, plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
        let mut walk = SubqueryRewriter { decorrelator: self, has_changed: false };
        plan.rewrite(&mut walk)
    }

    /// Rewrites a join that has a `LATERAL` item, or subqueries in `ON`.
    fn rewrite_join(&mut self, plan: &LogicalPlan) -> Result<LogicalPlan> {
        let LogicalPlan::Join(join) = plan else { return Ok(plan.clone()) };
        let mut query = self.translate_join(join, &Scope::default(), Duplicates::Count)?;
        let rows = self.build(&mut query)?;
        project(named(query.columns, &plan.schema().columns()), rows)
    }

    /// Rewrites a filter. Its subqueries can become semi and anti joins.
    fn rewrite_filter(&mut self, node: &LogicalPlan, predicate: &Expr, input: &LogicalPlan) -> Result<LogicalPlan> {
        // The conjuncts that need no rewrite are applied first. They may be what joins the input's tables.
        let (others, ours): (Vec<_>, Vec<_>) =
            split_conjunction(predicate).into_iter().partition(|test| is_left_to_datafusion(test, node));
        let others = others.into_iter().map(|test| self.keep_subqueries(test.clone()).data()).collect::<Result<_>>()?;
        let mut query = self.table(filter(others, input.clone())?)?;
        let row = Row::new(input.schema(), query.columns.clone());
        for test in ours {
            self.resolve_condition(test, &mut query, &row, &Scope::default())?;
        }
        let rows = self.build(&mut query)?;
        project(named(query.columns, &input.schema().columns()), rows)
    }

    /// Rewrites any other node with one input. The input gets a column for each subquery, which the node reads instead.
    fn rewrite_expressions(&mut self, node: LogicalPlan, input: LogicalPlan) -> Result<LogicalPlan> {
        let (schema, written_names) = (Arc::clone(node.schema()), input.schema().columns());
        let (names, input_schema) = (NamePreserver::new(&node), Arc::clone(input.schema()));
        let mut query = self.table(input)?;
        let row = Row::new(&input_schema, query.columns.clone());
        let as_written: HashMap<Column, Column> = query.sources[0].outputs().into_iter().zip(written_names).collect();
        let restore = |part: Expr| match part.try_as_col().and_then(|column| as_written.get(column)) {
            Some(written) => Ok(Transformed::yes(Expr::Column(written.clone()))),
            None => Ok(Transformed::no(part)),
        };
        // An expression that occurs twice, as in `DISTINCT ON` and its `ORDER BY`, has to be the same in both places.
        let mut done: Vec<(Expr, Expr)> = Vec::new();
        let mut replace = |written: Expr, query: &mut Query| -> Result<_> {
            if !has_subquery(&written) {
                return Ok(Transformed::no(written));
            }
            let earlier = done.iter().find(|(other, _)| *other == written && !matches!(written, Expr::Alias(_)));
            if let Some((_, value)) = earlier {
                return Ok(Transformed::yes(value.clone()));
            }
            let value = self.resolve_all([&written], query, &row, &Scope::default())?.remove(0);
            let value = names.save(&written).restore(value.transform_up(restore).data()?);
            done.push((written, value.clone()));
            Ok(Transformed::yes(value))
        };
        let node = node.map_expressions(|expression| match expression {
            Expr::GroupingSet(_) => expression.map_children(|key| replace(key, &mut query)),
            _ => replace(expression, &mut query),
        });

        let (node, rows) = (node?.data, self.build(&mut query)?);
        let restored = rows.schema().columns().into_iter().map(|column| match as_written.get(&column) {
            Some(written) => Expr::Column(column).alias_qualified(written.relation.clone(), &written.name),
            None => Expr::Column(column),
        });
        let rows = project(restored.collect(), rows)?;
        let node = node.map_children(|_| Ok(Transformed::yes(rows.clone())))?.data.recompute_schema()?;
        match node.schema().fields().len() == schema.fields().len() {
            true => Ok(node),
            false => project(as_expressions(&schema.columns()), node),
        }
    }

    /// Leaves the subqueries in `expression` to DataFusion's own rules, after rewriting what is nested in them and
    /// working around its faults.
    pub fn keep_subqueries(&mut self, expression: Expr) -> Result<Transformed<Expr>> {
        expression.transform_up(|mut part| {
            let is_scalar = matches!(part, Expr::ScalarSubquery(_));
            let Some(subquery) = subquery_of_mut(&mut part) else { return Ok(Transformed::no(part)) };
            let mut plan = self.rewrite(LogicalPlan::clone(&subquery.subquery))?;
            if !plan.data.all_out_ref_exprs().is_empty() {
                subquery.outer_ref_columns = plan.data.all_out_ref_exprs();
            } else {
                subquery.outer_ref_columns.clear();
                if is_scalar {
                    plan = plan.transform_data(with_nullable_result)?;
                }
            }
            subquery.subquery = Arc::new(plan.data);
            let is_renamed = self.alias_if_mistaken(subquery)?;
            Ok(Transformed::new_transformed(part, plan.transformed || is_renamed))
        })
    }

    /// Puts `subquery` under a new alias if DataFusion would take it for an earlier one, and returns whether it did.
    /// See [`crate::compat::scan_equality`].
    fn alias_if_mistaken(&mut self, subquery: &mut Subquery) -> Result<bool> {
        if !self.kept.needs_alias(subquery) {
            return Ok(false);
        }
        let plan = LogicalPlanBuilder::from(Arc::clone(&subquery.subquery));
        subquery.subquery = Arc::new(plan.alias(self.new_name("subquery"))?.build()?);
        Ok(true)
    }
}

/// Rewrites a plan bottom-up, since a subquery has to see the final types and nullability of its outer row. Only a join
/// is rewritten on the way down, together with its inputs.
struct SubqueryRewriter<'a> {
    decorrelator: &'a mut Decorrelator,
    /// Whether any node has been rewritten yet, after which the schemas of later nodes may be stale.
    has_changed: bool,
}

impl datafusion::common::tree_node::TreeNodeRewriter for SubqueryRewriter<'_> {
    type Node = LogicalPlan;

    fn f_down(&mut self, node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
        let needs_rewrite = || any_expression(&node, |expression| !is_left_to_datafusion(expression, &node));
        if !matches!(&node, LogicalPlan::Join(join) if has_lateral(&join.right) || needs_rewrite()) {
            return Ok(Transformed::no(node));
        }
        self.has_changed = true;
        Ok(Transformed::new(self.decorrelator.rewrite_join(&node)?, true, TreeNodeRecursion::Jump))
    }

    fn f_up(&mut self, mut node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
        if let LogicalPlan::Subquery(lateral) = node {
            // A `LATERAL` item that turns out to read only its own tables.
            self.has_changed = true;
            return Ok(Transformed::yes(Arc::unwrap_or_clone(lateral.subquery)));
        }
        if self.has_changed {
            node = with_current_schema(node)?;
        }
        let needs_rewrite = |expression: &Expr| !is_left_to_datafusion(expression, &node);
        let rewritten = match (&node, &node.inputs()[..]) {
            (LogicalPlan::Filter(selection), _)
                if split_conjunction(&selection.predicate).into_iter().any(needs_rewrite) =>
            {
                Transformed::yes(self.decorrelator.rewrite_filter(&node, &selection.predicate, &selection.input)?)
            }
            (other, &[input]) if !matches!(other, LogicalPlan::Filter(_)) && any_expression(&node, needs_rewrite) => {
                Transformed::yes(self.decorrelator.rewrite_expressions(node.clone(), input.clone())?)
            }
            _ if !any_expression(&node, has_subquery) => Transformed::no(node),
            _ => {
                let names = NamePreserver::new(&node);
                let keep = |written: Expr| match is_left_to_datafusion(&written, &node)
                    || matches!(node, LogicalPlan::Filter(_))
                {
                    true => {
                        let name = names.save(&written);
                        Ok(self.decorrelator.keep_subqueries(written)?.update_data(|kept| name.restore(kept)))
                    }
                    false => Ok(Transformed::no(written)),
                };
                node.clone().map_expressions(keep)?.map_data(LogicalPlan::recompute_schema)?
            }
        };
        self.has_changed |= rewritten.transformed;
        Ok(rewritten)
    }
}

fn any_expression(node: &LogicalPlan, test: impl Fn(&Expr) -> bool) -> bool {
    let stop_at =
        |expression: &Expr| Ok(if test(expression) { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue });
    node.apply_expressions(stop_at).is_ok_and(|outcome| outcome == TreeNodeRecursion::Stop)
}
