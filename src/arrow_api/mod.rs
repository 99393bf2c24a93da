//! The way in for Arrow batches and streams.

pub mod arrow_join;
pub mod asof_join;
pub mod distance;
pub mod input;
pub mod join_condition;
pub mod ordered_stream;
pub mod picker;
pub mod results;
pub mod streams;
