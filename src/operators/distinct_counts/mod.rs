//! A join and an aggregate with `count(DISTINCT …)` above it, computed without producing the pairs.
//!
//! Other fused aggregates emit partial state, chunk by chunk. Distinct counts of chunks cannot be added up, so this
//! node reads both inputs whole and replaces both stages of the aggregate. `optimizer/count_distinct.rs` creates it.
//!
//! `distinct_exec.rs` is the plan node, and falls back to a join that emits pairs. `whole_inputs.rs` does the counting,
//! with a worked example.

pub mod distinct_exec;
pub mod whole_inputs;
