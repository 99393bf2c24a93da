//! Wraps a remote store's client, to keep secrets out of its errors, and two versions of an object out of one query.

use std::collections::HashMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::SystemTime;

use async_trait::async_trait;
use chrono::{DateTime, Timelike};
use datafusion::common::DataFusionError;
use futures::stream::BoxStream;
use futures::{FutureExt, StreamExt, TryFutureExt, TryStreamExt};
use object_store::path::Path;
use object_store::{
    CopyOptions, Error, GetOptions, GetResult, GetResultPayload, ListResult, MultipartUpload, ObjectMeta, ObjectStore,
    PutMultipartOptions, PutOptions, PutPayload, PutResult, Result, UploadPart,
};
use parking_lot::Mutex;

use super::download::{CHANGED, download, failure};
use crate::secrets::{masked, with_values_masked};

/// A client whose errors name their root cause and no secret, and whose reads are [`download`]s.
#[derive(Clone)]
pub struct CheckedStore {
    client: Arc<dyn ObjectStore>,
    url: Arc<str>,
    secrets: Arc<[String]>,
    /// What to add to an error that denies access.
    denial_advice: Option<Arc<str>>,
    /// For each object, its size when it was last listed, and its ETag in the first response since then.
    ///
    /// Some stores spell an ETag differently in a listing, so that one is not used.
    versions: Arc<Mutex<HashMap<Path, Version>>>,
    attempt: Option<Arc<Attempt>>,
}

#[derive(PartialEq)]
struct Version {
    size: u64,
    e_tag: Option<String>,
}

/// The writes of one statement. Once it has failed, none of them is completed.
#[derive(Debug, Default)]
pub struct Attempt {
    has_failed: AtomicBool,
    cause: Mutex<Option<DataFusionError>>,
}

impl Attempt {
    /// Only the first cause is kept, as the later ones follow from it.
    pub fn fail(&self, cause: DataFusionError) {
        if !self.has_failed.swap(true, Ordering::SeqCst) {
            *self.cause.lock() = Some(cause);
        }
    }

    pub fn take_cause(&self) -> Option<DataFusionError> {
        self.cause.lock().take()
    }
}

impl CheckedStore {
    pub fn new(client: Arc<dyn ObjectStore>, url: &str, secrets: Vec<String>, denial_advice: Option<String>) -> Self {
        let (url, secrets, denial_advice) = (url.into(), secrets.into(), denial_advice.map(Into::into));
        Self { client, url, secrets, denial_advice, versions: Arc::default(), attempt: None }
    }

    pub fn for_attempt(&self, attempt: &Arc<Attempt>) -> Self {
        Self { attempt: Some(Arc::clone(attempt)), ..self.clone() }
    }

    /// The same client for another session, which has listed nothing yet.
    #[cfg(feature = "distributed")]
    pub fn for_session(&self) -> Self {
        Self { versions: Arc::default(), ..self.clone() }
    }

    /// Makes it an error to read this object if it has changed since it was listed so.
    pub fn expect(&self, meta: &ObjectMeta) {
        self.versions.lock().insert(meta.location.clone(), Version { size: meta.size, e_tag: None });
    }

    fn check_version(&self, meta: &ObjectMeta) -> Result<()> {
        let mut versions = self.versions.lock();
        let Some(known) = versions.get_mut(&meta.location) else { return Ok(()) };
        known.e_tag = known.e_tag.take().or_else(|| meta.e_tag.clone());
        match *known == (Version { size: meta.size, e_tag: meta.e_tag.clone() }) {
            true => Ok(()),
            false => Err(failure(&meta.location, CHANGED)),
        }
    }

    fn check_attempt(&self, location: &Path) -> Result<()> {
        match self.attempt.as_ref().is_some_and(|attempt| attempt.has_failed.load(Ordering::SeqCst)) {
            true => Err(failure(location, "its statement has failed")),
            false => Ok(()),
        }
    }

    /// Asks for the metadata of an object. Many web servers and all presigned URLs answer only a `GET` properly.
    async fn metadata(&self, location: &Path, options: GetOptions) -> Result<GetResult> {
        if self.url.starts_with("http") {
            match download(&self.client, location, GetOptions::new().with_range(Some(0..1))).await {
                // An empty file has no such range.
                Err(error) if error.to_string().contains("416 Range") || error.to_string().contains("0 bytes long") => {
                }
                result => return result,
            }
        }
        self.client.get_opts(location, options).await
    }

