//! Tells what is known of a group join's keys at planning time, and removes the row ids that it makes needless.
//!
//! A decorrelated subquery numbers its outer rows, only to group by those numbers. That takes all rows through one
//! partition. A group join keeps the rows apart by itself, so the window becomes a constant:
//!
//! ```text
//! BoundedWindowAggExec: row_number() AS id      ──►      ProjectionExec: 1 AS id
//!   r                                                      r
//! ```

use std::sync::Arc;

use arrow::datatypes::{DataType, Schema};
use datafusion::common::Result;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::{Column, lit};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::execution_plan::replace_children_if_necessary;
use datafusion::physical_plan::filter::FilterExec;
use datafusion::physical_plan::projection::ProjectionExec;
use datafusion::physical_plan::windows::BoundedWindowAggExec;

use crate::algorithm::encode::types::is_key_type;
use crate::expressions::{column_at, through_filter};
use crate::functions::tagged_row_number::{Numbering, window_function_of};
use crate::operators::join::plan::group::Uniqueness;
use crate::plan::Plan;

/// What the caller knows of some keys.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum KeyOrigin {
    Unknown,
    /// If one is a generated row id, nothing else reads that.
    MayBeRowId,
    /// They are different in every row.
    Unique,
}

/// What is known of `keys`, which are over `outer`. If one is a row id, `outer` is changed to no longer compute it.
pub fn uniqueness_of(keys: &[PhysicalExprRef], origin: KeyOrigin, outer: &mut Plan) -> Result<Uniqueness> {
    let columns = Vec::from_iter(keys.iter().filter_map(|key| Some(key.downcast_ref::<Column>()?.index())));
    for &column in columns.iter().filter(|_| origin == KeyOrigin::MayBeRowId) {
        if let Some(without) = without_row_ids(outer, column)? {
            *outer = without;
            return Ok(Uniqueness::Known { row_ids: vec![column] });
        }
    }
    // A primary key is not trusted: nothing enforces it, and a file scan keeps its position when it drops columns.
    Ok(if origin == KeyOrigin::Unique { Uniqueness::Known { row_ids: Vec::new() } } else { Uniqueness::Unknown })
}

/// Whether the join can check `keys` for repeats, and group by them just as DataFusion does.
pub fn are_groupable(keys: &[PhysicalExprRef], input: &Schema) -> bool {
    let is_groupable = |data_type: DataType| match &data_type {
        DataType::Dictionary(_, values) if values.is_floating() => false,
        _ => is_key_type(&data_type),
    };
    keys.iter().all(|key| key.data_type(input).is_ok_and(is_groupable))
}

/// The input column that a projection or a filter passes on as `column`. `None` for any other node.
fn passed_column(plan: &Plan, column: usize) -> Option<usize> {
    let source = match (plan.downcast_ref::<ProjectionExec>(), plan.downcast_ref::<FilterExec>()) {
        (Some(projection), _) => Arc::clone(&projection.expr()[column].expr),
        (_, Some(filter)) => through_filter(&column_at(&plan.schema(), column), filter).ok()?,
        _ => return None,
    };
    Some(source.downcast_ref::<Column>()?.index())
}

/// Removes the window that computes a `column` of `plan`. Returns `None` unless that is a still unique row id.
fn without_row_ids(plan: &Plan, column: usize) -> Result<Option<Plan>> {
    if let Some(window) = plan.downcast_ref::<BoundedWindowAggExec>() {
        let [function] = window.window_expr() else { return Ok(None) };
        let numbering = window_function_of(function.as_ref()).and_then(|udf| Numbering::of_function(udf));
        let is_row_id = numbering == Some(Numbering::RowId) && column == window.input().schema().fields().len();
        return is_row_id.then(|| with_constant_result(window, Arc::clone(window.input()))).transpose();
    }
    let Some(column) = passed_column(plan, column) else { return Ok(None) };
    let input = without_row_ids(plan.children()[0], column)?;
    input.map(|input| replace_children_if_necessary(Arc::clone(plan), vec![input])).transpose()
}

/// Returns a projection of `input` with the schema of `window`, in which the constant 1 replaces the window function.
pub fn with_constant_result(window: &BoundedWindowAggExec, input: Plan) -> Result<Plan> {
    let (schema, width) = (window.schema(), input.schema().fields().len());
    let value = |column| if column < width { column_at(&schema, column) } else { lit(1u64) };
    let columns = schema.fields().iter().enumerate().map(|(column, field)| (value(column), field.name().clone()));
    Ok(Arc::new(ProjectionExec::try_new(columns, input)?))
}
