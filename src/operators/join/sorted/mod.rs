//! Joins a build side that turns out to be in order, without one index over all its rows.
//!
//! Recorded data comes sorted by time, or nearly so, though its batches may arrive in any order. Nothing has to be
//! declared: a sample shows whether it is worth looking, and one pass over the keys settles it. Rows of the probe side
//! that do not suit these methods are left to the usual index, so only speed depends on the order.
//!
//! | Module | Job |
//! |---|---|
//! | [`zone_map`] | For a band or an overlap: joins each block of probes with just the build rows near it. |
//! | [`as_of_join`] | For the latest row before each probe: a merge. |

pub mod as_of_join;
pub mod zone_map;
