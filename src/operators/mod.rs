//! The plan nodes, and the streams that run them.
//!
//! [`join`] is the node as the optimizer sees it, [`execution`] is what its partitions
//! do, [`windowed`] runs the same on streams, and [`support`] is the plumbing that is not about joins.

pub mod condition;
pub mod execution;
pub mod join;
pub mod spread;
pub mod support;
pub mod windowed;
