//! The group join, which gives each *outer* row something about its matches among the *inner* rows.
//!
//! It is the groupjoin of Moerkotte and Neumann, "Accelerating Queries with Group-By and Join by Groupjoin" (2011),
//! with a range index in place of the hash table. `EXPLAIN` calls it `PrefapGroupJoinExec`.
//!
//! ```text
//! outer rows ──► probe the index ──► ranges of matches ──► reducer ──► outer row + its results
//! ```
//!
//! A *group* is the outer rows with equal keys. Nearly always each row is a group of its own, and then nothing is
//! hashed and no node above has to merge or rank anything. That is known for a subquery or an as-of join, whose outer
//! rows are streamed. For `GROUP BY r.id` the outer rows are read first, and their keys are checked.
//!
//! | Module | Job |
//! |---|---|
//! | [`unique_keys`] | Checks whether the keys repeat. |
//! | [`aggregates`] | The reducer for aggregates. Start here. |
//! | [`ranked_matches`] | The reducer for the top k. |
//! | [`rank_partition`], [`first_rows`] | Rank the candidates of a top-k, where its search finds too many. |

pub mod aggregates;
pub mod first_rows;
pub mod rank_partition;
pub mod ranked_matches;
pub mod unique_keys;
