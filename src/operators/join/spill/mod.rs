//! Joins inputs that do not fit in memory.

pub mod best_pieces;
pub mod numbering;
pub mod router;
pub mod spilled;
pub mod store;
