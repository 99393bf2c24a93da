//! Folds the matches of each probe without listing them.

pub mod classes;
pub mod distinct;
pub mod fold;
pub mod moments;
pub mod sweep;
pub mod tags;
