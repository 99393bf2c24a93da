//! Keys, their ranges, and the inequalities between them.

pub mod batch;
pub mod inequality;
pub mod range;
