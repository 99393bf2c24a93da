//! Plans the correlated subqueries that DataFusion cannot: those with a `LIMIT`, and aggregates over an inequality.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, DFSchema, JoinType, Result};
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{Aggregate, Expr, Filter, Join, LogicalPlan, LogicalPlanBuilder, Projection, lit};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use super::correlated::{Correlated, resolve};
use super::lateral::for_each_row;
use super::per_row::columns_of;
use crate::helper_columns::Helper;
use crate::options::PrefapOptions;

/// It runs on either side of DataFusion's own rules for subqueries.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Decorrelation {
    /// Takes what they never plan, and may even fail on.
    First,
    /// Takes what they have left.
    Last,
}

impl OptimizerRule for Decorrelation {
    fn name(&self) -> &str {
        if *self == Self::First { "prefap_subqueries" } else { "prefap_other_subqueries" }
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::BottomUp)
    }

    fn rewrite(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        let parts_of = &|subquery: &LogicalPlan, outer: &DFSchema| {
            let parts = Correlated::of(subquery, outer, &config.alias_generator().next("lateral"))?;
            Ok(parts.filter(|parts| *self == Self::Last || !parts.is_joined_by_equalities(outer)))
        };
        let planned = match &plan {
            _ if !PrefapOptions::of(&config.options()).enabled => None,
            LogicalPlan::Join(join) => lateral_join(join, parts_of)?,
            LogicalPlan::Filter(filter) if has_correlated_scalar(&filter.predicate) => {
                filter_with_scalars(filter, parts_of)?
            }
            LogicalPlan::Projection(Projection { input, expr: values, .. })
            | LogicalPlan::Aggregate(Aggregate { input, aggr_expr: values, .. })
                if values.iter().any(has_correlated_scalar) =>
            {
                with_scalars(&plan, input, parts_of)?
            }
            _ => None,
        };
        Ok(planned.map_or(Transformed::no(plan), Transformed::yes))
    }
}

/// Takes a subquery apart, given the outer row, if it is one for this rule.
type PartsOf<'a> = &'a dyn Fn(&LogicalPlan, &DFSchema) -> Result<Option<Correlated>>;

fn lateral_join(join: &Join, parts_of: PartsOf) -> Result<Option<LogicalPlan>> {
    let right = match join.right.as_ref() {
        LogicalPlan::SubqueryAlias(alias) => &alias.input,
        _ => &join.right,
    };
    let (LogicalPlan::Subquery(subquery), JoinType::Inner | JoinType::Left) = (right.as_ref(), join.join_type) else {
        return Ok(None);
    };
    let outer = join.left.schema();
    let Some(parts) = parts_of(&subquery.subquery, outer)? else { return Ok(None) };
    let values: Vec<_> = columns_of(outer).chain(parts.columns.iter().cloned()).collect();
    let on = join.on.iter().map(|(left, right)| left.clone().eq(right.clone())).chain(join.filter.clone());
    let on = on.filter(|test| *test != lit(true)).map(|test| resolve(&test, &join.schema, &values, &DFSchema::empty()));
    let Some(on) = on.collect::<Option<Vec<_>>>() else { return Ok(None) };
    let Some((rows, columns)) = for_each_row(&join.left, parts, join.join_type, conjunction(on))? else {
        return Ok(None);
    };
    let names = join.schema.iter().skip(outer.fields().len());
    let named =
        columns.into_iter().zip(names).map(|(own, (table, field))| own.alias_qualified(table.cloned(), field.name()));
    LogicalPlanBuilder::from(rows).project(columns_of(outer).chain(named))?.build().map(Some)
}

/// Also takes the other conjuncts first, which may be what joins the filter's input.
fn filter_with_scalars(filter: &Filter, parts_of: PartsOf) -> Result<Option<LogicalPlan>> {
    let may_go_first = |test: &Expr| !has_correlated_scalar(test) && !test.contains_outer();
    let (first, last): (Vec<_>, Vec<_>) =
        split_conjunction(&filter.predicate).into_iter().cloned().partition(may_go_first);
    let mut input = Arc::clone(&filter.input);
    if let Some(first) = conjunction(first) {
        input = Arc::new(LogicalPlan::Filter(Filter::try_new(first, input)?));
    }
    let Some((input, tests)) = join_scalars(input, last, parts_of)? else { return Ok(None) };
    let filtered = tests.into_iter().try_fold(LogicalPlanBuilder::from(input), LogicalPlanBuilder::filter)?;
    filtered.project(columns_of(filter.input.schema()))?.build().map(Some)
}

/// For a projection or an aggregate.
fn with_scalars(plan: &LogicalPlan, input: &Arc<LogicalPlan>, parts_of: PartsOf) -> Result<Option<LogicalPlan>> {
    let (written, names) = (plan.expressions(), NamePreserver::new(plan));
    let Some((input, values)) = join_scalars(Arc::clone(input), written.clone(), parts_of)? else { return Ok(None) };
    let values = written.iter().zip(values).map(|(written, value)| names.save(written).restore(value));
    plan.with_new_exprs(values.collect(), vec![input]).map(Some)
}

fn has_correlated_scalar(expression: &Expr) -> bool {
    let is_one = |part: &Expr| Ok(matches!(part, Expr::ScalarSubquery(own) if !own.outer_ref_columns.is_empty()));
    expression.exists(is_one).unwrap_or(false)
}

/// `input` with a column for each scalar subquery, and the expressions over those. `None` if none can be planned.
fn join_scalars(
    mut input: Arc<LogicalPlan>,
    expressions: Vec<Expr>,
    parts_of: PartsOf,
) -> Result<Option<(LogicalPlan, Vec<Expr>)>> {
    let mut joined: Vec<(Expr, Expr)> = Vec::new();
    let mut replace = |part: Expr| {
        if let Some((_, column)) = joined.iter().find(|(subquery, _)| *subquery == part) {
            return Ok(Transformed::yes(column.clone()));
        }
        let Expr::ScalarSubquery(subquery) = &part else { return Ok(Transformed::no(part)) };
        let parts = parts_of(&subquery.subquery, input.schema())?.filter(Correlated::has_at_most_one_row);
        let rows = parts.map(|parts| for_each_row(&input, parts, JoinType::Left, None)).transpose()?;
        let Some((rows, values)) = rows.flatten() else { return Ok(Transformed::no(part)) };
        let name = Helper::Other.name_beside(&[input.schema()]);
        let columns = columns_of(input.schema()).chain(values.into_iter().map(|value| value.alias(&name)));
        input = Arc::new(LogicalPlanBuilder::from(rows).project(columns)?.build()?);
        let column = Expr::Column(Column::new_unqualified(name));
        joined.push((part, column.clone()));
        Ok(Transformed::yes(column))
    };
    let values = expressions.into_iter().map(|own| Ok(own.transform_up(&mut replace)?.data)).collect::<Result<_>>()?;
    Ok((!joined.is_empty()).then(|| (Arc::unwrap_or_clone(input), values)))
}
