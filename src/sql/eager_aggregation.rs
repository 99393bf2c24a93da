//! Aggregates each of several joins to one table on its own, so that their matches are not multiplied with each other.
//!
//! "The readings before and after each outage" joins the readings twice, and forms every pair of an earlier and a later
//! one. With eager aggregation (Yan and Larson, 1995), each join is reduced to one row for each outage, and the number of
//! rows that it had becomes a weight for the other's sums:
//!
//! ```text
//! Aggregate: groupBy=[o.id], aggr=[sum(b.v), max(a.v)]      Aggregate: groupBy=[o.id], aggr=[sum(sum_b * n_a), max(max_a)]
//!   Join: a.t > o.t                                           Aggregate: for each row, n_a = count(*), max_a = max(a.v)
//!     Join: b.t < o.t                                  ──►      Join: a.t > o.t
//!       TableScan: o                                              Aggregate: for each row, n_b = count(*), sum_b = sum(b.v)
//!       TableScan: b                                                Join: b.t < o.t
//!     TableScan: a
//! ```
//!
//! The physical rule makes a group join of each of the lower aggregates.

use std::sync::Arc;

use arrow::datatypes::DataType;
use datafusion::common::config::ConfigOptions;
use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{Column, JoinType, Result};
use datafusion::functions::core::coalesce;
use datafusion::functions_aggregate::average::Avg;
use datafusion::functions_aggregate::count::{Count, count_udaf};
use datafusion::functions_aggregate::expr_fn::{count, sum};
use datafusion::functions_aggregate::min_max::{Max, Min};
use datafusion::functions_aggregate::sum::{Sum, sum_udaf};
use datafusion::logical_expr::expr::AggregateFunction;
use datafusion::logical_expr::utils::split_conjunction;
use datafusion::logical_expr::{Aggregate, Expr, ExprSchemable, Join, LogicalPlan, cast, lit};

use super::subqueries::decorrelator::{Decorrelator, column, filter, named, project};
use super::subqueries::failures::{may_fail, may_reject};
use super::subqueries::query::{as_expressions, columns_of};
use super::subqueries::scopes::{has_lateral, has_subquery};
use crate::compat::outer_references::{is_correlated, position_of};
use crate::expressions::is_inequality;
use crate::functions::any_value::AnyValue;

/// A join whose right input nothing reads but its own condition, filters and aggregates.
struct Branch<'a> {
    join: &'a Join,
    filters: Vec<Expr>,
    /// The aggregates of its matches, with the names of their results.
    partials: Vec<(Expr, String)>,
    /// The name of its number of rows.
    rows: String,
}

/// Rewrites each aggregate of `plan` that is over at least two such joins on an inequality.
pub fn with_eager_aggregates(plan: LogicalPlan, config: &ConfigOptions) -> Result<Transformed<LogicalPlan>> {
    plan.transform_up_with_subqueries(|node| {
        let LogicalPlan::Aggregate(aggregate) = &node else { return Ok(Transformed::no(node)) };
        Ok(rewritten(&node, aggregate, config)?.map_or(Transformed::no(node), Transformed::yes))
    })
}