    /// Rewrites an error. S3, for one, repeats the key and the session token of a request that it rejects.
    fn rewording(&self) -> impl Fn(Error) -> Error + Send + use<> {
        let store = self.clone();
        move |error| {
            let mut message = match &error {
                Error::Generic { source, .. } | Error::NotFound { source, .. } => source.to_string(),
                error => error.to_string(),
            };
            let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source());
            let cause = causes.last().map(ToString::to_string).filter(|cause| !message.contains(cause));
            message.extend(cause.map(|cause| format!(": {cause}")));
            let is_denied = ["401 Unauthorized", "403 Forbidden"].iter().any(|status| message.contains(status));
            let advice = store.denial_advice.as_ref().filter(|_| is_denied).map(|advice| format!("{advice}. "));
            let message = masked(&with_values_masked(message, store.secrets.iter().map(String::as_str)));
            let source = format!("{}: {}{message}", store.url, advice.unwrap_or_default());
            if let Some(attempt) = store.attempt.as_ref().filter(|_| !matches!(error, Error::NotFound { .. })) {
                attempt.fail(DataFusionError::Execution(format!("cannot write to {source}")));
            }
            let source = source.into();
            match error {
                Error::NotFound { path, .. } => Error::NotFound { path, source },
                _ => Error::Generic { store: "remote address", source },
            }
        }
    }

    /// Notes a listed object, and puts a hash of the store and the ETag in the fraction of the modification time.
    ///
    /// DataFusion takes a cached Parquet footer for current if path, size and that time agree. Stores give whole
    /// seconds, so it would confuse a file with its predecessor, or with its namesake in another bucket.
    fn listed(&self, mut meta: ObjectMeta) -> ObjectMeta {
        self.expect(&meta);
        let hash = BuildHasherDefault::<DefaultHasher>::new().hash_one((Arc::as_ptr(&self.url).addr(), &meta.e_tag));
        meta.last_modified = match meta.last_modified {
            time if time == DateTime::UNIX_EPOCH && meta.e_tag.is_none() => SystemTime::now().into(),
            time => time.with_nanosecond((hash % 1_000_000_000) as u32).unwrap_or(time),
        };
        meta
    }
}

#[async_trait]
impl ObjectStore for CheckedStore {
    async fn get_opts(&self, location: &Path, options: GetOptions) -> Result<GetResult> {
        if options.head {
            let result = self.metadata(location, options).await.map_err(self.rewording())?;
            return Ok(GetResult { meta: self.listed(result.meta), ..result });
        }
        let result = download(&self.client, location, options).await;
        let result =
            result.and_then(|result| self.check_version(&result.meta).map(|()| result)).map_err(self.rewording())?;
        let (meta, range, attributes) = (result.meta.clone(), result.range.clone(), result.attributes.clone());
        let payload = GetResultPayload::Stream(result.into_stream().map_err(self.rewording()).boxed());
        Ok(GetResult { payload, meta, range, attributes })
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        let store = self.clone();
        self.client.list(prefix).map_ok(move |meta| store.listed(meta)).map_err(self.rewording()).boxed()
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        let ListResult { common_prefixes, objects } =
            self.client.list_with_delimiter(prefix).await.map_err(self.rewording())?;
        Ok(ListResult { common_prefixes, objects: objects.into_iter().map(|meta| self.listed(meta)).collect() })
    }

    async fn put_opts(&self, location: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        self.check_attempt(location)?;
        self.client.put_opts(location, payload, options).await.map_err(self.rewording())
    }

    async fn put_multipart_opts(&self, path: &Path, options: PutMultipartOptions) -> Result<Box<dyn MultipartUpload>> {
        let upload = self.client.put_multipart_opts(path, options).await.map_err(self.rewording())?;
        Ok(Box::new(CheckedUpload { upload, location: path.clone(), store: self.clone() }))
    }

    fn delete_stream(&self, locations: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        self.client.delete_stream(locations).map_err(self.rewording()).boxed()
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.client.copy_opts(from, to, options).await.map_err(self.rewording())
    }
}

struct CheckedUpload {
    upload: Box<dyn MultipartUpload>,
    location: Path,
    store: CheckedStore,
}

#[async_trait]
impl MultipartUpload for CheckedUpload {
    fn put_part(&mut self, data: PutPayload) -> UploadPart {
        self.upload.put_part(data).map_err(self.store.rewording()).boxed()
    }

    async fn complete(&mut self) -> Result<PutResult> {
        if let Err(error) = self.store.check_attempt(&self.location) {
            return self.abort().await.and(Err(error));
        }
        self.upload.complete().await.map_err(self.store.rewording())
    }

    async fn abort(&mut self) -> Result<()> {
        self.upload.abort().await.map_err(self.store.rewording())
    }
}

impl std::fmt::Display for CheckedStore {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str(&self.url)
    }
}

impl std::fmt::Debug for CheckedStore {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.debug_tuple("CheckedStore").field(&self.url).finish()
    }
}

impl std::fmt::Debug for CheckedUpload {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.debug_tuple("CheckedUpload").field(&self.store).finish()
    }
}
