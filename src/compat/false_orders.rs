//! Tells the orders that a table's owner has declared from those that DataFusion may have derived wrongly.
//!
//! It keeps an order through `CAST(ts AS TIME)` and through arithmetic that wraps around. And it chains sorted files in
//! one partition by their min and max, which say nothing about NULL and NaN: `1 2 NULL` followed by `3 4 NULL` counts as
//! sorted. A merge checks its order, and would fail on such inputs although they are as declared.
//!
//! Upstream: none found.

use std::sync::Arc;

use datafusion::common::stats::Precision;
use datafusion::datasource::physical_plan::FileScanConfig;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::sorts::sort::SortExec;

use super::file_sources::{file_scan, files_of};
use crate::expressions::{through_filter, through_projection};
use crate::plan::Plan;

/// Whether an order that `plan` reports in `key` comes unchanged from a source, a sort, or a node that `checks` it.
pub fn has_reliable_order(plan: &Plan, key: &PhysicalExprRef, checks: fn(&Plan) -> bool) -> bool {
    let Some(column) = key.downcast_ref::<Column>() else { return false };
    if let Some(scan) = file_scan(plan) {
        return is_reliable_in(scan, column.index());
    }
    let below = match (plan.downcast_ref::<ProjectionExec>(), plan.downcast_ref::<FilterExec>()) {
        (Some(projection), _) => through_projection(key, projection),
        (_, Some(filter)) => through_filter(key, filter).ok(),
        _ => Some(Arc::clone(key)),
    };
    // Unions, limits and windows have the columns of their inputs in the same places.
    let passes_on = |input: &Plan| {
        plan.is::<ProjectionExec>()
            || plan.is::<FilterExec>()
            || (plan
                .schema()
                .fields()
                .iter()
                .zip(input.schema().fields())
                .all(|(out, of_input)| out.name() == of_input.name())
                && column.index() < input.schema().fields().len())
    };
    let is_reliable =
        |input: &Plan| passes_on(input) && below.as_ref().is_some_and(|key| has_reliable_order(input, key, checks));
    plan.is::<SortExec>() || checks(plan) || plan.children().into_iter().all(is_reliable)
}

fn is_reliable_in(scan: &FileScanConfig, output: usize) -> bool {
    let column = match scan.file_source.projection() {
        Some(projection) => projection.as_ref()[output].expr.downcast_ref().map(Column::index),
        None => Some(output),
    };
    let Some(column) = column else { return false };
    let field = scan.file_source.table_schema().table_schema().field(column);
    let has_no_nulls = files_of(scan).all(|file| {
        let of_column = file.statistics.as_ref().and_then(|statistics| statistics.column_statistics.get(column));
        !field.is_nullable() || of_column.is_some_and(|of_column| of_column.null_count == Precision::Exact(0))
    });
    scan.file_groups.iter().all(|group| group.len() <= 1) || (has_no_nulls && !field.data_type().is_floating())
}
