//! Interval arithmetic, for comparisons whose operands mix the sides.

pub mod bisection;
pub mod exact;
pub mod formula;
pub mod inversion;
pub mod judge;
pub mod limited;
pub mod numbers;
pub mod solver;
pub mod span;
pub mod spans;
pub mod translation;
