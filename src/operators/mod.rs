//! The plan nodes, and what they need to run.

pub mod batches;
pub mod details;
pub mod distinct_counts;
pub mod intervals;
pub mod join;
pub mod partitions;
pub mod quadratic;
pub mod ranks;
pub mod resources;
pub mod spread;
pub mod streams;
pub mod windows;
