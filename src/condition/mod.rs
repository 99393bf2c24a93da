//! The analysis of a join condition: what becomes a key, and what remains.

pub mod analysis;
pub mod arithmetic;
pub mod atoms;
pub mod clause;
pub mod decomposed;
pub mod disjunct;
pub mod equivalents;
pub mod infallible;
pub mod key_expr;
pub mod logic;
pub mod prefix;
pub mod scope;
