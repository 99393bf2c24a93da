//! Joins inputs that do not fit in memory.

pub mod best_pieces;
pub mod grid;
pub mod numbering;
pub mod router;
pub mod row_numbers;
pub mod spilled;
pub mod store;
