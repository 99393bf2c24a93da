//! The plan nodes, and the streams that run them.
//!
//! [`join`] is the node as the optimizer sees it, [`execution`] is what its partitions
//! do, [`spill`] and [`windowed`] run the same on files and on streams, and [`support`] is the plumbing that is not about joins.

pub mod condition;
pub mod execution;
pub mod join;
pub mod spill;
pub mod spread;
pub mod support;
pub mod windowed;
