//! The memory and the threads that a node uses, and the metrics that show it.

pub mod memory;
pub mod metrics;
pub mod offload;
