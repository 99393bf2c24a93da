//! Turns matches into aggregate state.

pub mod fused;
pub mod measure;
pub mod values;
