//! Helpers for the record batches that enter and leave a node.
//!
//! Most nodes here are written as an `async` function, not as a hand-written `Stream`. `sender.rs` turns such a
//! function into the node's output stream, and `yield_timer.rs` keeps its loops cooperative. `source.rs` goes the other
//! way: it wraps batches as a stream or a plan, so that another operator can read them. `parts.rs` cuts a stream into
//! shorter ones, and `tiny_batches.rs` merges its batches where they are too small.

pub mod parts;
pub mod sender;
pub mod slice_reader;
pub mod source;
pub mod tiny_batches;
pub mod yield_timer;
