//! The analysis of a join condition: what becomes a key, and what remains.

pub mod alternative;
pub mod analysis;
pub mod arithmetic;
pub mod atoms;
pub mod clause;
pub mod equivalents;
pub mod harmless;
pub mod key_expr;
pub mod logic;
pub mod parts;
pub mod prefix;
pub mod scope;
