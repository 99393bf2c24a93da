//! The interval join: two unbounded inputs, joined within a band of event time that slides along with them.
//!
//! It is a symmetric join. Each side keeps its recent rows as state, new rows are joined with the other side's state,
//! and a row is evicted once the other side's watermark rules out any further match. Unlike DataFusion's
//! `SymmetricHashJoinExec`, it needs no equality. `streams/` explains event time and watermarks.
//!
//! ```text
//! left  ──► StreamReader ──► new rows ──► join with the right state ──► add to the left state
//!                        └─► watermark ─► evict from the right state ─► unmatched right rows
//! (and the same with left and right exchanged)
//! ```
//!
//! | File | Job |
//! |---|---|
//! | `symmetric_join.rs` | The main loop, with a worked example. Start here. |
//! | `interval_join.rs` | The plan node, which `optimizer/stream_intervals.rs` creates. |
//! | `stream_reader.rs` | Reads one input and tracks its watermark. |
//! | `event_time.rs` | Decides from a watermark which rows have expired. |
//! | `join_state.rs` | The buffered rows of one side. |

pub mod event_time;
pub mod interval_join;
pub mod join_state;
pub mod stream_reader;
pub mod symmetric_join;
