//! Prefap itself: keys in, matches out, with no DataFusion and no async.
//!
//! One side of the join is *indexed*, and the other side *probes* it. Either input can play either role.
//!
//! ```text
//! encode ──► prefilter ──► cut ──► filter ──► join ──► aggregate
//! ```
//!
//! All steps work on [`keys`], and run on what [`parallel`] offers.

pub mod aggregate;
pub mod encode;
pub mod index;
pub mod keys;
pub mod parallel;
pub mod prefilter;
pub mod probe;
pub mod published;
pub mod sort;

/// A join key as an integer that sorts the way the original value does.
pub type Key = i64;

pub type Result<T> = std::result::Result<T, arrow::error::ArrowError>;
