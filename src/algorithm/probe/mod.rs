//! Step 5: lists the matches in the buckets that remain.

pub mod disjoint_ranges;
pub mod first_match_search;
pub mod matches;
pub mod probes;
pub mod scan;
pub mod search;
pub mod top_k_search;
