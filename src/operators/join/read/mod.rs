//! Reads the inputs into chunks, and computes the keys of their rows.
//!
//! A *chunk* is the batches of one input that are in memory together. A *key* is an operand of the condition, encoded
//! as a 64-bit integer that sorts as the value does. Start at [`build_chunk`] and [`probe_reader`].
//!
//! ```text
//! left stream ──► Chunk ──► BuildChunk
//!                               │ its encoders, and the box that matching keys lie in
//!                               ▼
//! right stream ───────────► ProbeReader ──► ProbeChunk, ProbeChunk, …
//! ```
//!
//! | Module | Job |
//! |---|---|
//! | [`chunk`], [`memory_estimate`] | Collect batches for as long as there is memory to index them. |
//! | [`encoders`], [`keyed_batch`] | Evaluate and encode the keys of a batch. |
//! | [`ahead`], [`probe_coalescer`] | Optional stages before the `ProbeReader`, shared by all partitions. |
//! | [`group_sizes`], [`terms`] | Samples for the cost model. |

pub mod ahead;
pub mod build_chunk;
pub mod chunk;
pub mod encoders;
pub mod group_sizes;
pub mod keyed_batch;
pub mod memory_estimate;
pub mod probe_coalescer;
pub mod probe_reader;
pub mod terms;
