//! The table for `CREATE UNBOUNDED EXTERNAL TABLE` over CSV and JSON.

use std::future::poll_fn;
use std::sync::Arc;

use arrow::datatypes::SchemaRef;
use async_trait::async_trait;
use datafusion::catalog::stream::StreamTable;
use datafusion::catalog::{Session, TableProvider};
use datafusion::common::{Constraints, exec_datafusion_err, plan_err};
use datafusion::datasource::TableType;
use datafusion::error::Result;
use datafusion::execution::{SendableRecordBatchStream, TaskContext, async_try_stream};
use datafusion::logical_expr::dml::InsertOp;
use datafusion::logical_expr::{CreateExternalTable, Expr};
use datafusion::physical_plan::ExecutionPlan;
use datafusion::physical_plan::stream::RecordBatchStreamAdapter;
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use parking_lot::Mutex;

use super::decode::{Format, RowDecoder};
use super::feeds::{Feeds, Scan, Source};
use crate::files::given_options::GivenOptions;
use crate::files::text::dialect::Dialect;

/// Makes the unbounded tables of one session, which share their reader threads.
#[derive(Debug, Default)]
pub struct Pipes {
    feeds: Arc<Feeds>,
}

impl Pipes {
    /// Wraps `stock`, DataFusion's own table for `command`, if that is a `StreamTable` with one location.
    pub fn table(
        &self,
        stock: Arc<dyn TableProvider>,
        command: &CreateExternalTable,
    ) -> Result<Arc<dyn TableProvider>> {
        let (true, [location]) = (stock.is::<StreamTable>(), &command.locations[..]) else { return Ok(stock) };
        let has_header =
            command.options.get("format.has_header").is_some_and(|value| value.eq_ignore_ascii_case("true"));
        let mut options = command.options.clone();
        options.retain(|key, _| key.starts_with("format."));
        let given = GivenOptions::new(&options)?;
        if GivenOptions::needs_own_reader(&options) || given.has_value_formats() {
            return plan_err!(
                "a stream takes only the options has_header, delimiter, quote, escape, comment and terminator"
            );
        }
        let format = match command.file_type.eq_ignore_ascii_case("csv") {
            true => Format::Csv { dialect: Dialect::new(&given.csv), has_header },
            false => Format::Json,
        };
        let source = Source { name: format!("{} ('{location}')", command.name), path: location.into(), format };
        Ok(Arc::new(PipeTable { stock, source: Arc::new(source), feeds: Arc::clone(&self.feeds) }))
    }
}

/// A `StreamTable` with its reader replaced.
#[derive(Debug)]
struct PipeTable {
    /// Supplies the schema, the constraints and the sort order, and handles inserts.
    stock: Arc<dyn TableProvider>,
    source: Arc<Source>,
    feeds: Arc<Feeds>,
}

#[async_trait]
impl TableProvider for PipeTable {
    fn schema(&self) -> SchemaRef {
        self.stock.schema()
    }

    fn constraints(&self) -> Option<&Constraints> {
        self.stock.constraints()
    }

    fn table_type(&self) -> TableType {
        TableType::Base
    }

    async fn scan(
        &self,
        state: &dyn Session,
        projection: Option<&Vec<usize>>,
        filters: &[Expr],
        limit: Option<usize>,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        let stock = self.stock.scan(state, projection, filters, limit).await?;
        let orders = stock.properties().eq_properties.oeq_class().iter().cloned();
        // Subscribe while planning, so that this scan misses nothing if another scan of the pipe starts first.
        let first = Mutex::new(Some(Scan::new(&self.feeds, &self.source)));
        let rows =
            PipeRows { schema: self.schema(), source: Arc::clone(&self.source), feeds: Arc::clone(&self.feeds), first };
        Ok(Arc::new(StreamingTableExec::try_new(self.schema(), vec![Arc::new(rows)], projection, orders, true, limit)?))
    }

    async fn insert_into(
        &self,
        state: &dyn Session,
        input: Arc<dyn ExecutionPlan>,
        operation: InsertOp,
    ) -> Result<Arc<dyn ExecutionPlan>> {
        self.stock.insert_into(state, input, operation).await
    }
}

/// The one partition of a scan.
#[derive(Debug)]
struct PipeRows {
    schema: SchemaRef,
    source: Arc<Source>,
    feeds: Arc<Feeds>,
    /// The subscription for the first execution. A later one makes its own.
    first: Mutex<Option<Scan>>,
}

impl PartitionStream for PipeRows {
    fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    fn execute(&self, task: Arc<TaskContext>) -> SendableRecordBatchStream {
        let scan = self.first.lock().take().unwrap_or_else(|| Scan::new(&self.feeds, &self.source));
        // A writer may open its pipes in any order, so each is opened before any is waited for.
        let started = scan.start(task.memory_pool());
        let (schema, source) = (Arc::clone(&self.schema), Arc::clone(&self.source));
        let batches = async_try_stream(|mut emitter| async move {
            started?;
            let malformed = |rows: usize, error| {
                exec_datafusion_err!("cannot read row {} of the stream {}: {error}", rows + 1, source.name)
            };
            let mut blocks = poll_fn(|context| scan.poll_blocks(context)).await?;
            let is_at_start = blocks.first().is_some_and(|block| block.is_first);
            let (mut rows, mut count) =
                (RowDecoder::new(&schema, source.format, task.session_config().batch_size(), is_at_start)?, 0);
            while !blocks.is_empty() {
                let (text, mut batches) =
                    (Vec::from_iter(blocks.iter().map(|block| &block.text[..])).concat(), Vec::new());
                drop(blocks);
                let outcome = rows.decode(&text, &mut batches);
                for batch in batches {
                    count += batch.num_rows();
                    emitter.emit(batch).await;
                }
                outcome.map_err(|error| malformed(count, error))?;
                blocks = poll_fn(|context| scan.poll_blocks(context)).await?;
            }
            Ok(())
        });
        Box::pin(RecordBatchStreamAdapter::new(Arc::clone(&self.schema), batches))
    }
}
