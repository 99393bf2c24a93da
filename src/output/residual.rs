//! The part of the join condition that keys do not decide.

use std::collections::BTreeSet;
use std::sync::Arc;

use datafusion::common::Result;
use datafusion::common::cast::as_boolean_array;
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::expressions::Column;
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_plan::joins::utils::JoinFilter;

use super::assemble::{Assembler, Shape, Sources};
use super::expressions::map_columns;
use super::pieces::Piece;

/// One conjunct of a join filter, over just the columns that it reads.
#[derive(Debug, Clone)]
pub struct Residual {
    pub expression: PhysicalExprRef,
    pub shape: Shape,
}

impl Residual {
    pub fn new(conjunct: &PhysicalExprRef, filter: &JoinFilter) -> Result<Self> {
        let used: BTreeSet<usize> = collect_columns(conjunct).iter().map(Column::index).collect();
        let used: Vec<usize> = used.into_iter().collect();
        let shape = Shape {
            schema: Arc::new(filter.schema().project(&used)?),
            columns: used.iter().map(|&column| filter.column_indices()[column].clone()).collect(),
        };
        let position = |column: &Column| used.partition_point(|&other| other < column.index());
        let expression = map_columns(conjunct, |column| Arc::new(Column::new(column.name(), position(column))))?;
        Ok(Self { expression, shape })
    }
}

/// Applies residuals in turn. Each sees only the pairs that passed those before it,
/// so a conjunct that guards a later one against an error still does.
#[derive(Debug)]
pub struct ResidualFilter<'a> {
    steps: Vec<(&'a PhysicalExprRef, Assembler<'a>)>,
}

impl<'a> ResidualFilter<'a> {
    pub fn new(residuals: &'a [Residual], sources: &Sources<'a>) -> Self {
        let step = |residual: &'a Residual| (&residual.expression, Assembler::new(&residual.shape, sources.clone()));
        Self { steps: residuals.iter().map(step).collect() }
    }

    pub fn apply(&mut self, mut piece: Piece) -> Result<Piece> {
        for (expression, assembler) in &mut self.steps {
            if piece.len() == 0 {
                break;
            }
            let verdicts = expression.evaluate(&assembler.assemble(&piece)?)?.into_array(piece.len())?;
            let verdicts = as_boolean_array(&verdicts)?;
            piece = match arrow::array::Array::nulls(verdicts) {
                Some(nulls) => piece.filter(&(verdicts.values() & nulls.inner())),
                None => piece.filter(verdicts.values()),
            };
        }
        Ok(piece)
    }
}
