//! Finds the nodes of a statement that have subqueries or `LATERAL` joins, and rewrites them.

use std::collections::HashMap;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, Result};
use datafusion::config::ConfigOptions;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{
    DmlStatement, Expr, LogicalPlan, LogicalPlanBuilder, Sort, Subquery, Union, WriteOp, try_cast,
};

use super::decorrelator::{Decorrelator, filter, named, project};
use super::left_to_datafusion::is_left_to_datafusion;
use super::outer_aggregates::check_outer_aggregates;
use super::query::{Query, as_expressions, columns_of};
use super::scopes::{Row, Scope, has_lateral, has_subquery, position_of, subquery_of_mut, subquery_references};
use super::translation_rules::Duplicates;

/// `plan` without the subqueries and `LATERAL` joins that DataFusion would refuse or get wrong.
pub fn unnest_subqueries(plan: LogicalPlan, config: &ConfigOptions) -> Result<Transformed<LogicalPlan>> {
    let is_relevant =
        |node: &LogicalPlan| Ok(matches!(node, LogicalPlan::Subquery(_)) || any_expression(node, has_subquery));
    // DataFusion reads an `UPDATE` or a `DELETE` off the filters in its plan, and would overlook a join.
    let modifies_rows =
        matches!(&plan, LogicalPlan::Dml(DmlStatement { op, .. }) if !matches!(op, WriteOp::Insert(_) | WriteOp::Ctas));
    if modifies_rows || !plan.exists(is_relevant)? {
        return Ok(Transformed::no(plan));
    }
    let mut decorrelator = Decorrelator::new(&plan, config)?;
    let prepare = |node| expose_sort_columns(node)?.transform_data(|node| decorrelator.hoist_outer_aggregates(node));
    let plan = plan.transform_up_with_subqueries(prepare)?;
    check_outer_aggregates(&plan.data)?;
    plan.transform_data(|plan| decorrelator.rewrite(plan))
}

impl Decorrelator {
    /// Rewrites a plan whose own subqueries read nothing from outside it.
    pub fn rewrite(&mut self, plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
        let mut walk = Walk { decorrelator: self, has_changed: false };
        plan.rewrite(&mut walk)
    }

    /// For a join with a `LATERAL` item or with subqueries in `ON`.
    fn rewrite_join(&mut self, plan: &LogicalPlan) -> Result<LogicalPlan> {
        let LogicalPlan::Join(join) = plan else { return Ok(plan.clone()) };
        let mut query = self.translate_join(join, &Scope::default(), Duplicates::Count)?;
        let rows = self.build(&mut query)?;
        project(named(query.columns, &plan.schema().columns()), rows)
    }

    fn rewrite_filter(&mut self, node: &LogicalPlan, predicate: &Expr, input: &LogicalPlan) -> Result<LogicalPlan> {
        // The other conjuncts come first. They may be what joins the input's tables.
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

    /// For any other node with one input. The input gets a column for each subquery, which the node reads instead.
    fn rewrite_expressions(&mut self, node: LogicalPlan, input: LogicalPlan) -> Result<LogicalPlan> {
        let (schema, written_names) = (Arc::clone(node.schema()), input.schema().columns());
        let (names, input_schema) = (NamePreserver::new(&node), Arc::clone(input.schema()));
        let mut query = self.table(input)?;
        let row = Row::new(&input_schema, query.columns.clone());
        let as_written: HashMap<Column, Column> = query.sources[0].outputs().into_iter().zip(written_names).collect();
        let restore = |part: Expr| match part.try_as_col().and_then(|own| as_written.get(own)) {
            Some(written) => Ok(Transformed::yes(Expr::Column(written.clone()))),
            None => Ok(Transformed::no(part)),
        };
        // An expression that stands twice, as in `DISTINCT ON` and its `ORDER BY`, has to be the same in both places.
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
        let restored = rows.schema().columns().into_iter().map(|own| match as_written.get(&own) {
            Some(written) => Expr::Column(own).alias_qualified(written.relation.clone(), &written.name),
            None => Expr::Column(own),
        });
        let rows = project(restored.collect(), rows)?;
        let node = node.map_children(|_| Ok(Transformed::yes(rows.clone())))?.data.recompute_schema()?;
        match node.schema().fields().len() == schema.fields().len() {
            true => Ok(node),
            false => project(as_expressions(&schema.columns()), node),
        }
    }

    /// Prepares the subqueries in `expression` for DataFusion's own rules.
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
                    plan = plan.transform_data(nullable)?;
                }
            }
            subquery.subquery = Arc::new(plan.data);
            let is_renamed = self.tell_apart(subquery)?;
            Ok(Transformed::new_transformed(part, plan.transformed || is_renamed))
        })
    }

    /// DataFusion compares scans without their tables, and would take a subquery of `range(10)` for one of `range(99)`.
    fn tell_apart(&mut self, subquery: &mut Subquery) -> Result<bool> {
        let is_mistaken = |other: &Subquery| other == subquery && tables_of(other) != tables_of(subquery);
        if !self.kept.iter().any(is_mistaken) {
            self.kept.push(subquery.clone());
            return Ok(false);
        }
        let plan = LogicalPlanBuilder::from(Arc::clone(&subquery.subquery));
        subquery.subquery = Arc::new(plan.alias(self.new_name("subquery"))?.build()?);
        Ok(true)
    }
}

