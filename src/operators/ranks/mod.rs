//! Top-k per group: keeps the first rows of each group, as a filter on `row_number()` or `rank()` does.
//!
//! A top-k join drops most pairs itself, but may still emit more than the first k of a group. This node goes above it
//! and makes the final selection. Its input is partitioned by group and need not be sorted.
//!
//! | File | Job |
//! |---|---|
//! | `rank_exec.rs` | The plan node. |
//! | `rank_partition.rs` | Runs one partition within its memory, and spills if it must. |
//! | `first_rows.rs` | Ranks rows that are in memory, with a worked example. Start here. |

pub mod first_rows;
pub mod rank_exec;
pub mod rank_partition;
