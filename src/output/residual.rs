//! The part of the join condition that keys do not decide.

use arrow::array::RecordBatch;
use arrow::buffer::BooleanBuffer;
use datafusion::common::Result;
use datafusion::physical_expr::PhysicalExprRef;

use super::assemble::{Assembler, Sources};
use super::batcher::MatchBatch;
use crate::expressions::{RowExpr, where_true};

/// Applies residuals in turn. Each sees only the pairs that passed those before it,
/// so a conjunct that guards a later one against an error still does.
#[derive(Debug)]
pub struct ResidualFilter<'a> {
    steps: Vec<(&'a PhysicalExprRef, Assembler<'a>)>,
}

impl<'a> ResidualFilter<'a> {
    pub fn new(residuals: &'a [RowExpr], sources: &Sources<'a>) -> Self {
        let step = |residual: &'a RowExpr| (&residual.expression, Assembler::new(&residual.shape, sources.clone()));
        Self { steps: residuals.iter().map(step).collect() }
    }

    pub fn apply(&mut self, mut batch: MatchBatch) -> Result<MatchBatch> {
        for (expression, assembler) in &mut self.steps {
            if batch.len() == 0 {
                break;
            }
            let rows = assembler.assemble(&batch)?;
            batch = batch.filter(&passing(expression, &rows)?);
        }
        Ok(batch)
    }
}

/// `AND` and `OR` skip their second operand only where most rows of a batch let them. Our batches
/// are not DataFusion's, so after an error the rows are halved, until one of them raises it alone.
fn passing(predicate: &PhysicalExprRef, rows: &RecordBatch) -> Result<BooleanBuffer> {
    let half = rows.num_rows() / 2;
    match where_true(predicate, rows) {
        Err(_) if half > 0 => {
            let first = passing(predicate, &rows.slice(0, half))?;
            Ok(first.iter().chain(&passing(predicate, &rows.slice(half, rows.num_rows() - half))?).collect())
        }
        outcome => outcome,
    }
}
