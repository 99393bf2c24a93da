//! Finds the matches of each load.

pub mod in_memory;
pub mod load_joiner;
pub mod prober;
pub mod pruning;
pub mod sweeping;
