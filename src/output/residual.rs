//! The part of the join condition that keys do not decide.

use datafusion::common::Result;
use datafusion::common::cast::as_boolean_array;
use datafusion::physical_expr::PhysicalExprRef;

use super::assemble::{Assembler, Sources};
use super::batcher::MatchBatch;
use crate::expressions::RowExpr;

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
            let verdicts = expression.evaluate(&assembler.assemble(&batch)?)?.into_array(batch.len())?;
            let verdicts = as_boolean_array(&verdicts)?;
            batch = match arrow::array::Array::nulls(verdicts) {
                Some(nulls) => batch.filter(&(verdicts.values() & nulls.inner())),
                None => batch.filter(verdicts.values()),
            };
        }
        Ok(batch)
    }
}
