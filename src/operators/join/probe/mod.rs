//! Finds the matches of each load.

pub mod chunk_joiner;
pub mod driver;
pub mod in_memory;
pub mod prober;
pub mod pruning;
pub mod sweeping;
