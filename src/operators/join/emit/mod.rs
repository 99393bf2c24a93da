//! Turns matches into output.

pub mod marks;
pub mod residuals;
pub mod sink;
