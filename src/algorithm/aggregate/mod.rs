//! Folds the matches of each probe without listing them.

pub mod fold;
pub mod sweep;
