//! How batches enter and leave a node.

pub mod sender;
pub mod source;
pub mod yield_timer;
