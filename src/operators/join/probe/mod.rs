//! Finds the matches between the build side and each chunk of the probe side.
//!
//! In go a `BuildSide` and a stream of right batches; out go matches, to a `MatchSink` of [`super::emit`]. Each level
//! below calls the next. Start at [`driver`].
//!
//! | Module | Scope | Job |
//! |---|---|---|
//! | [`in_memory`] | an output partition | Runs the driver, and then emits the unpaired build rows. |
//! | [`driver`] | a stream | Loops over chunks. Spilled joins and stream joins enter here. |
//! | [`chunk_joiner`] | a chunk | For each disjunct, picks the method and gets the index. |
//! | [`prober`] | a disjunct | Runs the scan or the search that the join's mode needs. |
//! | [`sweeping`] | in place of a search | Computes a fused aggregate without visiting each match. |

pub mod chunk_joiner;
pub mod driver;
pub mod in_memory;
pub mod prober;
pub mod sweeping;
