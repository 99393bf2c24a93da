//! Reorders inner joins so that each has a condition to search by, and moves filters down to where they can serve.
//!
//! DataFusion joins tables in the order written, except that it puts equalities first. A third table can then turn a
//! band into a cross product. For `r, s, t WHERE b BETWEEN a AND a + c`, where `t` has one row:
//!
//! ```text
//! NestedLoopJoinExec: filter=b <= a + c          NestedLoopJoinExec: filter=b >= a AND b <= a + c
//!   NestedLoopJoinExec: filter=b >= a              CrossJoinExec
//!     r                                     ──►      t
//!     s                                              r
//!   t                                              s
//! ```
//!
//! The rule runs as the first step of `join_selection`, and makes only DataFusion's own nodes. It leaves a plan alone unless an
//! inequality connects two of its tables. Start at [`reordering`].
//!
//! | File | Job |
//! |---|---|
//! | [`reordering`] | The rule: finds each tree of inner joins, and replaces it if that pays. |
//! | [`query_graph`] | Flattens such a tree into relations and predicates. |
//! | [`cardinality`] | Estimates the size of a join from the form of its predicates. |
//! | [`enumeration`] | Chooses the order, and the place of each semi and anti join. |
//! | [`join_builder`] | Builds the plan for that order. |

pub mod cardinality;
pub mod enumeration;
pub mod join_builder;
pub mod query_graph;
pub mod reordering;
