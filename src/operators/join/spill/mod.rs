//! Joins inputs whose build side does not fit in memory.
//!
//! It works like a Grace hash join, with range partitioning in place of hashing. Both inputs are written to spill
//! files, and each left file is then joined in memory with the right files that can match it. Start at [`spilled`].
//!
//! | Module | Job |
//! |---|---|
//! | [`spilled`] | Spills both sides, and joins them file by file. |
//! | [`range_partitioner`] | Places a given number of boundaries, and tells which two files can match. |
//! | [`spilled_side`] | Writes and reads the files of one side. |
//! | [`spilled_top_k`] | Replaces the file-by-file join for a top-k join. |
//! | [`grid`] | Replaces it for a fused aggregate, where most files can match each other. |
//! | [`numbering`], [`row_numbers`] | Restore the row order, for a join that has to keep it. |
//!
//! `SpilledJoin::new` decides the number of left buckets and the size of their files, so that a file fits in one
//! partition's memory. `SpilledSide::write` lets files grow beyond that size if there would be too many, and
//! `max_buckets` limits how many are open at once.

pub mod grid;
pub mod numbering;
pub mod range_partitioner;
pub mod row_numbers;
pub mod spilled;
pub mod spilled_side;
pub mod spilled_top_k;
