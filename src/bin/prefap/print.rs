//! Prints results to standard output as a table, CSV, TSV or JSON.

use std::io::{BufWriter, Write};
use std::sync::Arc;

use datafusion::arrow::array::{Array, ArrayRef, RecordBatch, StringArray};
use datafusion::arrow::csv;
use datafusion::arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::arrow::json::WriterBuilder;
use datafusion::arrow::json::writer::{JsonArray, JsonFormat, LineDelimited};
use datafusion::arrow::util::display::{ArrayFormatter, FormatOptions};
use datafusion::common::DFSchema;
use datafusion::error::Result;

use crate::args::Format;
use crate::grid::Grid;

/// Prints the result of one statement.
pub struct Printer {
    format: Format,
    schema: SchemaRef,
    /// Whether the result may never end. Each batch is then printed as a table of its own.
    is_unbounded: bool,
    /// The most rows that are shown of a bounded result in table format.
    max_rows: usize,
    rows: usize,
    table: Option<Grid>,
}

impl Printer {
    pub fn new(format: Format, schema: &DFSchema, is_unbounded: bool, max_rows: usize) -> Self {
        // Both sides of a join often have the same names, which JSON could not tell apart.
        let fields = schema.iter().zip(schema.field_names()).map(|((_, field), qualified)| {
            let namesakes = schema.fields_with_unqualified_name(field.name()).len();
            Field::new(if namesakes > 1 { &qualified } else { field.name() }, field.data_type().clone(), true)
        });
        let schema = Arc::new(Schema::new(fields.collect::<Vec<_>>()));
        Self { format, schema, is_unbounded, max_rows, rows: 0, table: None }
    }

    pub fn prints_as_it_goes(&self) -> bool {
        self.is_unbounded || !matches!(self.format, Format::Table)
    }

    pub fn print(&mut self, batch: &RecordBatch) -> Result<()> {
        if batch.num_rows() == 0 || self.schema.fields().is_empty() {
            return Ok(());
        }
        let names = self.schema.fields().iter().map(|field| field.name());
        let batch = RecordBatch::try_from_iter(names.zip(batch.columns().iter().cloned()))?;
        match self.format {
            Format::Table => {
                let mut table = self.take_table()?;
                let room = if self.is_unbounded { usize::MAX } else { self.max_rows - table.rows() };
                table.add(&batch.slice(0, batch.num_rows().min(room)))?;
                if self.is_unbounded { write_table(table, "")? } else { self.table = Some(table) }
            }
            Format::Csv | Format::Tsv => self.write_csv(&batch)?,
            Format::Json => self.write_json(&batch)?,
            Format::Ndjson => write(&json::<LineDelimited>(&batch)?)?,
        }
        self.rows += batch.num_rows();
        Ok(())
    }

    pub fn finish(mut self) -> Result<()> {
        match self.format {
            // Statements such as SET and CREATE have no result.
            _ if self.schema.fields().is_empty() => Ok(()),
            Format::Table if self.is_unbounded && self.rows > 0 => Ok(()),
            Format::Table => {
                let (rows, shown) = (self.rows, self.max_rows);
                let footer =
                    (rows > shown).then(|| format!("{shown} of {rows} rows shown. For all, use --maxrows inf.\n"));
                write_table(self.take_table()?, &footer.unwrap_or_default())
            }
            Format::Csv | Format::Tsv if self.rows > 0 => Ok(()),
            Format::Csv | Format::Tsv => self.write_csv(&RecordBatch::new_empty(Arc::clone(&self.schema))),
            Format::Json => write(if self.rows > 0 { b"]\n" } else { b"[]\n" }),
            Format::Ndjson => Ok(()),
        }
    }

    fn take_table(&mut self) -> Result<Grid> {
        self.table.take().map_or_else(|| Grid::new(self.schema.fields().iter().map(|field| field.name())), Ok)
    }

    fn write_csv(&self, batch: &RecordBatch) -> Result<()> {
        let names = batch.schema_ref().fields().iter().map(|field| field.name());
        let columns: Vec<_> = batch.columns().iter().map(flatten).collect::<Result<_>>()?;
        let delimiter = if self.format == Format::Tsv { b'\t' } else { b',' };
        let mut writer =
            csv::WriterBuilder::new().with_delimiter(delimiter).with_header(self.rows == 0).build(Vec::new());
        writer.write(&RecordBatch::try_from_iter(names.zip(columns))?)?;
        write(&writer.into_inner())
    }

    /// Writes a batch as a continuation of one JSON array, which `finish` closes.
    fn write_json(&self, batch: &RecordBatch) -> Result<()> {
        let mut text = json::<JsonArray>(batch)?;
        if self.rows > 0 {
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

fn write_table(table: Grid, footer: &str) -> Result<()> {
    let mut out = BufWriter::with_capacity(1 << 16, std::io::stdout().lock());
    table.write(&mut out)?;
    out.write_all(footer.as_bytes())?;
    Ok(out.flush()?)
}

fn write(text: &[u8]) -> Result<()> {
    let mut out = std::io::stdout().lock();
    out.write_all(text)?;
    Ok(out.flush()?)
}
