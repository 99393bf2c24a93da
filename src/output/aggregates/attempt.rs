//! Evaluates an expression on indexed rows, of which DataFusion would see only those that match.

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

/// The values are NULL in the rows that are not `wanted`, and in those that fail.
pub fn attempt(
    row: &RowExpr,
    columns: &Columns,
    wanted: Option<&BooleanBuffer>,
    threads: &Threads,
) -> Result<(ArrayRef, Option<Failure>)> {
    let batch = &columns.batch_for(&row.mapping)?;
    let mut attempt = Attempt { expression: &row.expression, batch, wanted, parts: Vec::new(), failure: None };
    attempt.evaluate(0..batch.num_rows(), threads)?;
    Ok((concat(&attempt.parts.iter().map(AsRef::as_ref).collect::<Vec<_>>())?, attempt.failure))
}

/// Halves the rows until each that raises an error stands alone.
struct Attempt<'a> {
    expression: &'a PhysicalExprRef,
    batch: &'a RecordBatch,
    wanted: Option<&'a BooleanBuffer>,
    parts: Vec<ArrayRef>,
    failure: Option<Failure>,
}

impl Attempt<'_> {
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
