//! The physical plan nodes, and what they need to run.
//!
//! `optimizer/` and `sql/` put these nodes into a plan. Start with `join/`, on which the other joins build.
//!
//! | Path | Name in `EXPLAIN` | Job |
//! |---|---|---|
//! | `join/` | `PrefapJoinExec`, `PrefapAggregateExec` | The inequality join, alone or fused with a partial aggregate. |
//! | `join/group/` | `PrefapGroupJoinExec` | The aggregates or the top k of each row's matches. |
//! | `intervals/` | `PrefapIntervalJoinExec` | Two streams, joined within a band of event time. |
//! | `windows/` | `PrefapWindowJoinExec`, `CountWindowExec` | Two streams, joined in tumbling windows. |
//! | `streams/` | `WatermarkExec`, `PrefapFloorExec` | Watermarks and late rows. |
//! | `spread.rs` | `PrefapSpreadExec` | Spreads a small input over all partitions. |
//! | `shared_scan.rs` | `PrefapSharedScanExec` | One scan for both sides of a self-join. |
//! | `quadratic.rs` | `NestedLoopJoinExec` | Says why a nested-loop join was not replaced. |
//!
//! The rest is shared: `batches/` for input and output, `partitions/` for coordination between partitions, `resources/`
//! for memory, disk, threads and metrics, `zones/` for the min and max of batches and row groups,
//! `details.rs` for `EXPLAIN`, and `progress_reporters.rs` for the list of nodes
//! that report a stream's progress.

pub mod batches;
pub mod details;
pub mod intervals;
pub mod join;
pub mod partitions;
pub mod progress_reporters;
pub mod quadratic;
pub mod resources;
pub mod shared_scan;
pub mod spread;
pub mod streams;
pub mod windows;
pub mod zones;
