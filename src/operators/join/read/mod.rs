//! Reads the inputs into loads, and gives their rows keys.

pub mod ahead;
pub mod build_chunk;
pub mod chunk;
pub mod encoders;
pub mod group_sizes;
pub mod keyed_batch;
pub mod memory_estimate;
pub mod probe_coalescer;
pub mod probe_reader;
pub mod terms;
