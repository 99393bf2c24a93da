//! Evaluates an aggregate's argument on all indexed rows, and defers the errors that it raises.
//!
//! DataFusion evaluates the argument on the join's output, so a row without a match cannot fail the query. A fused
//! aggregate evaluates it before the matches are known. So the failing rows are found by bisection and recorded, and
//! the error is raised only if one of them turns out to match.
//!
//! ```text
//! 100 / x, for x = 5, 0, 2, 4
//!
//! rows 0..4       error
//!   rows 0..2     error
//!     row 0       20
//!     row 1       error: NULL, and recorded as a failure
//!   rows 2..4     50, 25
//! ```

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, new_null_array};
use arrow::buffer::BooleanBuffer;
use arrow::compute::concat;
use datafusion::common::{DataFusionError, Result};
use datafusion::physical_expr::PhysicalExprRef;

use crate::algorithm::parallel::threads::Threads;
use crate::expressions::{RowExpr, evaluate_where};
use crate::output::columns::Columns;

/// The rows on which an expression raises an error, and one of those errors.
pub struct Failure {
    pub rows: Vec<usize>,
    pub error: Arc<DataFusionError>,
}

/// Evaluates `row` on the `wanted` rows of `columns`, or on all for `None`. The result is NULL in the other rows, and
/// in those that fail.
pub fn evaluate_deferring_errors(
    row: &RowExpr,
    columns: &Columns,
    wanted: Option<&BooleanBuffer>,
    threads: &Threads,
) -> Result<(ArrayRef, Option<Failure>)> {
    let batch = &columns.batch_for(&row.mapping)?;
    let mut bisection = Bisection { expression: &row.expression, batch, wanted, parts: Vec::new(), failure: None };
    bisection.evaluate(0..batch.num_rows(), threads)?;
    Ok((concat(&bisection.parts.iter().map(AsRef::as_ref).collect::<Vec<_>>())?, bisection.failure))
}

/// The state of the bisection, which halves a range of rows until each failing row is alone in its range.
struct Bisection<'a> {
    expression: &'a PhysicalExprRef,
    batch: &'a RecordBatch,
    wanted: Option<&'a BooleanBuffer>,
    /// The results of the ranges so far, in row order.
    parts: Vec<ArrayRef>,
    failure: Option<Failure>,
}

impl Bisection<'_> {
    fn evaluate(&mut self, rows: Range<usize>, threads: &Threads) -> Result<()> {
        threads.check()?;
        let wanted = self.wanted.map(|wanted| wanted.slice(rows.start, rows.len()));
        match evaluate_where(self.expression, &self.batch.slice(rows.start, rows.len()), wanted.as_ref()) {
            Ok(part) => self.parts.push(part),
            Err(_) if rows.len() > 1 => {
                let middle = rows.start.midpoint(rows.end);
                self.evaluate(rows.start..middle, threads)?;
                self.evaluate(middle..rows.end, threads)?;
            }
            Err(error) => {
                self.parts.push(new_null_array(&self.expression.data_type(self.batch.schema_ref())?, rows.len()));
                self.failure.get_or_insert(Failure { rows: Vec::new(), error: Arc::new(error) }).rows.extend(rows);
            }
        }
        Ok(())
    }
}
