//! Finds each probe's latest row among batches that are in order already, without sorting or copying them.
//!
//! This is the as-of join of time-series databases, which is a merge. *Latest* means the row of the probe's equality
//! group with the greatest sort key that is at most the probe's upper bound.
//!
//! | Module | Job |
//! |---|---|
//! | [`runs`] | Orders the batches into *levels* of sorted runs, and sets late rows aside. |
//! | [`group_numbers`] | Numbers the equality groups. |
//! | [`as_of_index`] | Merges probes with each level. Start here. |

pub mod as_of_index;
pub mod group_numbers;
pub mod runs;
