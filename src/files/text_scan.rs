//! Scans the CSV and JSON files that DataFusion's reader would get wrong, at least in some columns.
//!
//! A scan has one partition. It reads the files in order, in blocks of complete rows, and converts several blocks at
//! once on blocking threads: the fields are split out as text, normalized (`1.250,5` to `1250.5`), and cast by Arrow.

use std::collections::{BTreeMap, HashMap};
use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use arrow::datatypes::{Field, Schema, SchemaRef};
use datafusion::common::ScalarValue;
use datafusion::common::{DataFusionError, Result, exec_datafusion_err};
use datafusion::execution::{SendableRecordBatchStream, TaskContext};
use datafusion::physical_plan::streaming::{PartitionStream, StreamingTableExec};
use futures::{StreamExt, TryStreamExt, stream};

use super::blocking::off_thread;
use super::columns::column_reader::ColumnReader;
use super::formats::csv_layout::CsvLayout;
use super::formats::csv_rows::csv_columns;
use super::formats::json_decoding::json_batches;
use super::given_options::{GivenOptions, quoted};
use super::places::partition_keys::KeyedFile;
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

impl TextSource {
    /// The names of the columns of a format such as BED, if all files are of it.
    pub fn standard_names(&self) -> &'static [&'static str] {
        let mut names = self.files.iter().map(|(file, _)| file.standard_names());
        names.next().filter(|first| names.all(|other| other == *first)).unwrap_or_default()
    }
}

/// Scans the `scanned` files of `source`. In `columns`, the partition keys follow the readers.
pub fn text_scan(
    source: &Arc<TextSource>,
    scanned: Vec<KeyedFile>,
    columns: Vec<usize>,
    schema: SchemaRef,
    limit: Option<usize>,
) -> Result<Plan> {
    let mut keys: HashMap<_, _> = scanned.into_iter().map(|(file, values)| (file.meta.location, values)).collect();
    let files = source.files.iter().enumerate();
    let files = files.filter_map(|(position, (file, _))| Some((position, keys.remove(&file.data.meta.location)?)));
    let scan = TextScan { schema: Arc::clone(&schema), files: files.collect(), source: Arc::clone(source), columns };
    Ok(Arc::new(StreamingTableExec::try_new(schema, vec![Arc::new(scan)], None, [], false, limit)?))
}

#[derive(Debug, Clone)]
struct TextScan {
    schema: SchemaRef,
    source: Arc<TextSource>,
    /// The positions in `source` of the files to read, and their values of the partition keys.
    files: BTreeMap<usize, Vec<ScalarValue>>,
    columns: Vec<usize>,
}

impl TextScan {
    fn batches(&self, position: usize, block: &Block) -> Result<Vec<RecordBatch>> {
        let TextSource { files, readers, raw_fields, given } = self.source.as_ref();
        let (file, layout) = &files[position];
        let stored = Vec::from_iter(self.columns.iter().copied().filter(|&column| column < readers.len()));
        let convert = |raw: &[ArrayRef], rows: usize| {
            let mut raw = raw.iter();
            let columns = self.columns.iter().map(|&column| {
                let Some((reader, raw)) = readers.get(column).and_then(|reader| Some((reader, raw.next()?))) else {
                    return self.files[&position][column - readers.len()].to_array_of_size(rows);
                };
                let (name, file) = (reader.field.name(), quoted(&file.data.name));
                let failed = |error: DataFusionError| {
                    exec_datafusion_err!("cannot read column {name} of {file}: {}", error.message())
                };
                reader.convert(raw, given).map_err(failed)
            });
            let options = RecordBatchOptions::new().with_row_count(Some(rows));
            Ok(RecordBatch::try_new_with_options(Arc::clone(&self.schema), columns.collect::<Result<_>>()?, &options)?)
        };
        match layout {
            Layout::Csv(layout) => {
                let (raw, rows) = csv_columns((file, layout, given), block, &stored)?;
                Ok(vec![convert(&raw, rows)?])
            }
            Layout::Json(_) => {
                let raw = Schema::new(Vec::from_iter(stored.iter().map(|&column| raw_fields[column].clone())));
                let raw = json_batches(&block.text, &Arc::new(raw))
                    .map_err(|error| error.context(format!("cannot read {}", quoted(&file.data.name))))?;
                raw.iter().map(|raw| convert(raw.columns(), raw.num_rows())).collect()
            }
        }
    }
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
        let converted = stream::iter(Vec::from_iter(self.files.keys().copied())).flat_map(blocks_of).map_ok(
            move |(file, block)| {
                let scan = Arc::clone(&scan);
                off_thread(move || scan.batches(file, &block))
            },
        );
        let sliced = move |batches: Vec<_>| {
            stream::iter(batches.into_iter().flat_map(move |batch| slices(batch, batch_size)).map(Ok))
        };
        boxed(Arc::clone(&self.schema), converted.try_buffered(threads).map_ok(sliced).try_flatten())
    }
}
