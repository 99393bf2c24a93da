//! Reads the inputs into loads, and gives their rows keys.

pub mod ahead;
pub mod encoders;
pub mod footprint;
pub mod gathering;
pub mod group_sizes;
pub mod keyed_batch;
pub mod left;
pub mod load;
pub mod right;
pub mod terms;
