//! Turns matches into output.

pub mod marks;
pub mod per_row;
pub mod residuals;
pub mod sink;
