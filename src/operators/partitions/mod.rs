//! What the partitions of one node have to do with each other.

pub mod handoff;
pub mod shared;
pub mod stragglers;
