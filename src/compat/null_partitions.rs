//! Writes a NULL partition key so that it is read back as NULL.
//!
//! DataFusion names the folder by whatever value lies beneath the NULL, so the row comes back with another key.

use std::sync::Arc;

use arrow::datatypes::{DataType, Field};
use datafusion::common::Result;
use datafusion::config::ConfigOptions;
use datafusion::logical_expr::{Expr, LogicalPlan, Projection, cast, lit, when};

/// The folder name for NULL, which is read in any letter case. DataFusion refuses to write it in Hive's capitals.
pub const HIVE_NULL: &str = "__hive_default_partition__";

/// The text that names the folder for `key`, a column that `field` describes.
pub fn folder_name(key: Expr, field: &Field) -> Result<Expr> {
    let value = if *field.data_type() == DataType::Date64 { cast(key.clone(), DataType::Date32) } else { key.clone() };
    when(key.is_null(), lit(HIVE_NULL)).otherwise(cast(value, DataType::Utf8))
}

/// Makes a `COPY` partition by the [`folder_name`] of each nullable key, unless the files keep the keys too.
pub fn with_null_partitions(plan: LogicalPlan, config: &ConfigOptions) -> Result<LogicalPlan> {
    let LogicalPlan::Copy(mut copy) = plan else { return Ok(plan) };
    let option = copy.options.get("execution.keep_partition_by_columns");
    let keeps_keys = option.map_or(config.execution.keep_partition_by_columns, |value| value.trim() == "true");
    if !keeps_keys && !copy.partition_by.is_empty() {
        let column = |(table, field): (_, &Arc<Field>)| match Expr::from((table, field)) {
            key if field.is_nullable() && copy.partition_by.contains(field.name()) => {
                Ok(folder_name(key, field)?.alias(field.name()))
            }
            column => Ok(column),
        };
        let columns = copy.input.schema().iter().map(column).collect::<Result<_>>()?;
        copy.input = Arc::new(LogicalPlan::Projection(Projection::try_new(columns, copy.input)?));
    }
    Ok(LogicalPlan::Copy(copy))
}
