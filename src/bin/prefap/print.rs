//! Prints results and errors.

use std::io::{ErrorKind, Write};
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, RecordBatch, StringArray};
use datafusion::arrow::csv;
use datafusion::arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::arrow::json::WriterBuilder;
use datafusion::arrow::json::writer::{JsonArray, JsonFormat, LineDelimited};
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::arrow::util::pretty::pretty_format_batches_with_schema;
use datafusion::common::DFSchema;
use datafusion::error::{DataFusionError, Result};

use crate::args::Format;

/// Prints the result of one statement.
pub struct Printer {
    format: Format,
    schema: SchemaRef,
    /// Whether the result never ends, so that a table cannot wait for its last row.
    endless: bool,
    started: bool,
    /// The rows of a table, whose widths are known only at the end.
    held: Vec<RecordBatch>,
}

impl Printer {
    pub fn new(format: Format, schema: &DFSchema, endless: bool) -> Self {
        // Both sides of a join often have the same names, which JSON could not tell apart.
        let fields = schema.iter().zip(schema.field_names()).map(|((_, field), qualified)| {
            let namesakes = schema.fields_with_unqualified_name(field.name()).len();
            Field::new(if namesakes > 1 { &qualified } else { field.name() }, field.data_type().clone(), true)
        });
        let schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
        Self { format, schema, endless, started: false, held: Vec::new() }
    }

    pub fn print(&mut self, batch: &RecordBatch) -> Result<()> {
        if batch.num_rows() == 0 || self.schema.fields().is_empty() {
            return Ok(());
        }
        let names = self.schema.fields().iter().map(|field| field.name());
        let batch = RecordBatch::try_from_iter(names.zip(batch.columns().iter().cloned()))?;
        match self.format {
            Format::Table if self.endless => self.write_table(&[batch])?,
            Format::Table => self.held.push(batch),
            Format::Csv => self.write_csv(&batch)?,
            Format::Json => self.write_json(&batch)?,
            Format::Ndjson => write(&json::<LineDelimited>(&batch)?)?,
        }
        self.started = true;
        Ok(())
    }

    pub fn finish(self) -> Result<()> {
        match self.format {
            // Statements such as SET and CREATE have no result.
            _ if self.schema.fields().is_empty() => Ok(()),
            Format::Table if self.endless && self.started => Ok(()),
            Format::Table => self.write_table(&self.held),
            Format::Csv if self.started => Ok(()),
            Format::Csv => self.write_csv(&RecordBatch::new_empty(Arc::clone(&self.schema))),
            Format::Json => write(if self.started { b"]\n" } else { b"[]\n" }),
            Format::Ndjson => Ok(()),
        }
    }

    fn write_table(&self, batches: &[RecordBatch]) -> Result<()> {
        write(format!("{}\n", pretty_format_batches_with_schema(Arc::clone(&self.schema), batches)?).as_bytes())
    }

    fn write_csv(&self, batch: &RecordBatch) -> Result<()> {
        let names = batch.schema_ref().fields().iter().map(|field| field.name());
        let columns: Vec<_> = batch.columns().iter().map(flatten).collect::<Result<_>>()?;
        let mut writer = csv::WriterBuilder::new().with_header(!self.started).build(Vec::new());
        writer.write(&RecordBatch::try_from_iter(names.zip(columns))?)?;
        write(&writer.into_inner())
    }

    /// Each batch continues one array.
    fn write_json(&self, batch: &RecordBatch) -> Result<()> {
        let mut text = json::<JsonArray>(batch)?;
        if self.started {
            text[0] = b',';
        }
        write(&text)
    }
}

fn json<F: JsonFormat>(batch: &RecordBatch) -> Result<Vec<u8>> {
    let mut writer = WriterBuilder::new().with_explicit_nulls(true).build::<_, F>(Vec::new());
    writer.write(batch)?;
    Ok(writer.into_inner())
}

/// Lists and structs as text, since CSV has no place for them.
fn flatten(column: &ArrayRef) -> Result<ArrayRef> {
    if !column.data_type().is_nested() {
        return Ok(Arc::clone(column));
    }
    let formatter = ArrayFormatter::try_new(column, &FormatOptions::default())?;
    Ok(Arc::new(StringArray::from_iter_values((0..column.len()).map(|row| formatter.value(row).to_string()))))
}

fn write(text: &[u8]) -> Result<()> {
    let mut out = std::io::stdout().lock();
    out.write_all(text)?;
    Ok(out.flush()?)
}

pub fn is_closed_pipe(error: &DataFusionError) -> bool {
    matches!(error, DataFusionError::IoError(error) if error.kind() == ErrorKind::BrokenPipe)
}

pub fn error(error: &DataFusionError) {
    // If standard error is closed too, the exit code is all that is left to say it.
    let _ = writeln!(std::io::stderr(), "error: {}", error.strip_backtrace());
}
