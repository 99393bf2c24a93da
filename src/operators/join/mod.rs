//! The life of a join.
//!
//! ```text
//! plan ──► exec ──► start ──► read ──► method ──► build ──► probe ──► emit
//!                     ├─► shortlist   for best matches, drops left rows as they are read
//!                     ├─► spill       the same steps, on what is read back from disk
//!                     ├─► hand_over   reads on, for DataFusion's hash join
//!                     └─► strategies  a published algorithm runs instead
//! ```

pub mod budget;
pub mod build;
pub mod context;
pub mod cost_model;
pub mod definition;
pub mod emit;
pub mod exec;
pub mod hash_join_fallback;
pub mod plan;
pub mod probe;
pub mod read;
pub mod spill;
pub mod start;
pub mod strategies;
pub mod top_k_pruning;
