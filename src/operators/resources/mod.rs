//! The memory, the disk and the threads that a node uses, and the metrics that show it.

pub mod external_sort;
pub mod memory;
pub mod metrics;
pub mod offload;
pub mod spill_files;
