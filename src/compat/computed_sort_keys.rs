//! Computes a sort key in a projection if DataFusion could not otherwise plan the sort.
//!
//! To see whether a plan is ordered by an expression, DataFusion first derives the range of each subexpression. That
//! fails for `sqrt`, `asin`, `acos` or `ln` of a column, and for many functions of a product. It then does not believe
//! even a sort by that very expression, and refuses the plan. A column has no such trouble:
//!
//! ```text
//!                            Projection: x, y
//! Sort: sqrt(x * y)    ──►     Sort: key
//!                                Projection: x, y, sqrt(x * y) AS key
//! ```
//!
//! Upstream: none found.

use std::sync::Arc;

use datafusion::common::tree_node::{Transformed, TreeNode};
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::execution_props::ExecutionProps;
use datafusion::logical_expr::expr_rewriter::NamePreserver;
use datafusion::logical_expr::utils::AggregateOrderSensitivity::{HardRequirement, SoftRequirement};
use datafusion::logical_expr::{Aggregate, Expr, LogicalPlan, Projection, Sort, Window, ident};
use datafusion::optimizer::{ApplyOrder, OptimizerConfig, OptimizerRule};
use datafusion::physical_expr::{EquivalenceProperties, PhysicalSortExpr, create_physical_expr};

use crate::options::PrefapOptions;

/// Covers the keys of sorts, of windows, and of aggregates that need sorted input.
#[derive(Debug)]
pub struct ComputeSortKeys;

impl OptimizerRule for ComputeSortKeys {
    fn name(&self) -> &str {
        "prefap_sort_keys"
    }

    fn apply_order(&self) -> Option<ApplyOrder> {
        Some(ApplyOrder::BottomUp)
    }

    fn rewrite(&self, plan: LogicalPlan, config: &dyn OptimizerConfig) -> Result<Transformed<LogicalPlan>> {
        let (input, mut expressions) = match &plan {
            _ if !PrefapOptions::of(&config.options()).enabled => return Ok(Transformed::no(plan)),
            LogicalPlan::Sort(sort) => (&sort.input, sort.expr.iter().map(|key| key.expr.clone()).collect()),
            LogicalPlan::Window(window) => (&window.input, window.window_expr.clone()),
            LogicalPlan::Aggregate(aggregate) => (&aggregate.input, aggregate.aggr_expr.clone()),
            _ => return Ok(Transformed::no(plan)),
        };
        let mut computed: Vec<(Expr, String)> = Vec::new();
        let mut compute = |key: &mut Expr| {
            if is_unprovable(key, input.schema()) {
                let known = computed.iter().position(|(other, _)| other == key).unwrap_or_else(|| {
                    computed.push((key.clone(), config.alias_generator().next("__sort_key")));
                    computed.len() - 1
                });
                *key = ident(&computed[known].1);
            }
        };
        for expression in &mut expressions {
            if let LogicalPlan::Sort(_) = plan {
                compute(expression);
            } else {
                let name = NamePreserver::new(&plan).save(expression);
                sort_keys_of(expression).into_iter().for_each(&mut compute);
                *expression = name.restore(std::mem::take(expression));
            }
        }
        if computed.is_empty() {
            return Ok(Transformed::no(plan));
        }

        let columns = input.schema().iter().map(Expr::from);
        let columns = columns.chain(computed.into_iter().map(|(key, name)| key.alias(name))).collect();
        let input = Arc::new(LogicalPlan::Projection(Projection::try_new(columns, Arc::clone(input))?));
        let rebuilt = match &plan {
            LogicalPlan::Sort(Sort { expr, fetch, .. }) => {
                let expr = expr.iter().zip(expressions).map(|(key, new)| key.with_expr(new)).collect();
                LogicalPlan::Sort(Sort { expr, input, fetch: *fetch })
            }
            LogicalPlan::Aggregate(Aggregate { group_expr, .. }) => {
                LogicalPlan::Aggregate(Aggregate::try_new(input, group_expr.clone(), expressions)?)
            }
            _ => LogicalPlan::Window(Window::try_new(expressions, input)?),
        };
        let projection = Projection::new_from_schema(Arc::new(rebuilt), Arc::clone(plan.schema()));
        Ok(Transformed::yes(LogicalPlan::Projection(projection)))
    }
}

/// The expressions that the input of a window function or an aggregate has to be sorted by.
fn sort_keys_of(call: &mut Expr) -> Vec<&mut Expr> {
    match call {
        Expr::Alias(alias) => sort_keys_of(&mut alias.expr),
        Expr::WindowFunction(window) => {
            let params = &mut window.params;
            params.partition_by.iter_mut().chain(params.order_by.iter_mut().map(|key| &mut key.expr)).collect()
        }
        // With DISTINCT, the key has to stay the same expression as the argument.
        Expr::AggregateFunction(call) if !call.params.distinct => {
            let is_sorted_first = matches!(call.func.order_sensitivity(), HardRequirement | SoftRequirement);
            call.params.order_by.iter_mut().filter(|_| is_sorted_first).map(|key| &mut key.expr).collect()
        }
        _ => Vec::new(),
    }
}

/// Whether DataFusion would deny that rows which are sorted by `key` are so.
fn is_unprovable(key: &Expr, schema: &DFSchema) -> bool {
    let Ok(physical) = create_physical_expr(key, schema, &ExecutionProps::new(), &Default::default()) else {
        // Only the physical planner can translate a scalar subquery, so such a key is computed just in case.
        return !key.contains_outer()
            && key.exists(|part| Ok(matches!(part, Expr::ScalarSubquery(_)))).unwrap_or(false);
    };
    let order = [PhysicalSortExpr::new_default(physical)];
    let sorted = EquivalenceProperties::new_with_orderings(Arc::clone(schema.inner()), [order.clone()]);
    !sorted.ordering_satisfy(order).unwrap_or(false)
}
