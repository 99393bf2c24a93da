//! The first rows of each group, which finishes what a join's best matches begin.

pub mod first_rows;
pub mod rank_exec;
pub mod rank_partition;
