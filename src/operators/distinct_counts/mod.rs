//! Aggregates over a join that have a `count(DISTINCT …)`.

pub mod distinct_exec;
pub mod whole_inputs;
