//! Pushes filters on an outer row's columns down through a decorrelated plan, on their way to the scans.
//!
//! Decorrelation gives each outer row an id, and groups or partitions by it. A filter on the outer columns keeps all
//! rows with one id or none, so it may pass those aggregates and windows. DataFusion's `PushDownFilter` does not know
//! of that functional dependency, and stops there.
//!
//! ```text
//! Filter: k > 2                                         Aggregate: groupBy=[id], aggr=[first_value(k) AS k, …]
//!   Aggregate: groupBy=[id], aggr=[first_value(k) AS k]   Left Join
//!     Left Join                                  ──►        Window: row_number() AS id
//!       Window: row_number() AS id                            Filter: k > 2
//!         TableScan: r                                          TableScan: r
//!       TableScan: s                                        TableScan: s
//! ```

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{Column, Result};
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{Aggregate, Expr, Filter, LogicalPlan, Window};
use datafusion::optimizer::push_down_filter::PushDownFilter;
use datafusion::optimizer::{OptimizerConfig, OptimizerRule};

use super::subqueries::scopes::has_subquery;
use crate::functions::any_value::AnyValue;
use crate::functions::tagged_row_number::Numbering;

/// The optimizer rule. It does nothing to a plan without row ids.
#[derive(Debug)]
pub struct OuterRowFilterPushdown;

impl OptimizerRule for OuterRowFilterPushdown {
    fn name(&self) -> &str {
        "prefap_row_filters"
    }

    fn rewrite(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        let stop_at_ids = |node: &LogicalPlan| match node {
            LogicalPlan::Window(window) if gives_row_ids(window) => Ok(TreeNodeRecursion::Stop),
            _ => Ok(TreeNodeRecursion::Continue),
        };
        if plan.apply_with_subqueries(stop_at_ids)? != TreeNodeRecursion::Stop {
            return Ok(Transformed::no(plan));
        }
        // Alternates with DataFusion's own pushdown at each node, so that a chain of joins takes one pass.
        plan.transform_down_with_subqueries(|node| match push_below_input(&node)? {
            Some(passed) => Ok(Transformed::yes(passed)),
            None => PushDownFilter::new().rewrite(node, config),
        })
    }
}

fn gives_row_ids(window: &Window) -> bool {
    window.window_expr.iter().all(|function| Numbering::of(function) == Some(Numbering::RowId))
}

/// If `plan` is a filter over a window or an aggregate, moves the conjuncts on outer columns below that node. `None` if
/// no conjunct can move.
fn push_below_input(plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
    let LogicalPlan::Filter(Filter { predicate, input, .. }) = plan else { return Ok(None) };
    let passable: HashSet<Column> = match input.as_ref() {
        LogicalPlan::Window(window) if gives_row_ids(window) => window.input.schema().columns().into_iter().collect(),
        LogicalPlan::Window(window) => constant_in_partitions(window),
        LogicalPlan::Aggregate(aggregate) => carried(aggregate).map(|(result, _)| result).collect(),
        _ => return Ok(None),
    };
    let may_pass = |test: &Expr| {
        test.column_refs().into_iter().all(|column| passable.contains(column))
            && !(passable.is_empty() || test.is_volatile() || test.contains_outer() || has_subquery(test))
    };
    let (passing, staying): (Vec<_>, Vec<_>) = split_conjunction(predicate).into_iter().cloned().partition(may_pass);
    let Some(mut passing) = conjunction(passing) else { return Ok(None) };
    if let LogicalPlan::Aggregate(aggregate) = input.as_ref() {
        let as_argument = |part: Expr| match carried(aggregate).find(|(result, _)| part.try_as_col() == Some(result)) {
            Some((_, argument)) => Ok(Transformed::yes(argument.clone())),
            None => Ok(Transformed::no(part)),
        };
        passing = passing.transform_up(as_argument).data()?;
    }
    let filter =
        |below| Filter::try_new(passing.clone(), Arc::new(below)).map(LogicalPlan::Filter).map(Transformed::yes);
    let passed = LogicalPlan::clone(input).map_children(filter)?.data;
    Ok(Some(match conjunction(staying) {
        Some(staying) => LogicalPlan::Filter(Filter::try_new(staying, Arc::new(passed))?),
        None => passed,
    }))
}

/// Each output of `aggregate` that only carries an outer column through ([`AnyValue::carry`]), with its argument.
fn carried(aggregate: &Aggregate) -> impl Iterator<Item = (Column, &Expr)> {
    let results = aggregate.schema.iter().skip(aggregate.schema.fields().len() - aggregate.aggr_expr.len());
    results.zip(&aggregate.aggr_expr).filter_map(|(result, call)| Some((result.into(), AnyValue::carried_by(call)?)))
}

/// The outer row's columns, if the first `PARTITION BY` key of every function of `window` is that row's id.
fn constant_in_partitions(window: &Window) -> HashSet<Column> {
    let first_key = |function: &Expr| match function.clone().unalias_nested().data {
        Expr::WindowFunction(call) => call.params.partition_by.first()?.try_as_col().cloned(),
        _ => None,
    };
    let mut keys = window.window_expr.iter().map(first_key);
    let shared = keys.next().flatten().filter(|first| keys.all(|other| other.as_ref() == Some(first)));
    shared.and_then(|id| determined_by(&id, &window.input)).unwrap_or_default()
}

/// The columns of `plan` that come from the same outer row as `id`. `None` unless `id` is a row id.
fn determined_by(id: &Column, plan: &LogicalPlan) -> Option<HashSet<Column>> {
    match plan {
        LogicalPlan::Window(window) if !window.input.schema().has_column(id) => {
            gives_row_ids(window).then(|| window.input.schema().columns().into_iter().collect())
        }
        LogicalPlan::Window(_) | LogicalPlan::Filter(_) | LogicalPlan::Join(_) => {
            determined_by(id, plan.inputs().into_iter().find(|input| input.schema().has_column(id))?)
        }
        LogicalPlan::Projection(projection) => determined_through(
            id,
            plan.schema().columns().into_iter().zip(&projection.expr).collect(),
            &projection.input,
        ),
        LogicalPlan::Aggregate(aggregate) => determined_through(id, carried(aggregate).collect(), &aggregate.input),
        _ => None,
    }
}

/// As [`determined_by`], for a node that computes each of its `outputs` from an expression over `input`.
fn determined_through(id: &Column, outputs: Vec<(Column, &Expr)>, input: &LogicalPlan) -> Option<HashSet<Column>> {
    let source = |value: &Expr| match value {
        Expr::Alias(alias) => alias.expr.try_as_col().cloned(),
        other => other.try_as_col().cloned(),
    };
    let below = determined_by(&source(outputs.iter().find(|(output, _)| output == id)?.1)?, input)?;
    let is_determined = |value: &Expr| source(value).is_some_and(|column| below.contains(&column));
    Some(outputs.into_iter().filter(|(_, value)| is_determined(value)).map(|(output, _)| output).collect())
}
