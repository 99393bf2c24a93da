//! Merges inputs that are in order along a band, and holds only the rows within it.
//!
//! One task cuts the inputs into *morsels*: a block of outer rows, and the inner rows that those may match. Each output
//! partition takes the next morsel, and runs the whole join on just those rows. So every kind of join can be a merge,
//! and each partition has its outer rows in their order.
//!
//! ```text
//! outer rows ──┐                        ┌──► partition 0: join(morsel 1), join(morsel 4), …
//!              ├──► cutter ──► morsels ─┤
//! inner rows ──┘                        └──► partition 1: join(morsel 2), join(morsel 3), …
//! ```
//!
//! There are two cutters. If the band turns out too wide for memory, either hands the *rest* of the inputs to the usual
//! join, which can spill.
//!
//! | Module | Job |
//! |---|---|
//! | [`morsels`] | Picks a cutter, and makes a join of each morsel. Start here. |
//! | [`sliding`] | The cutter for declared orders, of tables or of streams. It slides a window along the inner side. |
//! | [`band`] | How far each side of that has advanced. |
//! | [`row_group_cutter`] | The cutter for a Parquet scan. It reads the row groups whose min and max may match. |
//! | [`outer_blocks`] | Brings the outer rows into an order for that. |
//! | [`ordered_input`] | Reads the partitions of an input as one sorted stream, and checks its order. |
//! | [`latest_rows`] | Reduces the rows behind an as-of join's block to those that it still needs. |
//! | [`cut`] | What a cutter hands over. |

pub mod band;
pub mod cut;
pub mod latest_rows;
pub mod morsels;
pub mod ordered_input;
pub mod outer_blocks;
pub mod row_group_cutter;
pub mod sliding;
