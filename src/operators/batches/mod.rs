//! How batches enter and leave a node.

pub mod outlet;
pub mod pacer;
pub mod source;
