//! Lists the files that a place has at the moment.

use std::io::ErrorKind;
use std::path::PathBuf;
use std::sync::Arc;

use datafusion::catalog::Session;
use datafusion::common::{Result, plan_err};
use datafusion::execution::cache::cache_manager::TableScopedPath;
use futures::{StreamExt, TryStreamExt};
use object_store::path::Path;
use object_store::{ObjectMeta, ObjectStore, ObjectStoreExt};
use walkdir::WalkDir;

use super::data_file::{DataFile, Storage};
use super::locate::{Place, is_web};
use super::selection::Selection;
use super::table_formats::{LOG_FOLDERS, TableFormat};
use crate::files::blocking::off_thread;
use crate::files::given_options::quoted;

/// What is at a place.
pub enum Listing {
    /// One file by its own name.
    Single(DataFile),
    /// The selected files below a folder, sorted by path. There may be none.
    Files(Vec<DataFile>),
    /// The place is the folder of such a table.
    Table(TableFormat),
}

/// A file, and the segments of its path below the listed folder.
type Entry = (Vec<String>, ObjectMeta);

/// Lists `place`. It is an error if it selects files from within a table format's folder.
pub async fn list(state: &dyn Session, place: &Place) -> Result<Listing> {
    let store = state.runtime_env().object_store(&place.url)?;
    let file = |name, folders, meta: ObjectMeta| {
        let storage = match place.is_local() {
            true => Storage::Local(local_path(&meta.location)),
            false => Storage::Remote { store: Arc::clone(&store), start: Default::default() },
        };
        DataFile { name, folders, meta, storage }
    };
    let single = head(store.as_ref(), place).await?;
    // A store may keep an empty object for a folder. A web server has no folders to list.
    let may_be_folder = place.url.is_collection() || !is_web(place.url.get_url());
    let mut entries = match &single {
        None if place.is_local() => walk(place, place.selection.clone()).await?,
        None | Some(ObjectMeta { size: 0, .. }) if may_be_folder && !place.is_local() => {
            list_remote(state, &store, place).await?
        }
        _ => Vec::new(),
    };
    if let Some(meta) = single.filter(|_| entries.is_empty()) {
        return Ok(Listing::Single(file(place.location.clone(), Vec::new(), meta)));
    }

    let mut selection = place.selection.clone();
    if selection.is_pattern() && !entries.iter().any(|(path, _)| selection.selects(path, false)) {
        selection = selection.skipping_partitions();
        entries = if place.is_local() { walk(place, selection.clone()).await? } else { entries };
    }
    entries.sort_by(|(_, first), (_, second)| first.location.cmp(&second.location));
    let mut tables = Vec::from_iter(entries.iter().filter_map(|(path, _)| TableFormat::of_log_file(path)));
    tables.dedup();
    if let Some((format, _)) = tables.iter().find(|(_, root)| root.is_empty() && !selection.is_pattern()) {
        return Ok(Listing::Table(*format));
    }
    tables.extend(enclosing_table(store.as_ref(), place.url.prefix()).await.map(|format| (format, &[][..])));

    // An empty file has no rows, and is kept only to tell a folder of those from a missing one.
    let mut selected = Vec::from_iter(entries.iter().filter(|(path, _)| selection.selects(path, false)));
    if selected.iter().any(|(_, meta)| meta.size > 0) {
        selected.retain(|(_, meta)| meta.size > 0);
    }
    let data_file = |(path, meta): &Entry| match tables.iter().find(|(_, root)| path.starts_with(root)) {
        Some((format, _)) => Err(format.refusal(&place.location)),
        None => Ok(file(place.name_of(path), path[..path.len() - 1].to_vec(), meta.clone())),
    };
    selected.into_iter().map(data_file).collect::<Result<_>>().map(Listing::Files)
}

/// The object that has the very name of `place`, if there is one.
async fn head(store: &dyn ObjectStore, place: &Place) -> Result<Option<ObjectMeta>> {
    let location = place.url.prefix();
    if place.url.is_collection() || location.as_ref().is_empty() {
        return Ok(None);
    } else if place.is_local() {
        let file = local_path(location).metadata().ok().filter(std::fs::Metadata::is_file);
        return Ok(file.map(|file| local_meta(location.clone(), &file)));
    }
    match store.head(location).await {
        Err(object_store::Error::NotFound { .. }) => Ok(None),
        meta => Ok(Some(meta?)),
    }
}

fn local_path(location: &Path) -> PathBuf {
    format!("{}{location}", if cfg!(windows) { "" } else { "/" }).into()
}

