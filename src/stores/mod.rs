//! Connects a session to S3, Google Cloud Storage, Azure Blob Storage and web servers, through `object_store`.
//!
//! | File | Job |
//! |---|---|
//! | `store_registry` | The session's `ObjectStoreRegistry`, which connects on first use. Start here. |
//! | `connection` | Makes a client from a statement's `OPTIONS` and the environment. |
//! | `checked_store`, `download` | Wrap that client, so that no error has a secret and no read ends early. |
//! | `uploads` | Keeps a failed statement from completing its files. |

pub mod checked_store;
pub mod connection;
pub mod download;
pub mod store_registry;
pub mod uploads;
