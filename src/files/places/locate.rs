//! Resolves a location to a place in some store: a file, a folder, a pattern, or a copy of a pipe.

use std::collections::HashMap;
use std::fs::File;
use std::io::IsTerminal;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use datafusion::catalog::Session;
use datafusion::common::{DataFusionError, Result, exec_datafusion_err, plan_datafusion_err, plan_err};
use datafusion::datasource::listing::ListingTableUrl;
use datafusion::execution::SpillFile;
use parking_lot::Mutex;
use url::Url;

use super::selection::Selection;
use crate::files::blocking::off_thread;
use crate::files::given_options::quoted;
use crate::secrets::masked;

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

/// The URL of a location that is not on this machine.
pub fn remote_url(location: &str) -> Result<Option<Url>> {
    let is_scheme = |text: &str| text.len() > 1 && text.chars().all(|c| c.is_ascii_alphanumeric() || "+-.".contains(c));
    if location.split_once("://").is_none_or(|(scheme, _)| !is_scheme(scheme) || scheme.eq_ignore_ascii_case("file")) {
        return Ok(None);
    }
    let name = quoted(&masked(location));
    let url = Url::parse(location).map_err(|error| plan_datafusion_err!("{name} is not a URL: {error}"))?;
    if url.password().is_some() || (is_web(&url) && !url.username().is_empty()) {
        plan_err!("{name} has a password or a user's name, which is not supported in a URL")
    } else if is_web(&url) {
        Ok(Some(url))
    } else if name != quoted(location) {
        plan_err!("{name} has a query. Give a signature as an option, such as 'azure.sas_token', or use https://")
    } else {
        // In a bucket, `#` is part of the object's name.
        Ok(Some(Url::parse(&location.replace('#', "%23")).unwrap_or(url)))
    }
}

/// Whether `url` is a web address, or an alias of one.
pub fn is_web(url: &Url) -> bool {
    url.scheme().starts_with("http")
}

/// Connects to the store of `url` with a statement's `options`. Returns the URL under which the session finds it.
pub async fn connect(state: &dyn Session, url: Url, options: &[(String, String)]) -> Result<Url> {
    #[cfg(feature = "cloud")]
    if let Some(stores) = state.config().get_extension::<crate::stores::store_registry::Stores>()
        && let Some(aliased) = stores.connect(&url, options).await?
    {
        return Ok(aliased);
    }
    let name = quoted(&masked(url.as_str()));
    match (state.runtime_env().object_store_registry.get_store(&url), options.first()) {
        (Ok(_), None) => Ok(url),
        (Ok(_), Some((option, _))) => plan_err!("the option '{option}' does not apply to {name}"),
        (Err(_), _) if cfg!(feature = "cloud") => {
            plan_err!("{name} is a remote address of an unknown kind; use s3://, gs://, az:// or https://")
        }
        (Err(_), _) => plan_err!("{name} is a remote address, which needs the feature `cloud`"),
    }
}

/// Where the files of one location are.
#[derive(Debug, Clone)]
pub struct Place {
    /// The location as the user wrote it.
    pub location: String,
    /// The file or folder, which for a pattern is the folder above its first wildcard.
    pub url: ListingTableUrl,
    pub selection: Selection,
    /// Whether its store is one that the host program has registered.
    pub is_registered: bool,
}

impl Place {
    pub fn is_local(&self) -> bool {
        self.url.scheme() == "file"
    }

    /// Its URL with a slash at the end.
    pub fn folder_url(&self) -> Result<ListingTableUrl> {
        let url = ListingTableUrl::parse(format!("{}/", self.url.as_str().trim_end_matches('/')))?;
        Ok(self.url.get_table_ref().iter().cloned().fold(url, ListingTableUrl::with_table_ref))
    }

    /// The name for messages of the file at `path` below the folder.
    pub fn name_of(&self, path: &[String]) -> String {
        let folder = if self.selection.is_pattern() { Selection::folder_of(&self.location) } else { &self.location };
        let separator = if folder.is_empty() || folder.ends_with('/') { "" } else { "/" };
        format!("{folder}{separator}{}", path.join("/"))
    }
}

/// Finds places. A pipe that is used as a file is copied to disk, since inspection and each scan read it again.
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

    /// Finds out where `location` is. Nothing need be there.
    pub async fn locate(&self, state: &dyn Session, location: &str) -> Result<Place> {
        self.check_standard_input(location)?;
        let (url, selection, is_registered) = match remote_url(location)? {
            Some(url) => {
                // In a web address, `?` and `[` are no wildcards.
                let (folder, selection) =
                    if is_web(&url) { (location, Selection::default()) } else { Selection::split(location)? };
                let Some(url) = remote_url(folder)?.filter(|url| url.has_host() || !selection.is_pattern()) else {
                    return plan_err!("{} has a wildcard in the name of its bucket", quoted(location));
                };
                let connected = connect(state, url.clone(), &[]).await?;
                let is_registered = connected == url && !url.scheme().contains('+');
                if is_web(&url) && !is_registered && url.path().ends_with('/') {
                    return plan_err!(
                        "{} names a folder, but a web address must name one file",
                        quoted(&masked(location))
                    );
                }
                (connected, selection, is_registered)
            }
            None => self.local(state, location).await.map(|(url, selection)| (url, selection, false))?,
        };
        let location = if url.scheme() == "file" { location.to_owned() } else { masked(location) };
        Ok(Place { location, url: ListingTableUrl::try_new(url, None)?, selection, is_registered })
    }

    async fn local(&self, state: &dyn Session, location: &str) -> Result<(Url, Selection)> {
        let path = match Url::parse(location).ok().filter(|url| url.scheme() == "file") {
            Some(url) => url.to_file_path().map_err(|()| missing(location))?,
            None => PathBuf::from(location),
        };
        let (path, selection) = match path.metadata() {
            _ if STANDARD_INPUT.contains(&location) => (self.copy(state, None).await?, Selection::default()),
            Ok(file) if file.is_file() || file.is_dir() => (path, Selection::default()),
            Ok(_) => (self.copy(state, Some(path)).await?, Selection::default()),
            Err(error) if error.kind() == std::io::ErrorKind::PermissionDenied => {
                return plan_err!("cannot read {}: {error}", quoted(location));
            }
            Err(_) => Selection::split(&path.to_string_lossy())
                .map(|(folder, selection)| (Path::new(".").join(folder), selection))?,
        };
        let is_folder = path.is_dir() || selection.is_pattern() || location.ends_with(std::path::is_separator);
        let path = std::path::absolute(path)?;
        let url = if is_folder { Url::from_directory_path(path) } else { Url::from_file_path(path) };
        // Parsing resolves the `..` segments.
        Ok((url.ok().and_then(|url| Url::parse(url.as_str()).ok()).ok_or_else(|| missing(location))?, selection))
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
