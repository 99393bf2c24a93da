//! Joins inputs that do not fit in memory.

pub mod numbering;
pub mod router;
pub mod spilled;
pub mod store;
