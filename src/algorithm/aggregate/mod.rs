//! Folds the matches of each probe without listing them.

pub mod distinct;
pub mod group_by_ids;
pub mod moments;
pub mod not_equal;
pub mod segment_tree;
pub mod sweep;
