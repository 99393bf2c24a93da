//! Maps each column of a joined row to the input column that it comes from.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use arrow::datatypes::{Schema, SchemaRef};
use datafusion::common::{JoinType, Result, internal_err};
use datafusion::physical_plan::joins::utils::{ColumnIndex, build_join_schema};

use crate::side::Side;

/// A schema whose columns come from the inputs of a join: that of its output, or of what an expression reads.
#[derive(Debug, Clone)]
pub struct ColumnMapping {
    pub schema: SchemaRef,
    /// The side and the input column of each field of `schema`.
    pub columns: Vec<ColumnIndex>,
}

impl ColumnMapping {
    /// The output of a join that has no projection.
    pub fn of_join(left: &Schema, right: &Schema, join_type: JoinType) -> Self {
        let (schema, columns) = build_join_schema(left, right, &join_type);
        Self { schema: Arc::new(schema), columns }
    }

    /// All columns of the `input` on one `side`.
    pub fn of_side(side: Side, input: &SchemaRef) -> Self {
        let columns = (0..input.fields().len()).map(|index| ColumnIndex { index, side: side.into() });
        Self { schema: Arc::clone(input), columns: columns.collect() }
    }

    /// The columns of all `mappings`, one after another.
    pub fn concat<'a>(mappings: impl Iterator<Item = &'a Self>) -> Self {
        let (fields, columns): (Vec<_>, _) = mappings
            .flat_map(|mapping| mapping.schema.fields().iter().cloned().zip(mapping.columns.iter().cloned()))
            .unzip();
        Self { schema: Arc::new(Schema::new(fields)), columns }
    }

    /// The same columns, of a join whose inputs are exchanged.
    pub fn swapped(&self) -> Self {
        let columns = self.columns.iter().map(|column| ColumnIndex { index: column.index, side: column.side.negate() });
        Self { schema: Arc::clone(&self.schema), columns: columns.collect() }
    }

    /// The indices of the input columns that come from `side`.
    pub fn columns_of(&self, side: Side) -> impl Iterator<Item = usize> {
        self.columns.iter().filter(move |column| Side::of(column.side) == Some(side)).map(|column| column.index)
    }

    /// The side and the input column of the field at `position`. It is an error if that is a mark join's mark column.
    pub fn source_of(&self, position: usize) -> Result<(Side, usize)> {
        let ColumnIndex { index, side } = self.columns[position];
        Side::of(side).map_or_else(|| internal_err!("a pair of rows has no mark column"), |side| Ok((side, index)))
    }

    /// A batch of this schema in which `term` stands for every left column, and `right` gives each other column.
    pub fn batch_with_left_term(
        &self,
        term: &ArrayRef,
        right: impl Fn(usize) -> Result<ArrayRef>,
    ) -> Result<RecordBatch> {
        let columns = self.columns.iter().map(|column| match Side::of(column.side) {
            Some(Side::Left) => Ok(Arc::clone(term)),
            _ => right(column.index),
        });
        self.batch(columns.collect::<Result<_>>()?, term.len())
    }

    /// A batch of this schema. `rows` is needed because there may be no columns.
    pub fn batch(&self, columns: Vec<ArrayRef>, rows: usize) -> Result<RecordBatch> {
        let options = RecordBatchOptions::new().with_row_count(Some(rows));
        Ok(RecordBatch::try_new_with_options(Arc::clone(&self.schema), columns, &options)?)
    }
}
