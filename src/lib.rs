//! Fast inequality joins for [Apache DataFusion](https://datafusion.apache.org), with
//! DataFusion's answers.
//!
//! DataFusion runs `r.a <= s.b`, bands, ranges and overlaps as a nested loop over all
//! pairs of rows. This crate's optimizer rule swaps in an operator whose time follows the
//! size of the inputs and the result. It is built on the Prefap algorithm: pre-filter both sides
//! by min and max, sort one into buckets, and compare each row of the other only with the buckets that can match it.
//!
//! # Getting started
//!
//! Depend on this crate, with `default-features = false` to leave out the command line,
//! and on `datafusion` 55 and `tokio`. The feature `parquet` lets joins read sorted files by row groups. Then turn it on with one call:
//!
//! ```
//! use datafusion::prelude::SessionContext;
//! use datafusion_prefap::PrefapSessionContextExt;
//!
//! #[tokio::main]
//! async fn main() -> datafusion::error::Result<()> {
//!     let ctx = SessionContext::new();
//!     ctx.enable_prefap();
//!
//!     let sql = "SELECT r.value, s.value AS near
//!                FROM range(1000) r JOIN range(1000) s ON s.value BETWEEN r.value + 1 AND r.value + 2";
//!     assert_eq!(ctx.sql(sql).await?.count().await?, 1997);
//!
//!     // The plan has a `PrefapJoinExec` where DataFusion has a `NestedLoopJoinExec`.
//!     ctx.sql(&format!("EXPLAIN {sql}")).await?.show().await
//! }
//! ```
//!
//! `SET prefap.enabled = false` gives DataFusion's own plan again. `SET prefap.sql_times = true` compares
//! times and intervals as PostgreSQL does, where DataFusion's answers differ.
//!
//! # Ways in
//!
//! | You have | Use |
//! |---|---|
//! | a `SessionContext` | [`enable_prefap`](PrefapSessionContextExt::enable_prefap) |
//! | a `SessionStateBuilder` | [`with_prefap`](PrefapSessionStateBuilderExt::with_prefap) |
//! | an engine with its own list of rules | [`PrefapRule`] and [`PrefapOptions`] |
//! | Arrow batches or streams, and no session | [`ArrowJoin`], or [`AsOfJoin`] and [`NearestJoin`] for the best matches of each row |
//! | SQL with an `ASOF` or `NEAREST` join | [`prefap_sql`](PrefapSessionContextExt::prefap_sql) |
//! | a `datafusion-distributed` cluster | `with_prefap_coordinator` and `with_prefap_worker`, with the `distributed` feature |
//!
//! # What it covers
//!
//! Any condition that min and max can prune: inequalities, `OR`, open ends, tolerances, distances,
//! row comparisons and string prefixes, with or without equalities, and in any join type. Sums, medians and most other
//! aggregates of each row's matches, also in a subquery, and as-of and top-k joins run without producing the pairs.
//! Inputs that do not fit the memory pool spill to disk, and endless streams are joined within a sliding
//! interval or window by window. The `docs` folder of the repository has the details.

#![warn(missing_docs)]
#![warn(clippy::undocumented_unsafe_blocks)]

// From a query to its rows:
//
// session, arrow_api, files    the ways in; `statement_planning` plans a SQL statement for them
// stores, secrets              object stores for `files` and for workers
// sql, times                   logical plans: ASOF JOIN, subqueries, table functions, `prefap.sql_times`
// functions                    the SQL functions that those put into plans
// optimizer                    the physical rule, which swaps in the operators
// condition, monotonicity      split a join's filter into keys that can be searched, and a residual
// distributed                  spreads the operators over a cluster
// operators                    the `ExecutionPlan`s; start at `operators::join`
// algorithm                    the sorting and searching kernels, on integer keys and without DataFusion
// output                       turns their matches into batches, or into the states of aggregate functions
//
// `advice` explains a slow join. `compat` works around DataFusion's faults, and `options` has the settings. The
// rest are small shared types.
mod advice;
mod algorithm;
mod arrow_api;
mod column_mapping;
mod compat;
mod condition;
#[cfg(feature = "distributed")]
mod distributed;
mod expressions;
mod fallibility;
#[cfg(feature = "files")]
mod files;
mod functions;
mod monotonicity;
mod operators;
mod optimizer;
mod options;
mod output;
mod plan;
mod projections;
#[cfg(feature = "files")]
mod secrets;
mod session;
mod side;
mod sql;
mod statement_planning;
#[cfg(feature = "cloud")]
mod stores;
#[cfg(any(feature = "cloud", feature = "distributed"))]
mod task_context;
mod time_units;
mod times;

pub use advice::slow_join_advice;
pub use arrow_api::arrow_join::ArrowJoin;
pub use arrow_api::asof_join::{AsOfJoin, Direction};
pub use arrow_api::distance::Tolerance;
pub use arrow_api::join_condition::{Comparison, JoinCondition};
pub use arrow_api::nearest_rows::{NearestJoin, haversine};
pub use arrow_api::ordered_stream::OrderedStream;
pub use arrow_api::results::{JoinBatches, JoinIndices, RowPairs};
pub use datafusion::common::JoinType;
#[cfg(feature = "files")]
pub use files::file_session::FileSession;
pub use operators::join::exec::PrefapJoinExec;
pub use optimizer::rule::PrefapRule;
pub use options::PrefapOptions;
pub use session::{PrefapSessionContextExt, PrefapSessionStateBuilderExt};
pub use sql::statement::parse_statement;

/// Runs the README's example as a test.
#[cfg(doctest)]
#[doc = include_str!("../README.md")]
struct Readme;
