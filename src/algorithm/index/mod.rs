//! Step 4: min and max give buckets a verdict of none, some or all.

pub mod directory;
pub mod merge;
pub mod min_max_tree;
pub mod monotone;
pub mod probe_stats;
pub mod range_index;
