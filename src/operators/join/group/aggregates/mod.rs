//! The aggregate reducer of the group join: one row of results for each group of outer rows.
//!
//! The outer rows are taken a *block* at a time. A *pass* finds a block's matches in one index: that of one disjunct of
//! the condition, over the whole inner side or over one chunk of it. Each pass adds to the same accumulators.
//!
//! ```text
//! inner rows ──► index ──► sources, guards       once
//!                             │
//! block ──► pass ──┬─► tallies ──► shortcuts ──┬─► accumulators ──► results
//!                  └─► listed matches ─────────┘
//! ```
//!
//! Listing the matches is always right, and takes time for each. A shortcut takes logarithmic time for each outer row,
//! and leaves a row to the listing if it might not give DataFusion's result. `plan::group_aggregates` describes them.
//!
//! | Module | Job |
//! |---|---|
//! | [`arrangement`] | Reads the inputs, and decides which is held and which streamed. Start here. |
//! | [`held_inner`] | What happens when the inner side fits. |
//! | [`out_of_core`], [`two_phase`] | What happens when the inner side does not fit, or the keys repeat. |
//! | [`block`], [`inner_side`] | The two sides, ready to be joined. |
//! | [`block_results`] | Computes the results of a block in flat memory. |
//! | [`reduction`] | Adds passes to accumulators. |
//! | [`pass`] | Finds the matches, as range queries or one by one. |
//! | [`guards`], [`thresholds`], [`restriction`] | Narrow them to those that pass a `FILTER` or take a branch. |
//! | [`sources`] | Builds the structures over the indexed rows, and applies the shortcuts. |

pub mod arrangement;
pub mod block;
pub mod block_results;
pub mod guards;
pub mod held_inner;
pub mod inner_side;
pub mod out_of_core;
pub mod pass;
pub mod reduction;
pub mod restriction;
pub mod sources;
pub mod thresholds;
pub mod two_phase;
