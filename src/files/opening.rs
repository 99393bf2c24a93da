//! Decides who reads the files of a table: DataFusion's reader wherever that gets them right, and otherwise ours.
//!
//! | The files need | They are read by |
//! |---|---|
//! | at most options, such as a delimiter | DataFusion |
//! | some columns converted, such as `1.250,5` | `text_scan` if a query has those columns, and else DataFusion |
//! | rows skipped, or another encoding | `text_scan` |

use std::collections::HashMap;
use std::sync::Arc;

use arrow::datatypes::{Fields, Schema, SchemaRef};
use datafusion::catalog::Session;
use datafusion::common::{Result, config_datafusion_err, plan_err};
use datafusion::config::ParquetOptions;
use datafusion::datasource::file_format::FileFormat;
use datafusion::execution::SessionState;
use datafusion::logical_expr::CreateExternalTable;
use futures::{StreamExt, TryStreamExt, stream};
use object_store::ObjectMeta;
use object_store::path::Path;

use super::blocking::off_thread;
use super::given_options::{Advice, GivenOptions};
use super::inspect::{Inspected, Inspection, SchemaOrigin};
use super::places::data_file::DataFile;
use super::places::locate::Place;
use super::text::text_file::TextFile;
use super::text_scan::TextSource;
use crate::compat::arrow_footer::schema_from_footers;

/// How much of the end of a remote Parquet file is fetched for its footer at first. DataFusion's 512 KiB would be most
/// of what a selective query reads.
const FOOTER_BYTES: usize = 16 << 10;

/// How some files are read.
#[derive(Debug)]
pub struct Reader {
    /// The columns of the files.
    pub schema: SchemaRef,
    /// The number of columns without those at the end that have neither a name nor a value.
    pub width: usize,
    /// DataFusion's reader, if it finds the right rows.
    pub stock: Option<Arc<dyn FileFormat>>,
    pub text: Option<Arc<TextSource>>,
    /// The files that were inspected, as they were then. `None` for a format that needs no inspection.
    inspected: Option<HashMap<Path, ObjectMeta>>,
}

impl Reader {
    /// Whether it holds for this file as it is now.
    pub fn covers(&self, file: &DataFile) -> bool {
        self.inspected.as_ref().is_none_or(|inspected| inspected.get(&file.meta.location) == Some(&file.meta))
    }
}

/// The first `rows` of some files. If DataFusion's reader gets them right, no more is inspected.
pub struct Sample {
    pub files: Vec<DataFile>,
    pub rows: usize,
}

/// The input for making a `Reader`.
pub struct Opening<'a> {
    pub state: &'a dyn Session,
    pub command: &'a CreateExternalTable,
    /// The first location of `command`. All are in one store.
    pub place: &'a Place,
    /// The columns of the files, or none if they are still to be found.
    pub known: Fields,
    pub origin: SchemaOrigin,
}

