//! Joins of two endless streams within a band that slides along with them.

pub mod clock;
pub mod held;
pub mod intake;
pub mod interval_join;
pub mod steps;
