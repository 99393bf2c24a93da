//! The range shuffle, which range-partitions both inputs of a band, range or overlap join over the tasks.
//!
//! Such a condition gives each row an *interval* (for some rows just a point), and two rows can match only if their
//! intervals overlap. Both sides are partitioned on the same *split points*, and each task joins its own ranges. A row
//! whose interval crosses a split point is replicated: it has a *primary copy* in the first range that it overlaps, and
//! a *replica* in each later one. This is the partition-based spatial merge join in one dimension.
//!
//! Replication would duplicate results, in two ways:
//!
//! - Two rows can meet in several ranges. The join therefore requires that at least one of them is a primary copy,
//!   which holds only in the first range that has both (the reference point method).
//! - In an outer, semi, anti or mark join, each task sees only some of a replicated row's matches. A further shuffle
//!   brings together what the tasks found, and emits the row at most once.
//!
//! # Example
//!
//! `l LEFT JOIN r ON l.lo <= r.hi AND r.lo <= l.hi`, on three tasks, with split points 10 and 20. `b'` is a replica.
//!
//! ```text
//! l:  a [2, 4]   b [8, 12]   c [18, 22]
//! r:  x [3, 5]   y [9, 11]   z [12, 15]
//!
//! task   range       l rows   r rows   join output
//! 0      below 10    a  b     x  y     (a, x)  (b, y)
//! 1      10 to 20    b' c     y' z     (b, z)  (c, NULL)     not (b, y) again: both are replicas
//! 2      from 20     c'                (c, NULL)
//!
//! Both copies of c are unmatched, so duplicate elimination emits one (c, NULL). Had one matched, it would emit none.
//! ```
//!
//! # Files
//!
//! ```text
//! planning    sampler.rs ─► split_points.rs ─► Routing (routing.rs)
//!
//! execution   left ──► route.rs ─► shuffle ─┐
//!                                           ├─► join within buckets ─► shuffle ─► deduplicate.rs
//!             right ─► route.rs ─► shuffle ─┘                          (only for the second kind of duplicate)
//! ```
//!
//! `datafusion-distributed` shuffles only by hash, so each row gets a *bucket* number that hashes to the task it should
//! go to. Start with `routing.rs`, then read `shuffled_join.rs`, which builds the plan. `interval_keys.rs` finds the
//! intervals in a condition, and `map_partitions.rs` is the plan node that samples, routes and deduplicates.
//!
//! The sample decides only how even the tasks are. The answer is right under any routing, on any number of tasks.

pub mod deduplicate;
pub mod interval_keys;
pub mod map_partitions;
pub mod route;
pub mod routing;
pub mod sampler;
pub mod shuffled_join;
pub mod split_points;
