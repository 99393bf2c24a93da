//! Decorrelates subqueries and `LATERAL` joins into ordinary joins, aggregates and windows.
//!
//! A correlated subquery is a *dependent join*: its right side runs once for each *outer row*. Following Neumann and
//! Kemper, "Unnesting Arbitrary Queries" (2015), the dependent join is pushed down through the subquery, with one rule
//! for each operator, until it meets a table and is a plain join. An operator that it passes must keep the outer rows
//! apart, so those get a row id to group and partition by:
//!
//! ```text
//! SELECT k, (SELECT sum(w) FROM s WHERE s.k < r.k) FROM r
//!
//! Projection: k, (<subquery>)               Projection: k, sum
//!   Subquery:                                 Aggregate: groupBy=[id], aggr=[first_value(k), sum(w)]
//!     Aggregate: aggr=[sum(w)]        ──►       Left Join: s.k < r.k
//!       Filter: s.k < outer_ref(r.k)              Window: row_number() AS id
//!         TableScan: s                              TableScan: r
//!   TableScan: r                                  TableScan: s
//! ```
//!
//! The paper joins the subquery to the distinct outer values, and the result back to the outer rows. That reads the
//! outer query twice, which a tree of DataFusion nodes can only do by running it twice. Here the outer rows flow
//! through the subquery once, as in Galindo-Legaria and Joshi, "Orthogonal Optimization of Subqueries and Aggregation"
//! (2001). Where only equalities correlate an operator's input, it needs no outer rows: it groups by the inner side of
//! each equality, and is joined afterwards ([`equalities`]).
//!
//! # The files
//!
//! Start at [`decorrelation`], which finds the nodes to rewrite. It skips what [`left_to_datafusion`] recognizes, and
//! takes the rest through two steps:
//!
//! 1. [`translation_rules`] restates a plan as a [`query::Query`], in which each column has a unique name, so that an
//!    outer reference is just another column. [`scopes`] resolves the references, and [`subquery_expressions`] makes
//!    joins of scalar subqueries, `EXISTS`, `IN`, `ANY` and `ALL`.
//! 2. [`dependent_join`] joins a `Query` to the outer rows, which gives a logical plan again.
//!
//! Each operator has a file with its part of both steps: [`aggregate_rule`], [`join_rule`], [`limit_rule`],
//! [`union_rule`], [`unnest_rule`] and [`window_rule`]. A method `translate_*` belongs to step 1. A method `*_each`
//! belongs to step 2, and plans the operator so that it runs separately for each outer row. All are methods of the one
//! [`decorrelator::Decorrelator`].
//!
//! [`outer_aggregates`] runs before both steps, and [`failures`] tells which expressions need a guard. Earlier still,
//! [`join_conditions`] moves subqueries below the joins that can search by their results, with the help of
//! [`derived_joins`], [`join_input`] and [`rivals`].

pub mod aggregate_rule;
pub mod decorrelation;
pub mod decorrelator;
pub mod dependent_join;
pub mod derived_joins;
pub mod equalities;
pub mod failures;
pub mod join_conditions;
pub mod join_input;
pub mod join_rule;
pub mod left_to_datafusion;
pub mod limit_rule;
pub mod outer_aggregates;
pub mod query;
pub mod rivals;
pub mod scopes;
pub mod subquery_expressions;
pub mod translation_rules;
pub mod union_rule;
pub mod unnest_rule;
pub mod window_rule;
