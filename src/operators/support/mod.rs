//! Plumbing for plan nodes: shared state, memory, threads and output.

pub mod memory;
pub mod metrics;
pub mod offload;
pub mod outlet;
pub mod shared;
pub mod source;
pub mod stragglers;
