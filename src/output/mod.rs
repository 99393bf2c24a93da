//! Turns matches into record batches.

pub mod aggregates;
pub mod assemble;
pub mod batcher;
pub mod columns;
pub mod cycles;
pub mod in_order;
pub mod kernels;
pub mod rectangles;
pub mod unpaired_rows;
