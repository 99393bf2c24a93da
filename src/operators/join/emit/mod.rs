//! Turns matches into output.

pub mod marks;
pub mod sink;
