//! The types that all steps share: the keys of a batch, ranges of keys, and inequalities between key columns.
//!
//! Read [`inequality`] first. It defines the *sort key* and the *upper bound*, which every kernel is written in.

pub mod batch;
pub mod inequality;
pub mod key_order;
pub mod range;
