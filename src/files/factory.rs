//! Makes the tables for `FROM 'file'` and `CREATE EXTERNAL TABLE`.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::{Arc, Weak};

use arrow::datatypes::Schema;
use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider, TableProviderFactory, UrlTableFactory};
use datafusion::common::{DFSchema, Result, TableReference, internal_datafusion_err, plan_err};
use datafusion::datasource::dynamic_file::DynamicListTableFactory;
use datafusion::datasource::listing::{ListingOptions, ListingTable, ListingTableConfig, ListingTableUrl};
use datafusion::datasource::provider::DefaultTableFactory;
use datafusion::execution::SessionState;
use datafusion::logical_expr::CreateExternalTable;
use parking_lot::Mutex;

use super::given::{Advice, Given, quoted};
use super::inspect::{Inspected, Inspection};
use super::locate::{Located, Locator, Stamp, check_is_local, extension_of, is_path, missing};
use super::pipes::pipe_table::Pipes;
use super::renewal::Renewing;
use super::text::text_file::TextFile;
use super::text_table::{TextTable, off_thread};

type Table = Arc<dyn TableProvider>;

/// Smaller files are inspected for each statement. They may change twice within one tick of the clock.
const REMEMBERED_BYTES: u64 = 1 << 20;
/// So many rows of a partitioned folder tell whether DataFusion would cut them into the right fields.
const PARTITION_ROWS: usize = 10;

#[derive(Debug, Default)]
pub struct FileFactory {
    itself: Weak<Self>,
    pub locator: Arc<Locator>,
    pub by_name: DynamicListTableFactory,
    stock: DefaultTableFactory,
    pipes: Pipes,
    remembered: Mutex<HashMap<String, (Vec<Stamp>, Table)>>,
}

impl FileFactory {
    pub fn new() -> Arc<Self> {
        Arc::new_cyclic(|itself| Self { itself: itself.clone(), ..Self::default() })
    }
}

/// The type of file that a name's ending stands for.
fn named_type(name: &str) -> Option<&'static str> {
    match extension_of(name).1.as_str() {
        "csv" | "tsv" => Some("CSV"),
        "json" | "jsonl" | "ndjson" => Some("JSON"),
        "parquet" => Some("PARQUET"),
        "arrow" => Some("ARROW"),
        "avro" => Some("AVRO"),
        _ => None,
    }
}

/// By its first bytes, unless its name says.
fn file_type_of(name: &str, path: PathBuf) -> Result<&'static str> {
    let start = TextFile::new(name.to_owned(), path)?.first_bytes(256)?;
    let mut marks = start.iter().filter(|byte| byte.is_ascii_graphic());
    Ok(match (named_type(name), marks.next(), marks.next()) {
        _ if start.starts_with(b"PAR1\x15") => "PARQUET",
        _ if start.starts_with(b"ARROW1\0") => "ARROW",
        (Some(named), ..) => named,
        (_, Some(b'{'), Some(b'"' | b'}')) | (_, Some(b'['), Some(b'{' | b']')) => "JSON",
        _ => "CSV",
    })
}

#[async_trait]
impl UrlTableFactory for FileFactory {
    async fn try_new(&self, name: &str) -> Result<Option<Table>> {
        if !is_path(name) {
            return Ok(None);
        }
        let session = self.by_name.session_store().get_session().upgrade();
        let state = session.and_then(|session| session.read().as_any().downcast_ref::<SessionState>().cloned());
        let state = state.ok_or_else(|| internal_datafusion_err!("the session is gone"))?;
        if !check_is_local(&state, name)? {
            return self.by_name.try_new(name).await;
        }
        let mut located = self.locator.locate(&state, name).await?;
        let is_given = located.is_single || located.url.get_glob().is_some();
        let first = located.files.iter().find(|(name, _)| named_type(name).is_some());
        let Some((first, path)) = first.or(located.files.first().filter(|_| is_given)).cloned() else {
            return if located.files.is_empty() { Ok(None) } else { self.by_name.try_new(name).await };
        };
        let file_type = file_type_of(&first, path)?;
        let (reference, schema) = (TableReference::bare(name), Arc::new(DFSchema::empty()));
        let mut command = CreateExternalTable::builder(reference, name, file_type, schema).build();
        if !matches!(file_type, "CSV" | "JSON") {
            // DataFusion would go by the name's ending, and take it for a pattern.
            let is_plain = name.ends_with(&format!(".{}", file_type.to_lowercase())) && !name.contains(['[', '*', '?']);
            if located.is_single && !is_plain {
                command.locations = vec![located.url.to_string()];
                return self.stock.create(&state, &command).await.map(Some);
            }
            return self.by_name.try_new(name).await;
        }
        located.keep(|own| named_type(own) == named_type(&first));
        let stamps = located.stamps()?;
        if let Some((_, table)) = self.remembered.lock().get(name).filter(|(known, _)| *known == stamps) {
            return Ok(Some(Arc::clone(table)));
        }
        let is_single = located.is_single;
        let Some(table) = self.text_table(&state, &command, vec![located]).await? else {
            return if is_single {
                plan_err!("{} has no rows and no header", quoted(name))
            } else {
                self.by_name.try_new(name).await
            };
        };
        if stamps.iter().map(|(_, bytes, _)| bytes).sum::<u64>() >= REMEMBERED_BYTES {
            self.remembered.lock().insert(name.to_owned(), (stamps, Arc::clone(&table)));
        }
        Ok(Some(table))
    }
}

