//! The rule that swaps Prefap into a physical plan.

pub mod anti;
pub mod bound_paths;
pub mod count_distinct;
pub mod eligibility;
pub mod first_of_each;
pub mod fuse;
pub mod inputs;
pub mod measures;
pub mod place;
pub mod prompt;
pub mod rewrite;
pub mod row_order;
pub mod rule;
pub mod stream_intervals;
pub mod top_k_join;
pub mod unbounded;
pub mod window_totals;
