//! The columns that a join filter reads, and the inputs that they come from.

use std::sync::Arc;

use arrow::datatypes::{DataType, SchemaRef};
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_plan::joins::utils::JoinFilter;

use crate::column_mapping::ColumnMapping;
use crate::expressions::{RowExpr, through_join};
use crate::side::{Side, Sides};

/// The sides that an expression has columns of.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reads {
    Neither,
    One(Side),
    Both,
}

pub struct Scope {
    mapping: ColumnMapping,
    pub inputs: Sides<SchemaRef>,
}

impl Scope {
    pub fn new(filter: &JoinFilter, inputs: Sides<SchemaRef>) -> Self {
        Self {
            mapping: ColumnMapping { schema: Arc::clone(filter.schema()), columns: filter.column_indices().to_vec() },
            inputs,
        }
    }

    pub fn schema(&self) -> &SchemaRef {
        &self.mapping.schema
    }

    pub fn reads(&self, expression: &PhysicalExprRef) -> Reads {
        let columns = collect_columns(expression);
        let reads =
            |side| columns.iter().any(|column| Side::of(self.mapping.columns[column.index()].side) == Some(side));
        match Side::BOTH.map(reads) {
            [false, false] => Reads::Neither,
            [true, false] => Reads::One(Side::Left),
            [false, true] => Reads::One(Side::Right),
            [true, true] => Reads::Both,
        }
    }

    /// The side on whose rows `expression` can be computed; the left one if either will do.
    pub fn side_of(&self, expression: &PhysicalExprRef) -> Option<Side> {
        match self.reads(expression) {
            Reads::Neither => Some(Side::Left),
            Reads::One(side) => Some(side),
            Reads::Both => None,
        }
    }

    pub fn type_of(&self, expression: &PhysicalExprRef) -> DataType {
        expression.data_type(self.schema()).unwrap_or(DataType::Null)
    }

    /// `expression`, which reads only `side`, over that side's input.
    pub fn over_input(&self, expression: &PhysicalExprRef, side: Side) -> Option<PhysicalExprRef> {
        through_join(expression, &self.mapping.columns, &self.inputs[side]).ok()
    }

    pub fn over_pairs(&self, expression: &PhysicalExprRef) -> datafusion::common::Result<RowExpr> {
        RowExpr::new(expression, &self.mapping)
    }
}
