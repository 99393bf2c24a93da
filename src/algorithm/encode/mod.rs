//! Before the first step: values become keys.

pub mod alphabet;
pub mod encoder;
pub mod equality_groups;
pub mod narrow;
pub mod order;
pub mod ranks;
pub mod sentinels;
pub mod types;
pub mod wide_order;
pub mod wide_values;