#[async_trait]
impl TableProviderFactory for FileFactory {
    async fn create(&self, state: &dyn Session, command: &CreateExternalTable) -> Result<Table> {
        let file_type = command.file_type.to_uppercase();
        let mut are_local = true;
        for location in &command.locations {
            self.locator.check_standard_input(location)?;
            are_local &= check_is_local(state, location)?;
        }
        let is_text = matches!(file_type.as_str(), "CSV" | "JSON" | "NDJSON");
        let says_unbounded =
            |(key, value): (&String, &String)| key.ends_with("unbounded") && value.eq_ignore_ascii_case("true");
        if command.unbounded || command.options.iter().any(says_unbounded) {
            return self.pipes.table(self.stock.create(state, command).await?, command);
        }
        if !are_local {
            return self.stock.create(state, command).await;
        }

        let is_declared = !command.schema.fields().is_empty();
        let (mut places, mut stamps, mut stock_command) = (Vec::new(), Vec::new(), command.clone());
        for location in &mut stock_command.locations {
            let mut located = self.locator.locate(state, location).await?;
            if located.files.is_empty() && !is_declared && !std::path::Path::new(location).is_dir() {
                return Err(missing(location));
            }
            stamps.extend(located.stamps()?);
            if located.is_single {
                *location = located.url.to_string();
            } else if located.url.get_glob().is_none() {
                // As in DataFusion, a folder's other files count only if the columns are declared.
                let is_named = |name: &str| named_type(name).is_some_and(|own| file_type.ends_with(own));
                located.keep(|name| is_named(name) || is_declared);
            }
            places.push(located);
        }
        if is_text
            && command.table_partition_cols.is_empty()
            && let Some(table) = self.text_table(state, command, places).await?
        {
            if !table.is::<TextTable>() {
                return Ok(table);
            }
            let (factory, locator) = (self.itself.clone(), Arc::clone(&self.locator));
            return Ok(Arc::new(Renewing {
                factory,
                locator,
                command: command.clone(),
                current: Mutex::new((stamps, table)),
            }));
        }
        if is_text && Given::needs_own_reader(&command.options) {
            return plan_err!(
                "these options need files that are there, have the same columns, and are not partitioned"
            );
        }
        self.stock.create(state, &stock_command).await
    }
}

impl FileFactory {
    /// `None` for files that are left to DataFusion.
    async fn text_table(
        &self,
        state: &dyn Session,
        command: &CreateExternalTable,
        places: Vec<Located>,
    ) -> Result<Option<Table>> {
        let is_partitioned = places.iter().any(|own| own.is_partitioned);
        let ending =
            places[0].ending.clone().filter(|first| places.iter().all(|own| own.ending.as_ref() == Some(first)));
        let is_csv = command.file_type.eq_ignore_ascii_case("csv");
        let mut given = Given::new(&command.options)?;
        given.csv.has_header = given.csv.has_header.or((!state.config_options().catalog.has_header).then_some(false));
        let stock_delimiter = ("format.delimiter", given.csv.delimiter.to_string());
        given.csv.schema_infer_max_rec = is_partitioned.then_some(PARTITION_ROWS).or(given.csv.schema_infer_max_rec);
        let advice = Advice { location: command.locations[0].clone(), file_type: if is_csv { "CSV" } else { "JSON" } };
        let (urls, files): (Vec<ListingTableUrl>, Vec<_>) = places.into_iter().map(|own| (own.url, own.files)).unzip();
        let threads =
            state.config().target_partitions().min(std::thread::available_parallelism().map_or(1, usize::from));
        let (declared, waiting) = (command.schema.fields().clone(), Arc::new(()));
        let wanted = Arc::downgrade(&waiting);
        let inspected = off_thread(move || {
            let files =
                files.into_iter().flatten().map(|(name, path)| TextFile::new(name, path)).collect::<Result<_>>()?;
            Inspection { files, declared, given, advice, threads, wanted }.run()
        });
        let Some(inspected) = inspected.await? else { return Ok(None) };

        if is_partitioned {
            return match &inspected.stock_options {
                Some(found) if is_csv && !found.contains(&stock_delimiter) => {
                    plan_err!(
                        "the files of the partitioned folder {} need their 'format.delimiter' named",
                        quoted(&command.locations[0])
                    )
                }
                _ => Ok(None),
            };
        }

        let is_plain = inspected.is_plain();
        let Inspected { texts, columns, stock_options } = inspected;
        let whole = Arc::new(Schema::new(Vec::from_iter(texts.readings.iter().map(|reading| reading.field.clone()))));
        let stock = stock_options.zip(ending).map(|(found, ending)| -> Result<Table> {
            let mut options = Given::for_datafusion(&command.options, is_csv);
            options.extend(found.into_iter().map(|(key, value)| (key.to_owned(), value)));
            let factory = state
                .as_any()
                .downcast_ref::<SessionState>()
                .and_then(|state| state.get_file_format_factory(if is_csv { "csv" } else { "json" }));
            let format = factory
                .ok_or_else(|| internal_datafusion_err!("the session cannot read {}", command.file_type))?
                .create(state, &options)?;
            let listing = ListingOptions::new(format)
                .with_file_extension(ending)
                .with_file_sort_order(command.order_exprs.clone());
            let config = ListingTableConfig::new_with_multi_paths(urls)
                .with_listing_options(listing)
                .with_schema(Arc::clone(&whole));
            let table = ListingTable::try_new(config)?.with_definition(command.definition.clone());
            Ok(Arc::new(
                table
                    .with_constraints(command.constraints.clone())
                    .with_column_defaults(command.column_defaults.clone()),
            ))
        });
        Ok(Some(match stock.transpose()? {
            Some(stock) if is_plain && columns == whole.fields().len() => stock,
            stock => Arc::new(TextTable {
                schema: Arc::new(whole.project(&Vec::from_iter(0..columns))?),
                texts: Arc::new(texts),
                stock,
            }),
        }))
    }
}
