//! Finds the matches of each probe, a row of the side that is not indexed.
//!
//! This stands for step 5 of the Prefap paper. A `RangeIndex` and the keys of a batch go in, and positions come out, in
//! a buffer of bounded size. `operators::join::probe` chooses the path, and empties the buffer whenever it is full.
//!
//! ```text
//! keys ──► probes ──────────────────────────────► search ──► matches
//!   │        ├──► top_k_search ───────────────────┤             ▲
//!   │        └──► first_match_search ─────────────┘             │
//!   └────► scan, disjoint_ranges (few probes, and no index) ────┘
//! ```
//!
//! Start with [`probes`], which gives each probe its range of indexed rows, and [`search`], which lists the matches in
//! that range. [`top_k_search`] and [`first_match_search`] narrow the ranges first, for joins that need only some
//! matches. A *candidate* is a pair that satisfies the inequalities, but has yet to pass the rest of the join
//! condition, the residual.

pub mod disjoint_ranges;
pub mod first_match_search;
pub mod matches;
pub mod probes;
pub mod scan;
pub mod search;
pub mod top_k_search;
