//! Keeps DataFusion from pushing a filter down to another column of the same name.
//!
//! Its physical filter pushdown finds columns by name, and a physical schema has no table names. Above a join of `r`
//! and `s`, it would turn `r.b <> s.b` into `r.b <> r.b`. Giving the columns names that no input has stops the
//! pushdown, and does not affect evaluation, which goes by index:
//!
//! ```text
//! FilterExec: b@0 != b@1       ──►      FilterExec: b.0@0 != b.1@1
//!   HashJoinExec                          HashJoinExec
//! ```
//!
//! Upstream: <https://github.com/apache/datafusion/issues/25244> and <https://github.com/apache/datafusion/pull/25259>.

use std::collections::HashSet;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::tree_node::TreeNode;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::filter::{FilterExec, FilterExecBuilder};
use datafusion::physical_plan::joins::HashJoinExec;

use crate::expressions::map_columns;
use crate::plan::Plan;
use crate::projections::Projections;

/// `plan` with its predicate's columns renamed, if it is a filter on a column whose name occurs twice in its input, or
/// further down through projections.
pub fn with_distinct_names(plan: &Plan) -> Result<Option<Plan>> {
    let Some(filter) = plan.downcast_ref::<FilterExec>() else { return Ok(None) };
    let Projections { nodes, input } = Projections::from(filter.input());
    let has_twice =
        |node: &Plan, name: &str| node.schema().fields().iter().filter(|field| field.name() == name).count() > 1;
    let is_shadowed = |column: &Column| nodes.iter().chain([&input]).any(|node| has_twice(node, column.name()));
    if !collect_columns(filter.predicate()).iter().any(is_shadowed) {
        return Ok(None);
    }
    let predicate = map_columns(filter.predicate(), |column| match is_shadowed(column) {
        true => Arc::new(Column::new(&format!("{}.{}", column.name(), column.index()), column.index())),
        false => Arc::new(column.clone()),
    })?;
    Ok(Some(Arc::new(FilterExecBuilder::from(filter).with_predicate(predicate).build()?)))
}

/// Whether any node of `plan` has two columns of one name, so that no filter may be pushed into it.
///
/// That the stock plan pushes the filter is no guide, since it may have projected one of the two away.
pub fn has_repeated_names(plan: &Plan) -> Result<bool> {
    plan.exists(|node| {
        let schema = node.schema();
        let mut names = HashSet::new();
        Ok(!schema.fields().iter().all(|field| names.insert(field.name())))
    })
}

/// Whether both inputs of `join` have a column named like one of the filter's. DataFusion's joins tell columns apart by
/// name in places, so pushing the filter through this join is not known to be safe.
pub fn is_ambiguous(filter: &PhysicalExprRef, join: &HashJoinExec) -> bool {
    let is_in_both = |name: &str| join.children().iter().all(|input| input.schema().column_with_name(name).is_some());
    collect_columns(filter).iter().any(|column| is_in_both(column.name()))
}
