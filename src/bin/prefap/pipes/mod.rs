//! Unbounded tables that hand on their rows as they arrive.

mod decode;
mod feeds;
mod framing;
pub mod table;
