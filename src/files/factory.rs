//! Makes the tables for `FROM 'file'` and `CREATE EXTERNAL TABLE`.
//!
//! It decides which files of a location count and in which format. Unbounded tables go to `pipes`, Delta Lake tables
//! to `delta_table`, and all else becomes a `FileTable`.

use std::collections::HashMap;
use std::sync::Arc;

use async_trait::async_trait;
use datafusion::catalog::{Session, TableProvider, TableProviderFactory, UrlTableFactory};
use datafusion::common::{DFSchema, Result, TableReference, internal_datafusion_err, plan_err};
use datafusion::datasource::provider::DefaultTableFactory;
use datafusion::execution::SessionState;
use datafusion::logical_expr::CreateExternalTable;
use object_store::ObjectMeta;
use parking_lot::{Mutex, RwLock};

use super::blocking::off_thread;
use super::file_table::{FileTable, Source};
use super::given_options::quoted;
use super::pipes::pipe_table::Pipes;
use super::places::data_file::DataFile;
use super::places::file_types::{FileFilter, named_type, stored_as};
use super::places::listing::{Listing, list};
use super::places::locate::{Locator, Place, is_path, missing};
use super::places::table_formats::TableFormat;
use super::text::text_file::TextFile;

type Table = Arc<dyn TableProvider>;

/// The table of `FROM 'file'` is cached from this size on. Smaller files are inspected for each statement, as they may
/// change twice within one tick of the modification time.
const REMEMBERED_BYTES: u64 = 1 << 20;

tokio::task_local! {
    /// The names that the running statement creates or drops. A folder of such a name is not that table.
    pub static DEFINED: Vec<String>;
}

/// The session's `UrlTableFactory`, and its `TableProviderFactory` for each file format.
#[derive(Debug, Default)]
pub struct FileFactory {
    pub locator: Locator,
    pub session: Mutex<std::sync::Weak<RwLock<SessionState>>>,
    pipes: Pipes,
    /// For each name in `FROM` of text files, its table and the state of the files when they were inspected.
    remembered: Mutex<HashMap<String, (Vec<ObjectMeta>, Table)>>,
}

/// The format of a file: by its magic number, else by its extension, else JSON if it starts like JSON, else CSV.
async fn file_type_of(file: &DataFile) -> Result<&'static str> {
    let (named, file) = (named_type(&file.name).map(stored_as), file.clone());
    if let Some(named) = named.filter(|_| file.is_remote()) {
        return Ok(named);
    }
    let file = file.with_start().await?;
    let start = off_thread(move || TextFile::new(file)?.first_bytes(256)).await?;
    let mut symbols = start.iter().filter(|byte| byte.is_ascii_graphic());
    Ok(match (named, symbols.next(), symbols.next()) {
        _ if start.starts_with(b"PAR1\x15") => "PARQUET",
        _ if start.starts_with(b"ARROW1\0") => "ARROW",
        (Some(named), ..) => named,
        (_, Some(b'{'), Some(b'"' | b'}')) | (_, Some(b'['), Some(b'{' | b']')) => "JSON",
        _ => "CSV",
    })
}

/// The file whose type a folder is taken to have. Notes such as `_manifest.json` and subfolders' files come last.
fn typical_file<'a>(files: impl IntoIterator<Item = &'a DataFile>) -> Option<&'a DataFile> {
    files.into_iter().min_by_key(|file| {
        let is_note = file.meta.location.filename().is_some_and(|name| name.starts_with('_'));
        let depth = file.folders.iter().filter(|folder| !folder.contains('=')).count();
        let (is_unnamed, has_keys) = (named_type(&file.name).is_none(), file.folders.len() > depth);
        (is_unnamed && !has_keys, is_note, depth, !has_keys, is_unnamed)
    })
}

/// The table in a folder of this format, or the error that refuses it.
#[cfg_attr(not(feature = "delta"), allow(unused_variables))]
async fn open_format(state: &dyn Session, place: &Place, format: TableFormat) -> Result<Table> {
    #[cfg(feature = "delta")]
    if format == TableFormat::Delta {
        return super::delta_table::open_delta(state, place).await;
    }
    Err(format.refusal(&place.location))
}

