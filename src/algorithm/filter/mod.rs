//! Step 4: min and max give buckets a verdict of none, some or all.

pub mod directory;
pub mod effort;
pub mod index;
pub mod merge;
pub mod ramp;
pub mod tree;
