//! Prefap itself: keys in, matches out. Nothing here knows DataFusion or async.
//!
//! One side of the join is *indexed*, that is, stored in partition order, and the
//! other side *probes* it. Either input can play either role.
//!
//! ```text
//! keys ──► prefilter ──► layout ──► order ──► directory + tree ──► search ──► matches
//! ```

pub mod directory;
pub mod fold;
pub mod index;
pub mod inequality;
pub mod keys;
pub mod layout;
pub mod matches;
pub mod order;
pub mod partition;
pub mod prefilter;
pub mod probes;
pub mod published;
pub mod sample;
pub mod scan;
pub mod search;
pub mod simd;
pub mod sweep;
pub mod tree;
pub mod workers;

/// A join key as an integer that sorts the way the original value does.
pub type Key = i64;

pub type Result<T> = std::result::Result<T, arrow::error::ArrowError>;