#[async_trait]
impl UrlTableFactory for FileFactory {
    async fn try_new(&self, name: &str) -> Result<Option<Table>> {
        if !is_path(name) || DEFINED.try_with(|names| names.iter().any(|own| own == name)).unwrap_or(false) {
            return Ok(None);
        }
        let session = self.session.lock().upgrade().ok_or_else(|| internal_datafusion_err!("the session is gone"))?;
        let state = session.read().clone();
        let place = self.locator.locate(&state, name).await?;
        let (mut files, is_single) = match list(&state, &place).await? {
            Listing::Table(format) => return open_format(&state, &place, format).await.map(Some),
            Listing::Single(file) => (vec![file], true),
            Listing::Files(files) => (files, false),
        };
        let Some(typical) = typical_file(&files) else { return Ok(None) };
        let (named, file_type) = (named_type(&typical.name), file_type_of(typical).await?);
        // Any file can pass for CSV, so a folder's files need an ending for that.
        if named.is_none() && file_type == "CSV" && !is_single && !place.selection.is_pattern() {
            return Ok(None);
        }
        files.retain(|file| named_type(&file.name) == named);

        let stamps = Vec::from_iter(files.iter().map(|file| file.meta.clone()));
        let key = format!("{name} {}", place.url);
        if let Some((_, table)) = self.remembered.lock().get(&key).filter(|(known, _)| *known == stamps) {
            return Ok(Some(Arc::clone(table)));
        }
        let (reference, schema) = (TableReference::bare(name), Arc::new(DFSchema::empty()));
        let command = CreateExternalTable::builder(reference, &place.location, file_type, schema).build();
        let (location, filter) = (quoted(&place.location), (!is_single).then_some(FileFilter::Named(named)));
        let table = Arc::new(FileTable::open(&state, command, vec![Source { place, filter }], files).await?);
        let is_text = matches!(file_type, "CSV" | "JSON");
        if is_text && is_single && table.width() == 0 {
            return plan_err!("{location} has no rows and no header");
        } else if is_text && stamps.iter().map(|file| file.size).sum::<u64>() >= REMEMBERED_BYTES {
            self.remembered.lock().insert(key, (stamps, Arc::clone(&table) as _));
        }
        Ok(Some(table))
    }
}

#[async_trait]
impl TableProviderFactory for FileFactory {
    async fn create(&self, state: &dyn Session, command: &CreateExternalTable) -> Result<Table> {
        command.locations.iter().try_for_each(|location| self.locator.check_standard_input(location))?;
        let says_unbounded =
            |(key, value): (&String, &String)| key.ends_with("unbounded") && value.eq_ignore_ascii_case("true");
        if command.unbounded || command.options.iter().any(says_unbounded) {
            return self.pipes.table(DefaultTableFactory::new().create(state, command).await?, command);
        }

        let (is_declared, is_delta) =
            (!command.schema.fields().is_empty(), command.file_type.eq_ignore_ascii_case("delta"));
        if is_delta && (is_declared || !command.options.is_empty() || command.locations.len() > 1) {
            return plan_err!("a Delta Lake table has one location, and takes neither columns nor format options");
        }
        let (mut sources, mut files) = (Vec::<Source>::new(), Vec::new());
        for location in &command.locations {
            let mut place = self.locator.locate(state, location).await?;
            if sources.first().is_some_and(|first| first.place.url.object_store() != place.url.object_store()) {
                return plan_err!(
                    "the locations of one table must be in one store, unlike {}",
                    quoted(&place.location)
                );
            } else if place.is_registered {
                // As in DataFusion, the table then keeps its listing.
                place.url = place.url.with_table_ref(command.name.clone());
            }
            let filter = match list(state, &place).await? {
                Listing::Table(format) if is_delta => return open_format(state, &place, format).await,
                Listing::Table(format) => return Err(format.refusal(&place.location)),
                _ if is_delta => {
                    return plan_err!("{} has no _delta_log, and so is no Delta Lake table", quoted(&place.location));
                }
                Listing::Single(file) => {
                    files.push(file);
                    None
                }
                Listing::Files(mut found) => {
                    // As in DataFusion, a folder's files with other endings count only if the columns are declared.
                    let format = named_type(&format!(".{}", command.file_type));
                    let is_of_format = |file: &&DataFile| named_type(&file.name).map(stored_as) == format;
                    let filter = match typical_file(found.iter().filter(is_of_format)) {
                        _ if place.selection.is_pattern() => FileFilter::All,
                        _ if is_declared => FileFilter::Compatible(format),
                        typical => FileFilter::Named(typical.and_then(|file| named_type(&file.name))),
                    };
                    found.retain(|file| filter.keeps(&file.name));
                    if found.is_empty() && !is_declared {
                        return Err(missing(&place.location));
                    }
                    files.extend(found);
                    Some(filter)
                }
            };
            sources.push(Source { place, filter });
        }
        if sources.is_empty() {
            return plan_err!("CREATE EXTERNAL TABLE needs a location");
        }
        Ok(Arc::new(FileTable::open(state, command.clone(), sources, files).await?))
    }
}