fn rewritten(node: &LogicalPlan, aggregate: &Aggregate, config: &ConfigOptions) -> Result<Option<LogicalPlan>> {
    let (input, filters) = match aggregate.input.as_ref() {
        LogicalPlan::Filter(filter) => (filter.input.as_ref(), split_conjunction(&filter.predicate)),
        other => (other, Vec::new()),
    };
    let (joins, base) = branches_of(input, &aggregate.group_expr);
    let conditions = joins.iter().flat_map(|join| &join.filter).chain(filters.iter().copied());
    let is_range = |join: &&&Join| {
        conditions.clone().any(|test| reads(test, &join.right) && reads(test, base) && has_inequality(test))
    };
    let mut expressions = conditions.clone().chain(&aggregate.aggr_expr).chain(&aggregate.group_expr);
    // A later join may drop the rows on which an earlier one's expressions fail.
    let is_unfit = |expression: &Expr| {
        expression.is_volatile()
            || has_subquery(expression)
            || matches!(expression, Expr::GroupingSet(_))
            || may_fail(expression, input.schema())
    };
    let mut moved = aggregate.aggr_expr.iter().chain(filters.iter().copied());
    if joins.iter().filter(is_range).count() < 2
        || expressions.any(is_unfit)
        || moved.any(|expression| may_reject(expression, input.schema(), Expr::any_column_refs))
        || is_correlated(node)
    {
        return Ok(None);
    }
    let mut names = Decorrelator::new(node, config)?;
    let branch = |&join| Branch { join, filters: Vec::new(), partials: Vec::new(), rows: names.new_name("rows") };
    let mut branches = Vec::from_iter(joins.iter().rev().map(branch));
    for test in filters {
        let Some(position) = branch_of(test, &branches) else { return Ok(None) };
        branches[position].filters.push(test.clone());
    }
    // The schema has a repeated key only once.
    let keys = aggregate.schema.fields().len() - aggregate.aggr_expr.len();
    let (mut finals, mut results) = (Vec::new(), as_expressions(&aggregate.schema.columns()[..keys]));
    for written in &aggregate.aggr_expr {
        let (Expr::AggregateFunction(call), Some(position)) =
            (written.clone().unalias(), branch_of(written, &branches))
        else {
            return Ok(None);
        };
        let others = branches.iter().enumerate().filter(|(other, _)| *other != position);
        let weights = Vec::from_iter(others.map(|(_, other)| column(other.rows.clone())));
        let data_type = written.get_type(input.schema())?;
        // DataFusion's grouped `min` and `max` make the largest finite float of an infinity, and its ungrouped ones do not.
        if keys == 0 && data_type.is_floating() && is_extreme(&call) {
            return Ok(None);
        }
        let mut in_two_steps = |partial: AggregateFunction, merge: &dyn Fn(Expr) -> Expr| {
            let (partial_name, final_name) = (names.new_name("partial"), names.new_name("total"));
            finals.push(merge(column(partial_name.clone())).alias(&final_name));
            branches[position].partials.push((Expr::AggregateFunction(partial), partial_name));
            column(final_name)
        };
        let Some(result) = decomposed(call, &data_type, &weights, &mut in_two_steps) else { return Ok(None) };
        results.push(result);
    }
    let rows = branches.into_iter().try_fold(base.clone(), |rows, branch| reduced(rows, branch, &mut names))?;
    let totals = Aggregate::try_new(Arc::new(rows), aggregate.group_expr.clone(), finals)?;
    project(named(results, &aggregate.schema.columns()), LogicalPlan::Aggregate(totals)).map(Some)
}

/// The joins at the top of `plan` that can be branches, from the top down, and what they are all joined to.
fn branches_of<'a>(mut plan: &'a LogicalPlan, keys: &'a [Expr]) -> (Vec<&'a Join>, &'a LogicalPlan) {
    let (mut joins, mut readers) = (Vec::new(), Vec::from_iter(keys));
    while let LogicalPlan::Join(join @ Join { join_type: JoinType::Inner | JoinType::Left, .. }) = plan
        && !has_lateral(&join.right)
        && !readers.iter().any(|reader| reads(reader, &join.right))
    {
        readers.extend(join.on.iter().map(|(left, _)| left).chain(&join.filter));
        joins.push(join);
        plan = &join.left;
    }
    (joins, plan)
}

/// The position of the one branch that `expression` reads, or of the first if it reads none.
fn branch_of(expression: &Expr, branches: &[Branch]) -> Option<usize> {
    let mut read = (0..branches.len()).filter(|&position| reads(expression, &branches[position].join.right));
    Some(read.next().unwrap_or(0)).filter(|_| read.next().is_none())
}

