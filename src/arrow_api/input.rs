//! Checks the batches of one input, and makes a plan of them.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{Field, FieldRef, Schema, SchemaRef};
use datafusion::common::{Result, plan_err};
use datafusion::datasource::memory::MemorySourceConfig;

use crate::plan::Plan;

/// A scan of `batches` in one partition. `side` names the input in errors.
pub fn source(batches: &[RecordBatch], side: &str) -> Result<Plan> {
    let (schema, batches) = with_one_schema(batches, side)?;
    Ok(MemorySourceConfig::try_new_exec(&[batches], schema, None)?)
}

/// The same `batches` under one schema, or an error if they have none in common.
pub fn with_one_schema(batches: &[RecordBatch], side: &str) -> Result<(SchemaRef, Vec<RecordBatch>)> {
    let Some(first) = batches.first() else {
        return plan_err!("the {side} input has no batches and so no schema; pass RecordBatch::new_empty(schema)");
    };
    // Batches made one by one often differ in which columns they declare nullable.
    let mut fields: Vec<Field> = first.schema_ref().fields().iter().map(|field| field.as_ref().clone()).collect();
    for (position, batch) in batches.iter().enumerate() {
        let batch_fields = batch.schema_ref().fields();
        let is_alike = |(a, b): (&Field, &FieldRef)| a.name() == b.name() && a.data_type() == b.data_type();
        if batch_fields.len() != fields.len() || !fields.iter().zip(batch_fields).all(is_alike) {
            let (schema, expected) = (batch.schema(), first.schema());
            return plan_err!(
                "batch {position} of the {side} input has the columns {schema}, but batch 0 has {expected}"
            );
        }
        fields
            .iter_mut()
            .zip(batch_fields)
            .for_each(|(field, other)| field.set_nullable(field.is_nullable() || other.is_nullable()));
    }
    let schema = Arc::new(Schema::new_with_metadata(fields, first.schema_ref().metadata().clone()));
    let batches = batches.iter().map(|batch| RecordBatch::try_new(Arc::clone(&schema), batch.columns().to_vec()));
    Ok((Arc::clone(&schema), batches.collect::<Result<_, _>>()?))
}
