//! Unbounded tables that hand on their rows as they arrive.

pub mod decode;
pub mod feeds;
pub mod pipe_table;
