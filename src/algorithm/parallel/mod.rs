//! Data parallelism for the kernels: vector instructions in [`simd`], and threads in [`threads`] and [`jobs`].

pub mod jobs;
pub mod simd;
pub mod threads;