impl Opening<'_> {
    pub async fn reader(&self, files: &[DataFile], sample: Option<Sample>) -> Result<Reader> {
        let is_csv = self.command.file_type.eq_ignore_ascii_case("csv");
        if !is_csv && !matches!(self.command.file_type.to_uppercase().as_str(), "JSON" | "NDJSON") {
            return self.stock_reader(files, None).await;
        }
        let mut given = GivenOptions::new(&self.command.options)?;
        given.csv.has_header =
            given.csv.has_header.or((!self.state.config_options().catalog.has_header).then_some(false));
        // JSON is not sampled, as any row may bring a new key.
        if let Some(sample) = sample.filter(|_| is_csv && given.csv.schema_infer_max_rec.is_none()) {
            let mut given = given.clone();
            given.csv.schema_infer_max_rec = Some(sample.rows);
            let inspected = self.inspect(&sample.files, given, is_csv).await?;
            if let Some(inspected) = inspected.filter(Inspected::is_conclusive) {
                return self.inspected_reader(inspected, &sample.files, is_csv);
            }
        }
        match self.inspect(files, given, is_csv).await? {
            Some(inspected) => self.inspected_reader(inspected, files, is_csv),
            None if GivenOptions::needs_own_reader(&self.command.options) => {
                plan_err!("these options need files that are there and have the same columns")
            }
            None => self.stock_reader(files, Some(by_path(files))).await,
        }
    }

    async fn inspect(&self, files: &[DataFile], given: GivenOptions, is_csv: bool) -> Result<Option<Inspected>> {
        let (config, file_type) = (self.state.config(), if is_csv { "CSV" } else { "JSON" });
        let starts = stream::iter(files.to_vec()).map(DataFile::with_start);
        let files: Vec<_> =
            starts.buffered(config.options().execution.meta_fetch_concurrency.get()).try_collect().await?;
        let advice = Advice { location: self.place.location.clone(), file_type };
        let threads = config.target_partitions().min(std::thread::available_parallelism().map_or(1, usize::from));
        // A cancelled statement drops `waiting`, which stops the inspection on its blocking thread.
        let (declared, origin, waiting) = (self.known.clone(), self.origin, Arc::new(()));
        let wanted = Arc::downgrade(&waiting);
        off_thread(move || {
            let files = files.into_iter().map(TextFile::new).collect::<Result<_>>()?;
            Inspection { files, declared, origin, given, advice, threads, wanted }.run()
        })
        .await
    }

    fn inspected_reader(&self, inspected: Inspected, files: &[DataFile], is_csv: bool) -> Result<Reader> {
        let Inspected { mut source, columns: width, stock_options } = inspected;
        source.files.iter_mut().for_each(|(file, _)| file.data.forget_start());
        let stock = stock_options.map(|found| {
            let mut options = GivenOptions::for_datafusion(&self.command.options, is_csv);
            options.extend(found.into_iter().map(|(key, value)| (key.to_owned(), value)));
            self.format(if is_csv { "csv" } else { "json" }, &options)
        });
        let schema = Arc::new(Schema::new(Vec::from_iter(source.readers.iter().map(|reader| reader.field.clone()))));
        Ok(Reader {
            schema,
            width,
            stock: stock.transpose()?,
            text: Some(Arc::new(source)),
            inspected: Some(by_path(files)),
        })
    }

    /// Leaves both the columns and the rows to DataFusion.
    async fn stock_reader(&self, files: &[DataFile], inspected: Option<HashMap<Path, ObjectMeta>>) -> Result<Reader> {
        let (file_type, mut options) = (self.command.file_type.to_lowercase(), self.command.options.clone());
        let hint = self.state.config_options().execution.parquet.metadata_size_hint;
        if file_type == "parquet" && !self.place.is_local() && hint == ParquetOptions::default().metadata_size_hint {
            options.entry("format.metadata_size_hint".to_owned()).or_insert_with(|| FOOTER_BYTES.to_string());
        }
        let format = self.format(if file_type == "ndjson" { "json" } else { &file_type }, &options)?;
        // Text files that the inspection has found no columns in are empty.
        let schema = if self.known.is_empty() && inspected.is_none() {
            let objects = Vec::from_iter(files.iter().map(|file| file.meta.clone()).filter(|meta| meta.size > 0));
            let store = self.state.runtime_env().object_store(&self.place.url)?;
            let is_remote_arrow = file_type == "arrow" && !self.place.is_local();
            match if is_remote_arrow { schema_from_footers(store.as_ref(), &objects).await? } else { None } {
                Some(schema) => Arc::new(schema),
                None => format.infer_schema(self.state, &store, &objects).await?,
            }
        } else {
            Arc::new(Schema::new(self.known.clone()))
        };
        Ok(Reader { width: schema.fields().len(), schema, stock: Some(format), text: None, inspected })
    }

    fn format(&self, name: &str, options: &HashMap<String, String>) -> Result<Arc<dyn FileFormat>> {
        let state = self.state.as_any().downcast_ref::<SessionState>();
        let factory = state.and_then(|state| state.get_file_format_factory(name));
        factory
            .ok_or_else(|| config_datafusion_err!("this session cannot read {name} files"))?
            .create(self.state, options)
    }
}

fn by_path(files: &[DataFile]) -> HashMap<Path, ObjectMeta> {
    files.iter().map(|file| (file.meta.location.clone(), file.meta.clone())).collect()
}
