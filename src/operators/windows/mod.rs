//! Joins of two endless streams, window by window.

pub mod closer;
pub mod count;
pub mod key;
pub mod order_check;
pub mod pipeline;
pub mod progress;
pub mod window_join;
