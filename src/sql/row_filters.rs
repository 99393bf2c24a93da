//! Lets filters on a row's own columns pass its id and its matches' ranks or aggregates, on their way to the scans.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TransformedResult, TreeNode, TreeNodeRecursion};
use datafusion::common::{DFSchemaRef, Result};
use datafusion::logical_expr::utils::{conjunction, split_conjunction};
use datafusion::logical_expr::{Expr, Filter, LogicalPlan, Window};
use datafusion::optimizer::push_down_filter::PushDownFilter;
use datafusion::optimizer::{OptimizerConfig, OptimizerRule};

use crate::helper_columns::Helper;

/// DataFusion stops a filter at a window, since it does not know that the numbers only tell rows apart.
#[derive(Debug)]
pub struct RowFilters;

impl OptimizerRule for RowFilters {
    fn name(&self) -> &str {
        "prefap_row_filters"
    }

    fn rewrite(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        let stop_at_ids = |node: &LogicalPlan| match window_of(node, &[Helper::RowId]) {
            Some(_) => Ok(TreeNodeRecursion::Stop),
            None => Ok(TreeNodeRecursion::Continue),
        };
        if plan.apply_with_subqueries(stop_at_ids)? != TreeNodeRecursion::Stop {
            return Ok(Transformed::no(plan));
        }
        // In turns with DataFusion's own step, so that a chain of joins takes one pass.
        plan.transform_down_with_subqueries(|node| match pass_below(&node)? {
            Some(passed) => Ok(Transformed::yes(passed)),
            None => PushDownFilter::new().rewrite(node, config),
        })
    }
}

fn window_of<'a>(plan: &'a LogicalPlan, helpers: &[Helper]) -> Option<&'a Window> {
    let LogicalPlan::Window(window) = plan else { return None };
    let [Expr::Alias(alias)] = &window.window_expr[..] else { return None };
    helpers.iter().any(|helper| helper.is_named(&alias.name)).then_some(window)
}

/// Whether `plan` gives ids to rows, or keeps their columns and does something with the pairs of each.
fn is_per_row(plan: &LogicalPlan) -> bool {
    match plan {
        LogicalPlan::Aggregate(aggregate) => {
            matches!(aggregate.group_expr.first(), Some(Expr::Column(id)) if Helper::RowId.is_named(&id.name))
        }
        _ => window_of(plan, &[Helper::RowId, Helper::Rank, Helper::FinalRank]).is_some(),
    }
}

/// The columns of the rows that got the ids, which come from the first input.
fn own_columns(plan: &LogicalPlan) -> Option<&DFSchemaRef> {
    match window_of(plan, &[Helper::RowId]) {
        Some(window) => Some(window.input.schema()),
        None => own_columns(plan.inputs().first()?),
    }
}

/// `test` on the input of `plan`, with each carried column as it was there.
fn before(plan: &LogicalPlan, test: &Expr) -> Result<Expr> {
    let source = |name: &str| {
        let LogicalPlan::Aggregate(aggregate) = plan else { return None };
        let result = aggregate.aggr_expr.iter().find(|own| matches!(own, Expr::Alias(alias) if alias.name == name))?;
        let Expr::AggregateFunction(function) = result.clone().unalias_nested().data else { return None };
        function.params.args.into_iter().next()
    };
    let restore = |part: Expr| {
        let carried = part.try_as_col().filter(|column| Helper::Carried.is_named(&column.name));
        Ok(carried.and_then(|column| source(&column.name)).map_or(Transformed::no(part), Transformed::yes))
    };
    test.clone().transform_up(restore).data()
}

fn pass_below(plan: &LogicalPlan) -> Result<Option<LogicalPlan>> {
    let LogicalPlan::Filter(Filter { predicate, input, .. }) = plan else { return Ok(None) };
    let Some(own) = is_per_row(input).then(|| own_columns(input)).flatten() else { return Ok(None) };
    let may_pass = |test: &Expr| {
        let is_subquery = |part: &Expr| {
            Ok(matches!(part, Expr::ScalarSubquery(_) | Expr::Exists(_) | Expr::InSubquery(_) | Expr::SetComparison(_)))
        };
        test.column_refs().iter().all(|column| own.has_column(column))
            && !test.is_volatile()
            && !test.contains_outer()
            && !test.exists(is_subquery).unwrap_or(true)
    };
    let (mut passing, mut staying) = (Vec::new(), Vec::new());
    for test in split_conjunction(predicate) {
        let below = before(input, test)?;
        if may_pass(&below) { passing.push(below) } else { staying.push(test.clone()) }
    }
    let Some(passing) = conjunction(passing) else { return Ok(None) };
    let filter =
        |below| Filter::try_new(passing.clone(), Arc::new(below)).map(LogicalPlan::Filter).map(Transformed::yes);
    let passed = LogicalPlan::clone(input).map_children(filter)?.data;
    Ok(Some(match conjunction(staying) {
        Some(staying) => LogicalPlan::Filter(Filter::try_new(staying, Arc::new(passed))?),
        None => passed,
    }))
}
