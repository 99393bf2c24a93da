//! A table over text files whose columns are settled.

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

use super::columns::reading::{Reading, Spelling};
use super::formats::csv_layout::CsvLayout;
use super::formats::csv_rows::csv_columns;
use super::formats::json_rows::json_batches;
use super::given::{Given, quoted};
use super::text::framing::Syntax;
use super::text::text_file::{Block, Blocks, TextFile};
use crate::operators::batches::source::{boxed, slices};
use crate::plan::Plan;

/// More blocks at once would take memory, and outrun the one thread that reads them.
const MAX_THREADS: usize = 8;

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

#[derive(Debug)]
pub struct Texts {
    pub files: Vec<(TextFile, Layout)>,
    pub readings: Vec<Reading>,
    /// For JSON, each column as Arrow decodes it.
    pub raw_fields: Vec<Field>,
    pub given: Given,
}

/// Leaves to DataFusion's own reader each scan that that gets right.
#[derive(Debug)]
pub struct TextTable {
    pub schema: SchemaRef,
    pub texts: Arc<Texts>,
    /// It may have more columns, after ours.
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
        let readings = || columns.iter().map(|&column| &self.texts.readings[column]);
        if let Some(ambiguity) = readings().find_map(|reading| reading.ambiguity.as_ref()) {
            return plan_err!("{ambiguity}");
        }
        if let Some(stock) = self.stock.as_ref().filter(|_| readings().all(|reading| reading.is_plain)) {
            return stock.scan(state, Some(&columns), &[], limit).await;
        }
        let schema = Arc::new(self.schema.project(&columns)?);
        let scan = TextScan { schema: Arc::clone(&schema), texts: Arc::clone(&self.texts), columns };
        Ok(Arc::new(StreamingTableExec::try_new(schema, vec![Arc::new(scan)], None, [], false, limit)?))
    }

    async fn insert_into(&self, state: &dyn Session, input: Plan, operation: InsertOp) -> Result<Plan> {
        let is_respelled = |own: &&Reading| match &own.spelling {
            Spelling::Number { separator } => *separator != '.',
            _ => own.ambiguity.is_some(),
        };
        match (&self.stock, self.texts.readings.iter().find(is_respelled)) {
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
    texts: Arc<Texts>,
    columns: Vec<usize>,
}

impl TextScan {
    fn batches(&self, file: usize, block: &Block) -> Result<Vec<RecordBatch>> {
        let Texts { files, readings, raw_fields, given } = self.texts.as_ref();
        let (file, layout) = &files[file];
        let convert = |raw: &[ArrayRef], rows: usize| {
            let columns = raw.iter().zip(&self.columns).map(|(raw, &column)| {
                let (reading, file) = (&readings[column], quoted(&file.name));
                let failed = |error: DataFusionError| {
                    exec_datafusion_err!("cannot read column {} of {file}: {}", reading.field.name(), error.message())
                };
                reading.convert(raw, given).map_err(failed)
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

/// Runs `work` where it may block.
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
        let (scan, texts, config) = (Arc::new(self.clone()), Arc::clone(&self.texts), task.session_config());
        let (batch_size, threads) = (config.batch_size(), config.target_partitions().clamp(1, MAX_THREADS));
        let blocks_of = move |position: usize| {
            let texts = Arc::clone(&texts);
            stream::try_unfold(None, move |open: Option<Blocks>| {
                let texts = Arc::clone(&texts);
                off_thread(move || {
                    let (file, layout) = &texts.files[position];
                    let mut blocks = open.map_or_else(|| layout.blocks(file), Ok)?;
                    Ok(blocks.next()?.map(|block| ((position, block), Some(blocks))))
                })
            })
        };
        let converted = stream::iter(0..self.texts.files.len()).flat_map(blocks_of).map_ok(move |(file, block)| {
            let scan = Arc::clone(&scan);
            off_thread(move || scan.batches(file, &block))
        });
        let sliced = move |batches: Vec<_>| {
            stream::iter(batches.into_iter().flat_map(move |batch| slices(batch, batch_size)).map(Ok))
        };
        boxed(Arc::clone(&self.schema), converted.try_buffered(threads).map_ok(sliced).try_flatten())
    }
}
