//! What is known about the order of a stream's rows.

pub mod arrivals;
pub mod floor_exec;
pub mod order_check;
pub mod origin;
pub mod progress;
pub mod reorder;
pub mod rising;
pub mod watermark_exec;
