//! Says "for each row" in plain relational steps: the rows get ids, and their matches get ranks.
//!
//! Any engine can run these plans. Prefap's rule knows them, and skips the pairs.

use std::sync::Arc;

use datafusion::common::{Column, DFSchema, Result, ScalarValue};
use datafusion::functions_window::expr_fn::row_number;
use datafusion::logical_expr::{
    Expr, ExprFunctionExt, LogicalPlan, LogicalPlanBuilder, SortExpr, WindowFrame, WindowFrameBound, WindowFrameUnits,
    lit,
};

use crate::helper_columns::Helper;

/// `rows` with a last column of ids, and that column. Its name is not in `other`.
pub fn with_row_ids(rows: Arc<LogicalPlan>, other: &DFSchema) -> Result<(LogicalPlan, Expr)> {
    let name = Helper::RowId.name_beside(&[rows.schema(), other]);
    // The frame has no effect but to differ. DataFusion cannot plan two equal windows in a row.
    let start = WindowFrameBound::Preceding(ScalarValue::UInt64(Some(name.len() as u64)));
    let frame = WindowFrame::new_bounds(WindowFrameUnits::Rows, start, WindowFrameBound::CurrentRow);
    with_window(Arc::unwrap_or_clone(rows), row_number().window_frame(frame).build()?, name)
}

/// Keeps the first `count` of the `pairs` of each row. Also returns their rank, which is named as `helper`.
pub fn first_matches(
    pairs: LogicalPlan,
    row_id: &Expr,
    order: Vec<SortExpr>,
    count: u64,
    helper: Helper,
) -> Result<(LogicalPlan, Expr)> {
    // A frame of rows, as one of values is not allowed for every type.
    let rank =
        row_number().partition_by(vec![row_id.clone()]).order_by(order).window_frame(WindowFrame::new(Some(true)));
    let name = helper.name_beside(&[pairs.schema()]);
    let (ranked, rank) = with_window(pairs, rank.build()?, name)?;
    Ok((LogicalPlanBuilder::from(ranked).filter(rank.clone().lt_eq(lit(count)))?.build()?, rank))
}

pub fn with_window(rows: LogicalPlan, function: Expr, name: String) -> Result<(LogicalPlan, Expr)> {
    let plan = LogicalPlanBuilder::from(rows).window([function.alias(&name)])?.build()?;
    Ok((plan, Expr::Column(Column::new_unqualified(name))))
}

pub fn columns_of(schema: &DFSchema) -> impl Iterator<Item = Expr> + use<> {
    schema.columns().into_iter().map(Expr::Column)
}