/// Takes an aggregate of a branch's matches and the aggregate that merges its results, and gives the final result.
type InTwoSteps<'a> = &'a mut dyn FnMut(AggregateFunction, &dyn Fn(Expr) -> Expr) -> Expr;

/// The value of `call` if each row of its branch counts as often as the product of `weights`. `None` if it does not decompose.
fn decomposed(
    call: AggregateFunction,
    data_type: &DataType,
    weights: &[Expr],
    in_two_steps: InTwoSteps,
) -> Option<Expr> {
    let function = Arc::clone(&call.func);
    let weighted = |data_type: DataType| {
        move |partial: Expr| {
            sum(weights.iter().fold(partial, |product, weight| product * cast(weight.clone(), data_type.clone())))
        }
    };
    let like = |func| AggregateFunction { func, params: call.params.clone() };
    match function.inner() {
        _ if call.params.distinct || !call.params.order_by.is_empty() => None,
        _ if is_extreme(&call) => Some(in_two_steps(call.clone(), &|partial| function.call(vec![partial]))),
        inner if inner.is::<Count>() => {
            Some(coalesce().call(vec![in_two_steps(call.clone(), &weighted(DataType::Int64)), lit(0i64)]))
        }
        inner if inner.is::<Sum>() && (data_type.is_integer() || data_type.is_floating()) => {
            Some(in_two_steps(call.clone(), &weighted(data_type.clone())))
        }
        inner if inner.is::<Avg>() && data_type.is_floating() => {
            let total = in_two_steps(like(sum_udaf()), &weighted(DataType::Float64));
            let as_float = |count| weighted(DataType::Float64)(cast(count, DataType::Float64));
            Some(total / in_two_steps(like(count_udaf()), &as_float))
        }
        _ => None,
    }
}

fn is_extreme(call: &AggregateFunction) -> bool {
    call.func.inner().is::<Min>() || call.func.inner().is::<Max>()
}

/// Each of `rows` that has a row in the branch's join, with the branch's aggregates.
fn reduced(rows: LogicalPlan, branch: Branch, names: &mut Decorrelator) -> Result<LogicalPlan> {
    let Branch {
        join: Join { right, on, filter: condition, join_type, join_constraint, null_equality, .. },
        filters,
        partials,
        rows: total,
    } = branch;
    let kept: Vec<Column> = rows.schema().columns();
    let carried =
        Vec::from_iter(columns_of(&rows).into_iter().map(|value| (AnyValue::carry(value), names.new_name("carried"))));
    let mut outputs = named(carried.iter().map(|(_, name)| column(name.clone())), &kept);
    let own = Vec::from_iter(partials.into_iter().chain([(count(lit(1i64)), total)]));
    outputs.extend(own.iter().map(|(_, name)| column(name.clone())));
    let (numbered, row_id) = names.with_row_ids(rows)?;
    let pairs = Join::try_new(
        Arc::new(numbered),
        Arc::clone(right),
        on.clone(),
        condition.clone(),
        *join_type,
        *join_constraint,
        *null_equality,
        false,
    )?;
    let calls = carried.into_iter().chain(own).map(|(call, name)| call.alias(name)).collect();
    let each = Aggregate::try_new(Arc::new(filter(filters, LogicalPlan::Join(pairs))?), vec![row_id], calls)?;
    project(outputs, LogicalPlan::Aggregate(each))
}

fn reads(expression: &Expr, plan: &LogicalPlan) -> bool {
    expression.column_refs().into_iter().any(|column| position_of(plan.schema(), column).is_some())
}

fn has_inequality(test: &Expr) -> bool {
    let is_one = |part: &Expr| {
        Ok(matches!(part, Expr::Between(_)) || matches!(part, Expr::BinaryExpr(binary) if is_inequality(binary.op)))
    };
    test.exists(is_one).unwrap_or(false)
}
