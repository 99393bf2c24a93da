//! Reads a range of a remote object to its last byte, or fails.
//!
//! `object_store` limits the time of a whole request with its retries, which a large file or a slow consumer exceeds.
//! So a response that breaks off is requested again from where it ended, for as long as each brings some bytes.

use std::ops::Range;
use std::sync::Arc;

use bytes::Bytes;
use futures::StreamExt;
use futures::stream::{self, BoxStream};
use object_store::path::Path;
use object_store::{Error, GetOptions, GetResult, GetResultPayload, ObjectMeta, ObjectStore, Result};

pub const CHANGED: &str = "it has changed while it was read";

/// As `client.get_opts`, with a body that resumes.
pub async fn download(client: &Arc<dyn ObjectStore>, location: &Path, options: GetOptions) -> Result<GetResult> {
    let (response, wanted) = request(client.as_ref(), location, options).await?;
    let (meta, attributes, range) = (response.meta.clone(), response.attributes.clone(), wanted.clone());
    let (client, position) = (Arc::clone(client), response.range.start);
    let state =
        Download { client, meta: meta.clone(), wanted, position, body: response.into_stream(), may_resume: false };
    let payload = GetResultPayload::Stream(stream::try_unfold(state, Download::next).boxed());
    Ok(GetResult { payload, meta, range, attributes })
}

/// The response, and the part of the object that was asked for. A web server without ranges sends all of it.
async fn request(client: &dyn ObjectStore, location: &Path, options: GetOptions) -> Result<(GetResult, Range<u64>)> {
    match (client.get_opts(location, options.clone()).await, options.range.clone()) {
        (Err(Error::NotSupported { .. }), Some(range)) => {
            let response = client.get_opts(location, GetOptions { range: None, ..options }).await?;
            let wanted = range.as_range(response.meta.size).map_err(|error| failure(location, error))?;
            Ok((response, wanted))
        }
        (response, _) => {
            let response = response?;
            let wanted = response.range.clone();
            Ok((response, wanted))
        }
    }
}

pub fn failure(location: &Path, cause: impl std::fmt::Display) -> Error {
    Error::Generic { store: "download", source: format!("{location}: {cause}").into() }
}

struct Download {
    client: Arc<dyn ObjectStore>,
    meta: ObjectMeta,
    /// The bytes that are still to be handed out.
    wanted: Range<u64>,
    /// The offset in the object of the next byte of `body`.
    position: u64,
    body: BoxStream<'static, Result<Bytes>>,
    /// Whether `body` has brought any wanted bytes.
    may_resume: bool,
}

impl Download {
    async fn next(mut self) -> Result<Option<(Bytes, Self)>> {
        while !self.wanted.is_empty() {
            match self.body.next().await {
                Some(Ok(bytes)) => {
                    let start = self.position;
                    self.position += bytes.len() as u64;
                    let end = self.position.min(self.wanted.end);
                    if self.wanted.start < end {
                        let part = bytes.slice((self.wanted.start - start) as usize..(end - start) as usize);
                        (self.wanted.start, self.may_resume) = (end, true);
                        return Ok(Some((part, self)));
                    }
                }
                // Only the ETag can show that the rest is of the same object.
                _ if self.may_resume && self.meta.e_tag.is_some() => self.resume().await?,
                Some(Err(error)) => return Err(error),
                None => return Err(failure(&self.meta.location, "the response has ended early")),
            }
        }
        Ok(None)
    }

    async fn resume(&mut self) -> Result<()> {
        let options = GetOptions::new().with_range(Some(self.wanted.clone()));
        let (response, _) = request(self.client.as_ref(), &self.meta.location, options).await?;
        if response.meta.e_tag != self.meta.e_tag {
            return Err(failure(&self.meta.location, CHANGED));
        }
        (self.position, self.may_resume) = (response.range.start, false);
        self.body = response.into_stream();
        Ok(())
    }
}
