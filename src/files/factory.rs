//! Makes the tables for `FROM 'file'` and `CREATE EXTERNAL TABLE`.
//!
//! It decides who reads a location. Local CSV and JSON files are inspected, unbounded tables go to `pipes`, and all
//! else is left to DataFusion's own factories.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::{Session, TableProviderFactory, UrlTableFactory};
use datafusion::common::{DFSchema, Result, TableReference, internal_datafusion_err, plan_err};
use datafusion::datasource::dynamic_file::DynamicListTableFactory;
use datafusion::datasource::provider::DefaultTableFactory;
use datafusion::execution::SessionState;
use datafusion::logical_expr::CreateExternalTable;
use parking_lot::Mutex;

use super::given_options::quoted;
use super::locate::{FileFilter, FileStamp, Locator, check_is_local, is_path, missing, named_type, stamps_of};
use super::opening::{Table, is_text, open_as_stock};
use super::pipes::pipe_table::Pipes;
use super::refreshing_table::RefreshingTable;
use super::text::text_file::TextFile;

/// The table of `FROM 'file'` is cached from this size on. Smaller files are inspected for each statement, as they may
/// change twice within one tick of the modification time.
const REMEMBERED_BYTES: u64 = 1 << 20;

/// The session's `UrlTableFactory`, and its `TableProviderFactory` for each file format.
#[derive(Debug, Default)]
pub struct FileFactory {
    pub locator: Arc<Locator>,
    /// DataFusion's factory for `FROM 'file'`, which goes by the extension.
    pub by_name: DynamicListTableFactory,
    /// DataFusion's factory for `CREATE EXTERNAL TABLE`.
    stock: DefaultTableFactory,
    pipes: Pipes,
    /// For each name in `FROM`, its table and the state of the files when they were inspected.
    remembered: Mutex<HashMap<String, (Vec<FileStamp>, Table)>>,
}

/// The format of a file: by its magic number, else by its extension, else JSON if it starts like JSON, else CSV.
fn file_type_of(name: &str, path: PathBuf) -> Result<&'static str> {
    let start = TextFile::new(name.to_owned(), path)?.first_bytes(256)?;
    let mut symbols = start.iter().filter(|byte| byte.is_ascii_graphic());
    Ok(match (named_type(name), symbols.next(), symbols.next()) {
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
        let command = CreateExternalTable::builder(reference, name, file_type, schema).build();
        if !matches!(file_type, "CSV" | "JSON") {
            // DataFusion would choose the format by the extension, and take brackets in the name for a glob.
            let is_plain = name.ends_with(&format!(".{}", file_type.to_lowercase())) && !name.contains(['[', '*', '?']);
            if located.is_single && !is_plain {
                return open_as_stock(&state, &command, &[located]).await.map(Some);
            }
            return self.by_name.try_new(name).await;
        }
        located.keep(FileFilter::Named(named_type(&first)));
        let (is_single, locations) = (located.is_single, [located]);
        let stamps = stamps_of(&locations)?;
        if let Some((_, table)) = self.remembered.lock().get(name).filter(|(known, _)| *known == stamps) {
            return Ok(Some(Arc::clone(table)));
        }
        let Some(table) = RefreshingTable::open(&state, &self.locator, &command, &locations, &stamps).await? else {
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
        let mut are_local = true;
        for location in &command.locations {
            self.locator.check_standard_input(location)?;
            are_local &= check_is_local(state, location)?;
        }
        let says_unbounded =
            |(key, value): (&String, &String)| key.ends_with("unbounded") && value.eq_ignore_ascii_case("true");
        if command.unbounded || command.options.iter().any(says_unbounded) {
            return self.pipes.table(self.stock.create(state, command).await?, command);
        }
        if !are_local {
            return self.stock.create(state, command).await;
        }

        let is_declared = !command.schema.fields().is_empty();
        let mut locations = Vec::new();
        for location in &command.locations {
            let mut located = self.locator.locate(state, location).await?;
            if located.files.is_empty() && !is_declared && !std::path::Path::new(location).is_dir() {
                return Err(missing(location));
            }
            // As in DataFusion, a folder's other files count only if the columns are declared.
            if located.url.get_glob().is_none() && !is_declared {
                located.keep(FileFilter::Named(named_type(&format!(".{}", command.file_type))));
            }
            locations.push(located);
        }
        if is_text(command)
            && command.table_partition_cols.is_empty()
            && let Some(table) =
                RefreshingTable::open(state, &self.locator, command, &locations, &stamps_of(&locations)?).await?
        {
            return Ok(table);
        }
        open_as_stock(state, command, &locations).await
    }
}
