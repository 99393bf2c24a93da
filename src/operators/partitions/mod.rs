//! What the partitions of one node have to do with each other.

pub mod shared;
pub mod stragglers;
