//! Turns the matches that a search finds into record batches, or into aggregate state.
//!
//! A search reports positions, not values. A match is a *probe* (the row that was looked up) and an *indexed row* (one
//! of the sorted rows). Matches come as scattered pairs or as *runs*: one probe with consecutive indexed rows. An
//! inequality join can have far more matches than input rows, so this module copies or slices whole runs where
//! DataFusion's joins call `take` with an index for each output row.
//!
//! ```text
//! Matches ─┬─ Batcher, OrderedBatcher ── MatchBatch ── Assembler ── RecordBatch
//!          ├─ Rectangle ── Cycles ───────────────────────────────── RecordBatch
//!          └─ aggregates ────────────────────────────────────────── RecordBatch of partial state
//! ```
//!
//! The join's `MatchSink` drives all three paths. Start reading at [`batcher`], and then [`assemble`].
//!
//! | File | Job |
//! |---|---|
//! | [`batcher`], [`in_order`] | Divide matches into batches, in any order or in that of the probes. |
//! | [`assemble`] | Builds the columns for one batch of matches. |
//! | [`columns`], [`kernels`] | Hold the columns of one side, and move their values. |
//! | [`rectangles`], [`cycles`] | A faster path for many probes that match the same rows. |
//! | [`unpaired_rows`] | The rows that outer, semi, anti and mark joins emit without a partner. |
//! | [`aggregates`] | Aggregates the matches without producing the pairs. |

pub mod aggregates;
pub mod assemble;
pub mod batcher;
pub mod columns;
pub mod cycles;
pub mod in_order;
pub mod kernels;
pub mod rectangles;
pub mod unpaired_rows;
