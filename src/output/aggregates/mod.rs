//! Turns matches into aggregate state.

pub mod attempt;
pub mod folds;
pub mod fused;
pub mod measure;
pub mod preaggregation;
pub mod totals;
pub mod values;
