//! Resolves the columns of a join filter to the inputs that they come from.
//!
//! A `JoinFilter` is written over an intermediate schema of its own, which mixes columns of both inputs. The analysis
//! has to know which side an expression reads, and to rewrite it so that it runs on that side's batches.

use std::sync::Arc;

use arrow::datatypes::{DataType, SchemaRef};
use datafusion::physical_expr::PhysicalExprRef;
use datafusion::physical_expr::utils::collect_columns;
use datafusion::physical_plan::joins::utils::JoinFilter;

use crate::column_mapping::ColumnMapping;
use crate::expressions::{RowExpr, through_join};
use crate::side::{Side, Sides};

/// The sides whose columns an expression reads.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Reads {
    Neither,
    One(Side),
    Both,
}

/// The schema of a join filter, and those of the join's inputs. Its methods take expressions over the former.
pub struct Scope {
    mapping: ColumnMapping,
    pub inputs: Sides<SchemaRef>,
}

impl Scope {
    pub fn new(filter: &JoinFilter, inputs: Sides<SchemaRef>) -> Self {
        Self::of(
            ColumnMapping { schema: Arc::clone(filter.schema()), columns: filter.column_indices().to_vec() },
            inputs,
        )
    }

    /// For expressions over the schema of any `mapping`.
    pub fn of(mapping: ColumnMapping, inputs: Sides<SchemaRef>) -> Self {
        Self { mapping, inputs }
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

    /// The type of `expression`, or `Null` if it has none.
    pub fn type_of(&self, expression: &PhysicalExprRef) -> DataType {
        expression.data_type(self.schema()).unwrap_or(DataType::Null)
    }

    /// Rewrites `expression`, which must read only `side`, over the schema of that side's input.
    pub fn over_input(&self, expression: &PhysicalExprRef, side: Side) -> Option<PhysicalExprRef> {
        through_join(expression, &self.mapping.columns, &self.inputs[side]).ok()
    }

    /// Prepares `expression` for evaluation on pairs of rows.
    pub fn over_pairs(&self, expression: &PhysicalExprRef) -> datafusion::common::Result<RowExpr> {
        RowExpr::new(expression, &self.mapping)
    }
}
