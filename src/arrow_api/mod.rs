//! The way in for Arrow batches and streams.

pub mod arrow_join;
pub mod input;
pub mod join_condition;
pub mod results;
pub mod streams;
