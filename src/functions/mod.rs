//! The functions that Prefap puts into logical plans, and by whose types its rules recognize those plans later.
//!
//! All but [`require`] go by the names of built-in functions that give the same rows. A process
//! without Prefap can therefore decode and run a serialized plan that has them.

pub mod any_value;
pub mod require;
pub mod tagged_row_number;
