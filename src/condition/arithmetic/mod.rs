//! Interval arithmetic, for comparisons whose operands mix the sides.

pub mod bisection;
pub mod constraint;
pub mod evaluator;
pub mod exact;
pub mod formula;
pub mod interval;
pub mod interval_array;
pub mod inversion;
pub mod numbers;
pub mod solver;
pub mod translation;
