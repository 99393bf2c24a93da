//! The table for CSV and JSON files that DataFusion's reader would get wrong, at least in some columns.
//!
//! A scan has one partition. It reads the files in order, in blocks of complete rows, and converts several blocks at
//! once on blocking threads: the fields are split out as text, normalized (`1.250,5` to `1250.5`), and cast by Arrow.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use arrow::datatypes::{Field, Schema, SchemaRef};
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::runtime::SpawnedTask;
use datafusion::common::{DataFusionError, Result, exec_datafusion_err, plan_err};
use datafusion::datasource::TableType;
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::dml::InsertOp;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use futures::{StreamExt, TryStreamExt, stream};

use super::columns::column_reader::{ColumnReader, ValueFormat};
use super::formats::csv_layout::CsvLayout;
use super::formats::csv_rows::csv_columns;
use super::formats::json_rows::json_batches;
use super::given_options::{GivenOptions, quoted};
use super::text::framing::Syntax;
use super::text::text_file::{Block, Blocks, TextFile};
use crate::operators::batches::source::{boxed, slices};
use crate::plan::Plan;

/// The most blocks that are converted at once. More would take memory, and outrun the one thread that reads them.
const MAX_THREADS: usize = 8;

/// How one file is divided into rows and fields.
#[derive(Debug, Clone)]
pub enum Layout {
    Csv(CsvLayout),
    Json(Syntax),
}

impl Layout {
    pub fn blocks(&self, file: &TextFile) -> Result<Blocks> {
        match self {
            Self::Csv(layout) => file.blocks(Syntax::Csv(layout.dialect), layout.skipped),
            Self::Json(syntax) => file.blocks(*syntax, 0),
        }
    }
}

/// All that a scan needs to know about the files, as found by the inspection.
#[derive(Debug)]
pub struct TextSource {
    pub files: Vec<(TextFile, Layout)>,
    /// One reader for each column.
    pub readers: Vec<ColumnReader>,
    /// For JSON, the type in which Arrow decodes each column before it is converted. Empty for CSV.
    pub raw_fields: Vec<Field>,
    pub given: GivenOptions,
}

/// A table over inspected files. A scan whose columns need no conversion is left to `stock`.
#[derive(Debug)]
pub struct TextTable {
    pub schema: SchemaRef,
    pub source: Arc<TextSource>,
    /// DataFusion's table over the same files, if it finds the same rows. It may have extra, empty columns at the end.
    pub stock: Option<Arc<dyn TableProvider>>,
}

#[async_trait]
impl TableProvider for TextTable {
    fn schema(&self) -> SchemaRef {
        Arc::clone(&self.schema)
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    async fn scan(
        &self,
        state: &dyn Session,
        projection: Option<&Vec<usize>>,
        _: &[Expr],
        limit: Option<usize>,
    ) -> Result<Plan> {
        let columns = projection.cloned().unwrap_or_else(|| (0..self.schema.fields().len()).collect());
        let readers = || columns.iter().map(|&column| &self.source.readers[column]);
        if let Some(ambiguity) = readers().find_map(|reader| reader.ambiguity.as_ref()) {
            return plan_err!("{ambiguity}");
        }
        if let Some(stock) = self.stock.as_ref().filter(|_| readers().all(|reader| reader.is_plain)) {
            return stock.scan(state, Some(&columns), &[], limit).await;
        }
        let schema = Arc::new(self.schema.project(&columns)?);
        let scan = TextScan { schema: Arc::clone(&schema), source: Arc::clone(&self.source), columns };
        Ok(Arc::new(StreamingTableExec::try_new(schema, vec![Arc::new(scan)], None, [], false, limit)?))
    }

    async fn insert_into(&self, state: &dyn Session, input: Plan, operation: InsertOp) -> Result<Plan> {
        let differs_from_stock = |reader: &&ColumnReader| match &reader.format {
            ValueFormat::Number { separator } => *separator != '.',
            _ => reader.ambiguity.is_some(),
        };
        match (&self.stock, self.source.readers.iter().find(differs_from_stock)) {
            (Some(stock), None) => stock.insert_into(state, input, operation).await,
            (_, Some(column)) => {
                plan_err!("new rows would spell column {} otherwise than the files do", column.field.name())
            }
            (None, _) => {
                plan_err!("rows can be added only to plain UTF-8 files, without titles, padding or empty rows")
            }
        }
    }
}

#[derive(Debug, Clone)]
struct TextScan {
    schema: SchemaRef,
    source: Arc<TextSource>,
    columns: Vec<usize>,
}

impl TextScan {
    fn batches(&self, file: usize, block: &Block) -> Result<Vec<RecordBatch>> {
        let TextSource { files, readers, raw_fields, given } = self.source.as_ref();
        let (file, layout) = &files[file];
        let convert = |raw: &[ArrayRef], rows: usize| {
            let columns = raw.iter().zip(&self.columns).map(|(raw, &column)| {
                let (reader, file) = (&readers[column], quoted(&file.name));
                let failed = |error: DataFusionError| {
                    exec_datafusion_err!("cannot read column {} of {file}: {}", reader.field.name(), error.message())
                };
                reader.convert(raw, given).map_err(failed)
            });
            let options = RecordBatchOptions::new().with_row_count(Some(rows));
            Ok(RecordBatch::try_new_with_options(Arc::clone(&self.schema), columns.collect::<Result<_>>()?, &options)?)
        };
        match layout {
            Layout::Csv(layout) => {
                let (raw, rows) = csv_columns((file, layout, given), block, &self.columns)?;
                Ok(vec![convert(&raw, rows)?])
            }
            Layout::Json(_) => {
                let raw = Schema::new(Vec::from_iter(self.columns.iter().map(|&column| raw_fields[column].clone())));
                let raw = json_batches(block, &Arc::new(raw))
                    .map_err(|error| error.context(format!("cannot read {}", quoted(&file.name))))?;
                raw.iter().map(|raw| convert(raw.columns(), raw.num_rows())).collect()
            }
        }
    }
}

/// Runs `work` on one of Tokio's blocking threads.
pub async fn off_thread<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    SpawnedTask::spawn_blocking(work)
        .join_unwind()
        .await
        .map_err(|error| DataFusionError::ExecutionJoin(error.into()))?
}

impl PartitionStream for TextScan {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, task: Arc<TaskContext>) -> SendableRecordBatchStream {
        let (scan, source, config) = (Arc::new(self.clone()), Arc::clone(&self.source), task.session_config());
        let (batch_size, threads) = (config.batch_size(), config.target_partitions().clamp(1, MAX_THREADS));
        let blocks_of = move |position: usize| {
            let source = Arc::clone(&source);
            stream::try_unfold(None, move |open: Option<Blocks>| {
                let source = Arc::clone(&source);
                off_thread(move || {
                    let (file, layout) = &source.files[position];
                    let mut blocks = open.map_or_else(|| layout.blocks(file), Ok)?;
                    Ok(blocks.next()?.map(|block| ((position, block), Some(blocks))))
                })
            })
        };
        let converted = stream::iter(0..self.source.files.len()).flat_map(blocks_of).map_ok(move |(file, block)| {
            let scan = Arc::clone(&scan);
            off_thread(move || scan.batches(file, &block))
        });
        let sliced = move |batches: Vec<_>| {
            stream::iter(batches.into_iter().flat_map(move |batch| slices(batch, batch_size)).map(Ok))
        };
        boxed(Arc::clone(&self.schema), converted.try_buffered(threads).map_ok(sliced).try_flatten())
    }
}
