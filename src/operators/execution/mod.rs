//! What a partition of a join does.
//!
//! ```text
//! left  ──► collect ──► build ──┐
//!                               ├──► joiner ──► pairing ──► outlet
//! right ──► window by window ───┘
//! ```

pub mod build;
pub mod chunk;
pub mod collect;
pub mod footprint;
pub mod hand_over;
pub mod indexed;
pub mod joiner;
pub mod marks;
pub mod pairing;
pub mod partition;
pub mod published;
pub mod step;
pub mod task;
pub mod window;
