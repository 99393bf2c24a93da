//! Vector instructions and threads.

pub mod jobs;
pub mod simd;
pub mod threads;
