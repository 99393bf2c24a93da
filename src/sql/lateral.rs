//! Plans the `LATERAL` subqueries with a `LIMIT`, which DataFusion cannot.

use std::sync::Arc;

use datafusion::common::tree_node::Transformed;
use datafusion::common::{DFSchema, JoinType, Result};
use datafusion::functions_aggregate::count::count_udaf;
use datafusion::logical_expr::expr::WindowFunction;
use datafusion::logical_expr::utils::conjunction;
use datafusion::logical_expr::{Expr, ExprFunctionExt, Join, LogicalPlan, LogicalPlanBuilder, lit, when};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};

use super::correlated::{Correlated, Limit, resolve};
use super::per_row::{columns_of, first_matches, with_row_ids, with_window};
use crate::helper_columns::Helper;
use crate::options::PrefapOptions;

/// Runs after DataFusion's own rules for subqueries, and so sees only those that they have left.
#[derive(Debug)]
pub struct Decorrelation;

impl OptimizerRule for Decorrelation {
    fn name(&self) -> &str {
        "prefap_subqueries"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::BottomUp)
    }

    fn rewrite(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        let planned = match &plan {
            LogicalPlan::Join(join) if PrefapOptions::of(&config.options()).enabled => lateral_join(join, config)?,
            _ => None,
        };
        Ok(planned.map_or(Transformed::no(plan), Transformed::yes))
    }
}

fn lateral_join(join: &Join, config: &dyn OptimizerConfig) -> Result<Option<LogicalPlan>> {
    let right = match join.right.as_ref() {
        LogicalPlan::SubqueryAlias(alias) => &alias.input,
        _ => &join.right,
    };
    let (LogicalPlan::Subquery(subquery), JoinType::Inner | JoinType::Left) = (right.as_ref(), join.join_type) else {
        return Ok(None);
    };
    let (outer, table) = (join.left.schema(), config.alias_generator().next("lateral"));
    let Some(parts) = Correlated::of(&subquery.subquery, outer, &table)? else { return Ok(None) };
    let values: Vec<_> = columns_of(outer).chain(parts.columns.iter().cloned()).collect();
    let on = join.on.iter().map(|(left, right)| left.clone().eq(right.clone())).chain(join.filter.clone());
    let on = on.filter(|test| *test != lit(true)).map(|test| resolve(&test, &join.schema, &values, &DFSchema::empty()));
    let (Some(limit), Some(on)) = (parts.limit, on.collect::<Option<Vec<_>>>()) else { return Ok(None) };

    let (rows, columns) = first_rows(&join.left, parts, limit, join.join_type, conjunction(on))?;
    let names = join.schema.iter().skip(outer.fields().len());
    let named =
        columns.into_iter().zip(names).map(|(own, (table, field))| own.alias_qualified(table.cloned(), field.name()));
    LogicalPlanBuilder::from(rows).project(columns_of(outer).chain(named))?.build().map(Some)
}

/// Joins each `outer` row with its rows of the subquery that satisfy `on`. Also returns the subquery's columns.
fn first_rows(
    outer: &Arc<LogicalPlan>,
    Correlated { rows, marker, conditions, order, columns, .. }: Correlated,
    Limit { skip, fetch }: Limit,
    join_type: JoinType,
    on: Option<Expr>,
) -> Result<(LogicalPlan, Vec<Expr>)> {
    let inner = Arc::clone(rows.schema());
    let (outer, row_id) = with_row_ids(Arc::clone(outer), &inner)?;
    let pairs = LogicalPlanBuilder::from(outer).join_on(rows, join_type, conditions)?.build()?;
    let (last, is_padded) = (skip.saturating_add(fetch), join_type == JoinType::Left);
    let is_final = skip == 0 && fetch > 0 && !(is_padded && fetch > 1 && on.is_some());
    let helper = if is_final { Helper::FinalRank } else { Helper::Rank };
    let (mut plan, rank) = first_matches(pairs, &row_id, order, last.max(1), helper)?;
    let in_limit = (!is_final).then(|| rank.clone().gt(lit(skip)).and(rank.clone().lt_eq(lit(last))));
    let mut tests = in_limit.into_iter().chain(on);
    if !is_padded {
        let plan = tests.try_fold(LogicalPlanBuilder::from(plan), LogicalPlanBuilder::filter)?;
        return Ok((plan.build()?, columns));
    }

    let is_kept = tests.fold(marker.clone(), Expr::and);
    if !is_final {
        // An outer row that would lose all its matches keeps the first, for its NULLs.
        let kept = WindowFunction::new(count_udaf(), vec![when(is_kept.clone(), lit(1)).end()?]);
        let name = Helper::Other.name_beside(&[plan.schema()]);
        let (counted, kept) = with_window(plan, Expr::from(kept).partition_by(vec![row_id]).build()?, name)?;
        let stands_alone = rank.eq(lit(1u64)).and(kept.eq(lit(0i64)));
        plan = LogicalPlanBuilder::from(counted).filter(is_kept.clone().or(stands_alone))?.build()?;
    }
    let or_null = |value: Expr| match &value {
        Expr::Column(column) if is_kept == marker && inner.has_column(column) => Ok(value),
        _ => when(is_kept.clone(), value).end(),
    };
    Ok((plan, columns.into_iter().map(or_null).collect::<Result<_>>()?))
}
