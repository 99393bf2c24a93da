//! The analysis of a join condition: what becomes a key, and what remains.

pub mod analysis;
pub mod comparison;
pub mod difference;
pub mod harmless;
pub mod parts;
