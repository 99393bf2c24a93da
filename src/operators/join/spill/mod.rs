//! Joins inputs that do not fit in memory.

pub mod grid;
pub mod numbering;
pub mod range_partitioner;
pub mod row_numbers;
pub mod spilled;
pub mod spilled_side;
pub mod spilled_top_k;
