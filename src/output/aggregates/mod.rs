//! Turns matches into aggregate state.

pub mod attempt;
pub mod fused;
pub mod measure;
pub mod monoids;
pub mod preaggregation;
pub mod totals;
pub mod values;