fn local_meta(location: Path, file: &std::fs::Metadata) -> ObjectMeta {
    let last_modified = file.modified().unwrap_or(std::time::UNIX_EPOCH).into();
    ObjectMeta { location, last_modified, size: file.len(), e_tag: None, version: None }
}

/// Lists a local folder. Unlike `object_store`, it enters only the folders that can have selected files or a log.
async fn walk(place: &Place, selection: Selection) -> Result<Vec<Entry>> {
    let (prefix, name) = (place.url.prefix().clone(), quoted(&place.location));
    off_thread(move || {
        let (root, mut entries) = (local_path(&prefix), Vec::new());
        let segments = |path: &std::path::Path| {
            Vec::from_iter(
                path.strip_prefix(&root).unwrap_or(path).iter().map(|name| name.to_string_lossy().into_owned()),
            )
        };
        let is_wanted = |path: &[String], is_folder: bool| {
            let is_log = is_folder && path.last().is_some_and(|name| LOG_FOLDERS.contains(&name.as_str()));
            is_log || selection.selects(path, is_folder) || (!is_folder && TableFormat::of_log_file(path).is_some())
        };
        let walk = WalkDir::new(&root).min_depth(1).follow_links(true).into_iter();
        for entry in walk.filter_entry(|entry| is_wanted(&segments(entry.path()), entry.file_type().is_dir())) {
            let (entry, file) = match entry.and_then(|entry| Ok((entry.clone(), entry.metadata()?))) {
                Ok(found) => found,
                Err(error) => {
                    let kind = error.io_error().map(std::io::Error::kind);
                    let is_needed = error.path().is_none_or(|path| selection.selects(&segments(path), true));
                    // A link back to a folder above has no files that are not listed already.
                    if is_needed
                        && kind.is_some_and(|kind| !matches!(kind, ErrorKind::NotFound | ErrorKind::NotADirectory))
                    {
                        return plan_err!("cannot list {name}: {error}");
                    }
                    continue;
                }
            };
            if file.is_file() {
                let path = segments(entry.path());
                match Path::parse(format!("{prefix}/{}", path.join("/"))) {
                    Ok(location) => entries.push((path, local_meta(location, &file))),
                    // macOS keeps a folder's icon under this name.
                    Err(_) if entry.file_name() == "Icon\r" => {}
                    Err(error) => return plan_err!("cannot list {name}: {error}"),
                }
            }
        }
        Ok(entries)
    })
    .await
}

/// Lists all objects below the folder. If its URL names a table, that goes through DataFusion's cache of listings.
async fn list_remote(state: &dyn Session, store: &dyn ObjectStore, place: &Place) -> Result<Vec<Entry>> {
    let key = TableScopedPath { table: place.url.get_table_ref().clone(), path: place.url.prefix().clone() };
    let cache = state.runtime_env().cache_manager.get_list_files_cache().filter(|_| key.table.is_some());
    let objects = match cache.as_ref().and_then(|cache| cache.get(&key)) {
        Some(cached) => Vec::clone(&cached.files_matching_prefix(&None)),
        None => {
            let objects: Vec<_> = store.list(Some(&key.path)).try_collect().await?;
            cache.inspect(|cache| drop(cache.put(&key, objects.clone().into())));
            objects
        }
    };
    Ok(objects.into_iter().filter_map(|meta| Some((segments_below(&key.path, &meta)?, meta))).collect())
}

fn segments_below(folder: &Path, object: &ObjectMeta) -> Option<Vec<String>> {
    let segments = Vec::from_iter(object.location.prefix_match(folder)?.map(|part| part.as_ref().to_owned()));
    Some(segments).filter(|segments| !segments.is_empty())
}

/// The format of the table that `folder` is a part of, as `sales/year=2024` or `sales/data` may be.
async fn enclosing_table(store: &dyn ObjectStore, folder: &Path) -> Option<TableFormat> {
    let mut parts = Vec::from_iter(folder.parts());
    let depth = parts.len();
    while parts.pop_if(|part| part.as_ref().contains('=')).is_some() {}
    let below_data = parts.split_last().filter(|(last, _)| last.as_ref() == "data").map(|(_, above)| above);
    for root in [Some(&parts[..]).filter(|_| parts.len() < depth), below_data].into_iter().flatten() {
        let root = Path::from_iter(root.iter().cloned());
        for log in LOG_FOLDERS {
            // The user need not be allowed to list above the location, so an error counts as no table.
            let mut files = store.list(Some(&root.clone().join(log)));
            while let Some(Ok(file)) = files.next().await {
                if let Some((format, _)) = TableFormat::of_log_file(&segments_below(&root, &file).unwrap_or_default()) {
                    return Some(format);
                }
            }
        }
    }
    None
}