/// Rewrites from the leaves up, since a subquery has to see the final types and nullability of its outer row.
struct Walk<'a> {
    decorrelator: &'a mut Decorrelator,
    has_changed: bool,
}

impl datafusion::common::tree_node::TreeNodeRewriter for Walk<'_> {
    type Node = LogicalPlan;

    fn f_down(&mut self, node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
        let has_ours = || any_expression(&node, |expression| !is_left_to_datafusion(expression, &node));
        if !matches!(&node, LogicalPlan::Join(join) if has_lateral(&join.right) || has_ours()) {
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
        let is_ours = |expression: &Expr| !is_left_to_datafusion(expression, &node);
        let rewritten = match (&node, &node.inputs()[..]) {
            (LogicalPlan::Filter(own), _) if split_conjunction(&own.predicate).into_iter().any(is_ours) => {
                Transformed::yes(self.decorrelator.rewrite_filter(&node, &own.predicate, &own.input)?)
            }
            (other, &[input]) if !matches!(other, LogicalPlan::Filter(_)) && any_expression(&node, is_ours) => {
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
                        Ok(self.decorrelator.keep_subqueries(written)?.update_data(|own| name.restore(own)))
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

/// A column below `node` may have become nullable. `recompute_schema` would not tell a union.
fn with_current_schema(node: LogicalPlan) -> Result<LogicalPlan> {
    match node {
        LogicalPlan::Union(union) => Union::try_new_with_loose_types(union.inputs).map(LogicalPlan::Union),
        other => other.recompute_schema(),
    }
}

fn any_expression(node: &LogicalPlan, test: impl Fn(&Expr) -> bool) -> bool {
    let stop_at = |own: &Expr| Ok(if test(own) { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue });
    node.apply_expressions(stop_at).is_ok_and(|outcome| outcome == TreeNodeRecursion::Stop)
}

/// A scalar subquery is NULL if it has no row. DataFusion goes by its column, and would drop a `coalesce` around it.
fn nullable(plan: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
    let has_one_row = matches!(plan.inputs()[..], [LogicalPlan::Aggregate(own)] if own.group_expr.is_empty());
    let (schema, names) = (Arc::clone(plan.schema()), plan.schema().columns());
    if schema.fields().iter().all(|field| field.is_nullable())
        || (has_one_row && matches!(plan, LogicalPlan::Projection(_)))
    {
        return Ok(Transformed::no(plan));
    }
    let values =
        columns_of(&plan).into_iter().zip(schema.fields()).map(|(own, field)| try_cast(own, field.data_type().clone()));
    project(named(values, &names), plan).map(Transformed::yes)
}

/// The address of each table that `subquery` scans.
fn tables_of(subquery: &Subquery) -> Vec<*const ()> {
    let mut tables = Vec::new();
    let _ = subquery.subquery.apply_with_subqueries(|node| {
        if let LogicalPlan::TableScan(scan) = node {
            tables.push(Arc::as_ptr(&scan.source).cast());
        }
        Ok(TreeNodeRecursion::Continue)
    });
    tables
}

/// `ORDER BY` may read columns that are not selected. DataFusion adds them to the select list, except for subqueries.
fn expose_sort_columns(node: LogicalPlan) -> Result<Transformed<LogicalPlan>> {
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
        // The select list has given such a name to something else, so the sort goes below it.
        let row = Row::new(&selected.schema, selected.expr.iter().cloned().map(Expr::unalias).collect());
        let inline = |part: Expr| match part {
            Expr::Column(own) => row.value(&own).map(Transformed::yes),
            other => Ok(Transformed::no(other)),
        };
        let sort = LogicalPlan::Sort(Sort { input: Arc::clone(&selected.input), ..sort.clone() });
        return project(selected.expr.clone(), sort.map_expressions(|key| key.transform_up(inline))?.data)
            .map(Transformed::yes);
    };
    project(columns_of(&node), LogicalPlan::Sort(Sort { input, ..sort.clone() })).map(Transformed::yes)
}
