//! Prefap's own functions, which its rules recognize by their Rust types.
//!
//! Users call [`haversine`] and the functions of other engines: [`time_macros`], which are [`macros`] and use
//! [`bucket_start`] and [`period_ends`], and
//! [`arg_extreme`], [`count_if`] and [`interval_product`]. [`registration`] adds them to a session.
//!
//! The others serve [`crate::sql`], which plans as-of joins and correlated subqueries as
//! ordinary joins, windows and aggregates. They carry what it knows about such a plan to [`crate::optimizer`], without
//! a custom logical node.
//!
//! | File | Name in `EXPLAIN` | Job |
//! |---|---|---|
//! | [`tagged_row_number`] | `row_number` | Row ids and ranks, tagged with their purpose. Start here. |
//! | [`any_value`] | `first_value` | Takes a column through an aggregate without grouping by it. |
//! | [`require`] | `prefap_require` | A run-time check, such as that a scalar subquery has at most one row. |
//!
//! The first two go by the names of built-in functions that give the same rows. A process without Prefap can therefore
//! decode and run a serialized plan that has them.

pub mod any_value;
pub mod arg_extreme;
pub mod bucket_start;
pub mod count_if;
pub mod haversine;
pub mod interval_product;
pub mod macros;
pub mod period_ends;
pub mod registration;
pub mod require;
pub mod tagged_row_number;
pub mod time_macros;
