//! Event time and watermarks: what a join of two unbounded inputs knows about the rows that are still to come.
//!
//! A stream's *event time* is the column along which it advances, a timestamp or a number. Its *watermark* is a value
//! of that column that no future row lies before. The joins in `intervals/` and `windows/` use watermarks to emit final
//! results and to drop state.
//!
//! If a stream is in order, the watermark is simply its last value, which `order_check.rs` tracks. A stream that is out
//! of order, or whose rows a filter drops, needs more. A DataFusion stream carries nothing but batches, so the
//! watermark travels beside it, in a shared cell that the join finds when it starts:
//!
//! ```text
//! PrefapIntervalJoinExec  ◄────┐
//!   FilterExec                 │  Progress: the watermark of ts
//!     WatermarkExec  ──────────┘
//! ```
//!
//! | File | Job |
//! |---|---|
//! | `progress.rs` | The shared cell, and what a node reports through it. Start here. |
//! | `origin.rs` | Finds the node that reports, below projections and filters. |
//! | `monotone_column.rs` | Tells whether a column's watermark carries over to an expression. |
//! | `order_check.rs` | Checks the declared order of a stream. |
//! | `watermark_exec.rs`, `late_rows.rs` | The table function `watermark`: a bounded delay, late rows, and sorting. |
//! | `watermark_report_exec.rs` | Reports the watermark of an ordered stream from below a filter. |
//! | `arrival_order.rs` | Hides an input from the optimizer, so that its rows keep their arrival order. |

pub mod arrival_order;
pub mod late_rows;
pub mod monotone_column;
pub mod order_check;
pub mod origin;
pub mod progress;
pub mod watermark_exec;
pub mod watermark_report_exec;
