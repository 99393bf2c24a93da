//! Joins of two endless streams, window by window.

pub mod closer;
pub mod count;
pub mod key;
pub mod per_window;
pub mod pipeline;
pub mod window_join;
