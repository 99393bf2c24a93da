//! Keeps DataFusion from pushing a filter down to another column of the same name.
//!
//! Its physical filter pushdown finds columns by name, and a physical schema has no table names. Above a join of `r`
//! and `s`, it would turn `r.b <> s.b` into `r.b <> r.b`. A name that no input has stops it, and evaluation goes by index:
//!
//! ```text
//! FilterExec: b@0 != b@1       ──►      FilterExec: b.0@0 != b.1@1
//!   HashJoinExec                          HashJoinExec
//! ```

use std::sync::Arc;

use datafusion::common::Result;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_plan::filter::{FilterExec, FilterExecBuilder};

use super::measures::Projections;
use crate::expressions::map_columns;
use crate::plan::Plan;

/// The node that replaces `plan`, if that is a filter on a column whose name is repeated on its way down.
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
