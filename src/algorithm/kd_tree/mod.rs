//! A k-d tree, and a best-first search that finds each probe's matches in it, or only its best few.
//!
//! The search knows nothing about distances. It asks its caller for *bounds*: given the min and max of each column over
//! a node, the least and the greatest *score* that a probe can have with a row of that node, and whether the two can
//! match. It visits the nodes with the least bound first, and stops when that bound is no better than the k-th row that
//! it has found (Hjaltason and Samet, "Distance Browsing in Spatial Databases", 1999).
//!
//! ```text
//! score = abs(x - 12), k = 1
//!
//! node        [0, 5]    [9, 20]    [30, 41]
//! bound       7         0          18           visits [9, 20], finds x = 14 with score 2, and skips the others
//! ```
//!
//! Asking for bounds means interpreting an expression. To share that cost, sixteen neighbouring probes search together
//! as a *packet*, as rays do in a ray tracer. One question covers a *tile*: the eight children of a node, for all
//! probes of the packet.
//!
//! | File | Job |
//! |---|---|
//! | [`clustering`] | Orders rows so that neighbours are close. The probes are ordered in the same way. |
//! | [`nodes`] | The tree over the rows in that order. |
//! | [`tile`] | The question to the caller, its answer, and the pairs that come out. |
//! | [`best_first`] | The search. Start here. |
//! | [`best_rows`] | The best rows that each probe has found so far. |

pub mod best_first;
pub mod best_rows;
pub mod clustering;
pub mod nodes;
pub mod tile;
