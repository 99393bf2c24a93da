//! The range shuffle: both sides are cut on shared boundaries, and each task joins the rows between two of them.
//!
//! ```text
//! sampler ─► balance ─► routing
//!                          │
//! left ──► route ─► shuffle ─┐
//!                            ├─► join on the bucket ─► shuffle ─► settle
//! right ─► route ─► shuffle ─┘                         (only if copied rows may stand alone)
//! ```
//!
//! The sample decides only how even the tasks are. The answer is right under any routing, on any number of tasks.

pub mod balance;
pub mod enclosure;
pub mod route;
pub mod routing;
pub mod sampler;
pub mod settle;
pub mod shuffled_join;
pub mod step;
