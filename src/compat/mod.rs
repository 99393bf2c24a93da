//! Workarounds for DataFusion's faults, and the code that depends on its version.
//!
//! Each file in the table describes one fault and its workaround, and can go once DataFusion has a fix. On an upgrade,
//! start with [`version`], which wraps the parts of the API that the next release changes, and then go down this table.
//! A number is an issue or a pull request of `apache/datafusion`.
//!
//! | Fault in DataFusion 55 | File | Upstream |
//! |---|---|---|
//! | **SQL planner** | | |
//! | An ambiguous name in a subquery is resolved in the outer query | [`bare_names`] | none found |
//! | A correlated CTE binds to an inner table that shadows its outer one | [`cte_scopes`] | none found |
//! | A `LATERAL` item is not marked if only its subqueries are correlated | [`lateral_planner`] | none found |
//! | A subquery in `ORDER BY` cannot read an unselected column | [`sort_columns`] | none found |
//! | A subquery in `ORDER BY` is replaced by a selected column of its name | [`sort_key_names`] | none found |
//! | Different subqueries get the same name | [`subquery_names`] | none found |
//! | **Logical plans** | | |
//! | A window cannot be ordered by a duration | [`duration_frames`] | none found |
//! | `UPDATE` and `DELETE` ignore a condition that has a subquery | `modifications` | [24654] |
//! | A NULL partition key is written as another value | `null_partitions` | none found |
//! | `outer_ref_columns` misses the references of nested subqueries | [`outer_references`] | none found |
//! | A scalar subquery that may have no row is not nullable | [`scalar_nullability`] | [24513] |
//! | Scans of different tables compare equal | [`scan_equality`] | none found |
//! | `recompute_schema` leaves a union's schema stale | [`union_schema`] | [22447] |
//! | A unique key stays unique above `Unnest` | [`unnest_keys`] | [24787] |
//! | **Physical plans** | | |
//! | A sort by `sqrt(x)` and the like cannot be planned | [`computed_sort_keys`] | none found |
//! | Projection pushdown loses an ordering that the plan requires | [`lost_orders`] | none found |
//! | Sort pushdown changes which rows an `OFFSET` skips | [`offset_barrier`] | [24958], [25408] |
//! | A constant stays constant after an outer join pads it | [`padded_constants`], [`opaque_zero`] | none found |
//! | Filter pushdown confuses columns of the same name | [`repeated_names`] | [25244], [25259] |
//! | Displaying the lowest `Date64` panics | [`scalar_display`] | [24892] |
//! | Limit pushdown lets ordered partitions steal each other's files | [`stolen_files`] | none found |
//! | An order is reported through a cast to a time of day, and across files with NULLs | [`false_orders`] | none found |
//! | The schema of a padded Arrow file is not found in a remote store | `arrow_footer` | none found |
//! | A file scan cannot be widened | [`file_sources`] | none found |
//! | `datafusion-proto` drops options of file scans | `scan_options` | [24180] |
//!
//! [`identity_casts`] is a helper of `scalar_nullability` and `unnest_keys`.
//!
//! # Workarounds elsewhere
//!
//! These are a line or two inside other logic, with a comment in place. Paths are under `src/`, and a bare file name is
//! in `sql/subqueries/`.
//!
//! - The piecewise merge join loses unmatched rows with a NULL key ([24335]): `sql/asof.rs`, `decorrelator.rs`.
//! - `INTERSECT ALL` and `EXCEPT ALL` ignore how often a row occurs ([12955], [12956]): `join_rule.rs`.
//! - `NOT IN` handles NULLs only in a hash join on one key: `left_to_datafusion.rs`.
//! - `PARTITION BY` tells -0.0 from 0.0, unlike `=` and `GROUP BY`: `equalities.rs`, `window_rule.rs`,
//!   `operators/join/group/first_rows.rs`. So do some distinct counts: `operators/join/group/aggregates/sources.rs`.
//! - A grouped `min` or `max` replaces a NaN with the next value: `output/aggregates/group_states.rs`.
//! - A `CASE` of booleans becomes `AND` and `OR`, and stops guarding its branches: `dependent_join.rs`,
//!   `subquery_expressions.rs`.
//! - Logical and physical plans disagree on whether `IS TRUE` is nullable: `subquery_expressions.rs`.
//! - A key that is unique in its table is taken to determine all other group keys: `aggregate_rule.rs`.
//! - A repeated operand is moved below the window whose result it reads: `decorrelator.rs`.
//! - `LogicalPlan::max_rows` is 0 for a `SELECT` without `FROM`, and can overflow: `decorrelator.rs`.
//! - Two equal windows in a row cannot be planned: `functions/tagged_row_number.rs`.
//! - `PREPARE` optimizes without running the analyzer: `statement_planning.rs`, `sql/logical_rules.rs`.
//! - Dynamic filters are pushed past limits and computed columns: `optimizer/dynamic_filter_pushdown.rs`.
//! - A dynamic filter is remapped wrongly if one operand contains another: `operators/join/plan/bounds.rs`.
//! - The seconds of a duration lose their fraction: `times/comparisons.rs`, and `bisection.rs` and `translation.rs` in
//!   `condition/arithmetic/`.
//! - A shuffle forgets the constants and equalities that a window's order relies on: `distributed/round_trip.rs`.
//! - The cached listing of a folder goes stale: `files/file_session.rs`.
//! - `ListingTable` silently leaves out files: `files/stock_scan.rs`.
//! - A cached Parquet footer outlives its file: `stores/checked_store.rs`.
//! - A failed write completes its files, or drops its cause: `stores/uploads.rs`.
//! - Arrow misreads some surrogate pairs in JSON: `files/formats/json_decoding.rs`.
//!
//! Two larger differences have modules of their own: [`crate::times`] for times and intervals, and
//! [`crate::sql::subqueries`] for the subqueries that DataFusion refuses or gets wrong.
//!
//! [12955]: <https://github.com/apache/datafusion/issues/12955>
//! [12956]: <https://github.com/apache/datafusion/issues/12956>
//! [22447]: <https://github.com/apache/datafusion/issues/22447>
//! [24180]: <https://github.com/apache/datafusion/issues/24180>
//! [24335]: <https://github.com/apache/datafusion/issues/24335>
//! [24513]: <https://github.com/apache/datafusion/issues/24513>
//! [24654]: <https://github.com/apache/datafusion/issues/24654>
//! [24787]: <https://github.com/apache/datafusion/pull/24787>
//! [24892]: <https://github.com/apache/datafusion/issues/24892>
//! [24958]: <https://github.com/apache/datafusion/pull/24958>
//! [25244]: <https://github.com/apache/datafusion/issues/25244>
//! [25259]: <https://github.com/apache/datafusion/pull/25259>
//! [25408]: <https://github.com/apache/datafusion/pull/25408>

#[cfg(feature = "files")]
pub mod arrow_footer;
pub mod bare_names;
pub mod computed_sort_keys;
pub mod cte_scopes;
pub mod duration_frames;
pub mod false_orders;
pub mod file_sources;
pub mod identity_casts;
pub mod lateral_planner;
pub mod lost_orders;
#[cfg(feature = "files")]
pub mod modifications;
#[cfg(feature = "files")]
pub mod null_partitions;
pub mod offset_barrier;
pub mod opaque_zero;
pub mod outer_references;
pub mod padded_constants;
pub mod repeated_names;
pub mod scalar_display;
pub mod scalar_nullability;
pub mod scan_equality;
#[cfg(feature = "distributed")]
pub mod scan_options;
pub mod sort_columns;
pub mod sort_key_names;
pub mod stolen_files;
pub mod subquery_names;
pub mod union_schema;
pub mod unnest_keys;
pub mod version;
