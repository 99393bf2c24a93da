//! Resolves a location to local files: one file, a folder, a glob, or a copy of a pipe.

use std::collections::HashMap;
use std::fs::File;
use std::io::IsTerminal;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::SystemTime;

use datafusion::catalog::Session;
use datafusion::common::{DataFusionError, Result, TableReference, exec_datafusion_err, plan_datafusion_err, plan_err};
use datafusion::datasource::listing::{ListingTable, ListingTableUrl};
use datafusion::execution::SpillFile;
use datafusion::prelude::SessionContext;
use futures::TryStreamExt;
use parking_lot::Mutex;
use url::Url;

use super::given_options::quoted;
use super::text_table::off_thread;

const COMPRESSED: [&str; 4] = ["gz", "bz2", "xz", "zst"];
const STANDARD_INPUT: [&str; 4] = ["-", "/dev/stdin", "/dev/fd/0", "/proc/self/fd/0"];

/// Whether a name in `FROM` that no table has is meant as a file's. A bare word is that only if it names a folder.
pub fn is_path(name: &str) -> bool {
    name.contains(['.', '/', '\\']) || STANDARD_INPUT.contains(&name) || Path::new(name).is_dir()
}

/// The error for a location without files. For a relative path, it names the working directory.
pub fn missing(location: &str) -> DataFusionError {
    match std::env::current_dir() {
        Ok(folder) if Path::new(location).is_relative() && !location.contains("://") => {
            plan_datafusion_err!("file {} not found in {}", quoted(location), folder.display())
        }
        _ => plan_datafusion_err!("file {} not found", quoted(location)),
    }
}

/// Whether `location` is on this machine. It is an error if it is not, and the session has no store for it.
pub fn check_is_local(state: &dyn Session, location: &str) -> Result<bool> {
    let Some(url) = location.contains("://").then(|| ListingTableUrl::parse(location).ok()).flatten() else {
        return Ok(true);
    };
    match state.runtime_env().object_store(&url) {
        Ok(_) => Ok(url.scheme() == "file"),
        Err(_) => plan_err!(
            "{} is a remote address, and only local files can be used; copy the file here first",
            quoted(location)
        ),
    }
}

/// The files at one location.
#[derive(Debug)]
pub struct Located {
    pub url: ListingTableUrl,
    /// The name of each file for messages, and its path; sorted by path.
    pub files: Vec<(String, PathBuf)>,
    /// Whether it is one file by its own name, rather than a folder or a pattern.
    pub is_single: bool,
    /// Whether some files lie in subfolders, such as `year=2024/`.
    pub is_partitioned: bool,
    /// The filter that `keep` applied, to apply again when the location is listed anew.
    pub file_filter: FileFilter,
    /// A suffix with which a `ListingTable` at `url` selects exactly `files`, if there is one.
    pub ending: Option<String>,
}

/// A file's path, size and modification time, which tell whether it has changed.
pub type FileStamp = (PathBuf, u64, Option<SystemTime>);

pub fn stamps_of(locations: &[Located]) -> Result<Vec<FileStamp>> {
    let stamp = |(_, path): &(_, PathBuf)| path.metadata().map(|file| (path.clone(), file.len(), file.modified().ok()));
    Ok(locations.iter().flat_map(|place| &place.files).map(stamp).collect::<Result<_, _>>()?)
}

/// Which files of a folder or a pattern belong to a table.
#[derive(Debug, Clone, Copy)]
pub enum FileFilter {
    All,
    /// The files for which `named_type` gives this format.
    Named(Option<&'static str>),
}

impl Located {
    /// Drops the files that do not pass the filter, and updates `ending`. A single file stays whatever its name.
    pub fn keep(&mut self, file_filter: FileFilter) {
        let (FileFilter::Named(file_type), false) = (file_filter, self.is_single) else { return };
        let wanted = |name: &str| named_type(name) == file_type;
        self.file_filter = file_filter;
        let first = self.files.iter().find(|(name, _)| wanted(name)).map_or("", |(name, _)| extension_of(name).0);
        let tells = |ending: &&str| self.files.iter().all(|(name, _)| wanted(name) == name.ends_with(ending));
        self.ending = [first, ""].into_iter().find(tells).map(str::to_owned);
        self.files.retain(|(name, _)| wanted(name));
    }
}

/// The format that a name's extension stands for.
pub fn named_type(name: &str) -> Option<&'static str> {
    match extension_of(name).1.as_str() {
        "csv" | "tsv" => Some("CSV"),
        "json" | "jsonl" | "ndjson" => Some("JSON"),
        "parquet" => Some("PARQUET"),
        "arrow" => Some("ARROW"),
        "avro" => Some("AVRO"),
        _ => None,
    }
}

/// The extension with any compression suffix, and its format in lower case: `(".CSV.gz", "csv")` for `a.CSV.gz`.
pub fn extension_of(name: &str) -> (&str, String) {
    let name = name.rsplit(['/', '\\']).next().unwrap_or(name);
    let stem = name.rsplit_once('.').filter(|(_, last)| COMPRESSED.contains(&last.to_lowercase().as_str()));
    let (start, format) = stem.map_or(name, |(stem, _)| stem).rsplit_once('.').unwrap_or((name, ""));
    (&name[start.len()..], format.to_lowercase())
}

/// Finds files. A pipe that is used as a file is copied to disk, since inspection and each scan read it again.
#[derive(Default)]
pub struct Locator {
    copies: Mutex<HashMap<String, Arc<dyn SpillFile>>>,
    pub refuses_standard_input: AtomicBool,
}

