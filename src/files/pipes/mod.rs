//! Unbounded CSV and JSON tables that emit their rows as they arrive.
//!
//! A batch holds whatever complete rows have come, without waiting to be full, and several scans can share one pipe.
//! Start with `pipe_table`.
//!
//! ```text
//! pipe ── reader thread ─┬─ queue ── RowDecoder ── batches of scan 1
//!                        └─ queue ── RowDecoder ── batches of scan 2
//!         feeds                      decode        pipe_table
//! ```

pub mod decode;
pub mod feeds;
pub mod pipe_table;
