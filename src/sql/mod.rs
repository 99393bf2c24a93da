//! What Prefap adds to SQL: `ASOF` and `NEAREST` joins, general correlated subqueries, and two table functions for streams.
//!
//! SQL text or a logical plan goes in, and a logical plan of DataFusion's own node types comes out. As-of joins and
//! subqueries become ordinary joins, windows and aggregates, which give the same rows with or without the physical rule
//! in [`crate::optimizer`].
//!
//! | Stage | File | Job |
//! |---|---|---|
//! | parser | [`statement`] | Puts each of those joins in parentheses, where a planner can see it. |
//! | | [`asof_syntax`], [`foreign_expressions`] | Restate other engines' SQL, the first by editing its [`tokens`]. |
//! | SQL planner | [`asof`], [`nearest_join`] | Plan them as a join and a rank, which [`best_matches`] builds. |
//! | | [`table_call`] | Plans functions that take a table: [`count_window`] and [`watermark`]. |
//! | analyzer | [`subqueries`] | Decorrelates subqueries and `LATERAL` joins. |
//! | | [`eager_aggregation`] | Aggregates several joins to one table each on its own. |
//! | optimizer | [`row_filters`] | Pushes filters down through the plans of `asof` and `subqueries`. |
//!
//! [`logical_rules`] registers the last three. Start with [`best_matches`], which is a small case of what [`subqueries`] does.

pub mod asof;
pub mod asof_syntax;
pub mod best_matches;
pub mod count_window;
pub mod eager_aggregation;
pub mod foreign_expressions;
pub mod logical_rules;
pub mod nearest_join;
pub mod row_filters;
pub mod statement;
pub mod subqueries;
pub mod table_call;
pub mod tokens;
pub mod watermark;