impl std::fmt::Debug for Locator {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.debug_struct("Locator").finish_non_exhaustive()
    }
}

impl Locator {
    pub fn check_standard_input(&self, location: &str) -> Result<()> {
        if STANDARD_INPUT.contains(&location) && self.refuses_standard_input.load(Ordering::Relaxed) {
            return plan_err!(
                "standard input holds the statements, so it cannot be a table too; give them with -c or -f"
            );
        }
        Ok(())
    }

    /// Finds the files at `location`, which must be local. There may be none.
    pub async fn locate(&self, state: &dyn Session, location: &str) -> Result<Located> {
        self.check_standard_input(location)?;
        let path = match Url::parse(location).ok().filter(|url| url.scheme() == "file") {
            Some(url) => url.to_file_path().map_err(|()| missing(location))?,
            None => PathBuf::from(location),
        };
        let path = match path.metadata() {
            _ if STANDARD_INPUT.contains(&location) => self.copy(state, None).await?,
            Ok(file) if file.is_file() => path,
            Ok(file) if !file.is_dir() => self.copy(state, Some(path)).await?,
            Err(error) if error.kind() == std::io::ErrorKind::PermissionDenied => {
                return plan_err!("cannot read {}: {error}", quoted(location));
            }
            _ => return list(state, ListingTableUrl::parse(location)?).await,
        };
        let url = Url::from_file_path(std::path::absolute(&path)?).map_err(|()| missing(location))?;
        let (url, files) = (ListingTableUrl::parse(url)?, vec![(location.to_owned(), path)]);
        Ok(Located {
            url,
            files,
            is_single: true,
            is_partitioned: false,
            file_filter: FileFilter::All,
            ending: Some(String::new()),
        })
    }

    /// The path of a temporary copy of `pipe`, or of standard input for `None`. The copy is made once per session.
    async fn copy(&self, state: &dyn Session, pipe: Option<PathBuf>) -> Result<PathBuf> {
        let name = pipe.as_ref().map_or("standard input".to_owned(), |pipe| quoted(&pipe.to_string_lossy()));
        if pipe.is_none() && std::io::stdin().is_terminal() {
            return plan_err!("standard input is a terminal, and nothing is piped into it");
        }
        let known = self.copies.lock().get(&name).cloned();
        let copy =
            known.clone().map_or_else(|| state.runtime_env().disk_manager.create_tmp_file("reading a pipe"), Ok)?;
        let path = copy.path().ok_or_else(|| exec_datafusion_err!("{name} needs a temporary file on disk"))?.to_owned();
        if known.is_none() {
            let (mut target, source) = (File::create(&path)?, name.clone());
            let fill = move || match pipe {
                Some(pipe) => std::io::copy(&mut File::open(pipe)?, &mut target),
                None => std::io::copy(&mut std::io::stdin().lock(), &mut target),
            };
            off_thread(move || fill().map_err(|error| exec_datafusion_err!("cannot read {source}: {error}"))).await?;
            self.copies.lock().insert(name, copy);
        }
        Ok(path)
    }
}

/// Drops DataFusion's cached folder listings, or it would go on seeing the files that a folder had at first.
///
/// Tables in a remote store keep theirs. A listing that belongs to no table goes even if it is remote: it is cached by
/// its path alone, so `s3://a/data/` would stand in for `s3://b/data/`.
pub async fn forget_listings(context: &SessionContext) {
    let Some(cache) = context.runtime_env().cache_manager.get_list_files_cache() else { return };
    for key in cache.list_entries().into_keys() {
        match &key.table {
            Some(table) if is_remote(context, table).await => {}
            _ => drop(cache.remove(&key)),
        }
    }
}

async fn is_remote(context: &SessionContext, name: &TableReference) -> bool {
    // A name that the catalog lacks would be opened as a file.
    context.table_exist(name.clone()).unwrap_or(false)
        && context.table_provider(name.clone()).await.is_ok_and(|table| {
            let table = table.downcast_ref::<ListingTable>();
            table.is_some_and(|table| table.table_paths().iter().all(|url| url.scheme() != "file"))
        })
}

async fn list(state: &dyn Session, url: ListingTableUrl) -> Result<Located> {
    // A plan that runs again comes here without a new statement, and so without `forget_listings`.
    if let Some(cache) = state.runtime_env().cache_manager.get_list_files_cache() {
        cache.list_entries().keys().filter(|key| key.path == *url.prefix()).for_each(|key| drop(cache.remove(key)));
    }
    let store = state.runtime_env().object_store(&url)?;
    let listed = async { url.list_all_files(state, store.as_ref(), "").await?.try_collect::<Vec<_>>().await };
    // Listing a path that does not exist fails, which counts as no files.
    let mut paths = Vec::from_iter(listed.await.unwrap_or_default().into_iter().map(|file| file.location));
    paths.sort();
    let is_partitioned = paths.iter().any(|path| url.strip_prefix(path).is_some_and(|parts| parts.count() > 1));
    let root = if cfg!(windows) { "" } else { "/" };
    let files = paths.iter().map(|path| format!("{root}{path}")).map(|path| (path.clone(), path.into())).collect();
    Ok(Located {
        url,
        files,
        is_single: false,
        is_partitioned,
        file_filter: FileFilter::All,
        ending: Some(String::new()),
    })
}
