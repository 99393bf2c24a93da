//! Computes a fused aggregate over spilled inputs, in near-linear time however many pairs match.
//!
//! Joining every left file with every right file that can match it is quadratic where most can, as with `l.x < r.x`. So
//! the left keys of each inequality are split into ranges, which make a grid. For `l.x < r.x AND l.y < r.y`, these are
//! the left rows that match one right row `r`:
//!
//! ```text
//!   y ▲     │     │     │
//!     ├─────┼─────┼─────┤      1: in r's range of x. Both sides are partitioned by that range,
//!     │  2  │  2  │1 r  │         and each partition is joined in memory.
//!     ├─────┼─────┼─────┤      2: in a lower range of x and r's range of y. The same, partitioned by y.
//!     │  S  │  S  │1    │      S: in lower ranges of both, so whole cells match. Each cell is
//!     ├─────┼─────┼─────┤         pre-aggregated to a single row, and these few are joined
//!     │  S  │  S  │1    │         with all of the other side.
//!     └─────┴─────┴─────┴─► x
//! ```
//!
//! The parts are disjoint, and the final aggregate merges their states. So it takes one pass for each dimension (an
//! inequality, or a `<>` residual) and one for the cells. A partition that is still far larger than memory gets a grid
//! of its own. This is the divide and conquer of dominance counting, with many parts at each level.
//!
//! [`applicability`] decides whether a grid can run. Start at [`grid_join`], which runs the passes. It reads each side
//! as a [`grid_input`], places rows by [`ranges`], and pre-aggregates them in [`cells`].

pub mod applicability;
pub mod cells;
pub mod grid_input;
pub mod grid_join;
pub mod ranges;
