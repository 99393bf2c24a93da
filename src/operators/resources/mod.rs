//! The memory, the disk and the threads that a node uses, and the metrics that show it.
//!
//! | File | Job |
//! |---|---|
//! | `memory.rs` | A memory reservation that is limited to a share of the pool. |
//! | `spill_files.rs` | Partitions rows into spill files, when a reservation is refused. |
//! | `external_sort.rs` | DataFusion's spilling sort, within a reservation. |
//! | `offload.rs` | Moves long computations from Tokio's threads to a rayon pool. |
//! | `metrics.rs` | The metrics of the joins. |

pub mod external_sort;
pub mod memory;
pub mod metrics;
pub mod offload;
pub mod spill_files;
