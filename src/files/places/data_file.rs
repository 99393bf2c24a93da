//! One file of a table, and a blocking reader of its bytes, whether it is local or remote.

use std::io::{Cursor, Read};
use std::path::PathBuf;
use std::sync::Arc;

use bytes::Bytes;
use datafusion::common::Result;
use futures::stream::{self, BoxStream};
use futures::{StreamExt, TryStreamExt};
use object_store::{GetOptions, ObjectMeta, ObjectStore, ObjectStoreExt};
use tokio::runtime::Handle;

/// Detection reads the start of a file several times, so this much of a remote one is fetched beforehand.
const START_BYTES: u64 = 192 << 10;

/// A file as it was listed.
#[derive(Debug, Clone)]
pub struct DataFile {
    /// The name for messages, as the user knows it.
    pub name: String,
    /// The folders between its table's location and the file.
    pub folders: Vec<String>,
    pub meta: ObjectMeta,
    pub storage: Storage,
}

#[derive(Debug, Clone)]
pub enum Storage {
    Local(PathBuf),
    Remote {
        store: Arc<dyn ObjectStore>,
        /// The first bytes, if they have been fetched.
        start: Bytes,
    },
}

impl DataFile {
    pub fn is_remote(&self) -> bool {
        matches!(self.storage, Storage::Remote { .. })
    }

    /// Fetches the start of a remote file, and keeps it until `forget_start`.
    pub async fn with_start(mut self) -> Result<Self> {
        if let (Storage::Remote { store, start }, 1..) = (&mut self.storage, self.meta.size) {
            *start = store.get_range(&self.meta.location, 0..self.meta.size.min(START_BYTES)).await?;
        }
        Ok(self)
    }

    pub fn forget_start(&mut self) {
        if let Storage::Remote { start, .. } = &mut self.storage {
            *start = Bytes::new();
        }
    }

    /// Must be called on one of Tokio's blocking threads. The reader may then move to any thread that can block.
    pub fn open(&self) -> std::io::Result<Box<dyn Read + Send>> {
        let (store, start) = match &self.storage {
            Storage::Local(path) => return Ok(Box::new(std::fs::File::open(path)?)),
            Storage::Remote { store, start } => (Arc::clone(store), start.clone()),
        };
        let (meta, rest) = (self.meta.clone(), start.len() as u64..self.meta.size);
        let request = async move {
            if rest.is_empty() {
                return Ok(stream::empty().boxed());
            }
            let response = store.get_opts(&meta.location, GetOptions::new().with_range(Some(rest))).await?;
            match response.meta.size == meta.size {
                true => Ok(response.into_stream().map_err(std::io::Error::other).boxed()),
                false => Err(std::io::Error::other("it has changed since it was listed")),
            }
        };
        let chunks = stream::once(request).try_flatten().fuse().boxed();
        Ok(Box::new(Cursor::new(start).chain(StreamReader { runtime: Handle::current(), chunks, chunk: Bytes::new() })))
    }
}

/// Waits for each chunk of a stream in turn.
struct StreamReader {
    runtime: Handle,
    chunks: BoxStream<'static, std::io::Result<Bytes>>,
    /// The unread part of the last chunk.
    chunk: Bytes,
}

impl Read for StreamReader {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        while self.chunk.is_empty() {
            let Some(chunk) = self.runtime.block_on(self.chunks.try_next())? else { return Ok(0) };
            self.chunk = chunk;
        }
        self.chunk.split_to(buffer.len().min(self.chunk.len())).as_ref().read(buffer)
    }
}
