//! Aggregates the matches of each probe without listing them.
//!
//! An inequality join can have quadratically many matches, but an aggregate over them takes only O(n log n) time. A
//! value for each indexed row and a range for each probe go in, and a partial result for each probe comes out.
//! `output::aggregates` turns those into aggregate state. Start with [`segment_tree`], then read [`sweep`].
//!
//! | Question | File |
//! |---|---|
//! | an aggregate over consecutive indexed rows | [`segment_tree`], or [`prefix_sums`] if it can subtract |
//! | an aggregate over the rows of a range that satisfy one more inequality | [`sweep`] |
//! | the same for any number of inequalities | [`range_queries`] |
//! | any of those, with a `<>` between the sides | [`not_equal`] |
//! | a sweep, grouped by columns of the indexed side | [`group_by_ids`] |
//! | `count(DISTINCT x)` | [`distinct`] |
//! | a median or a quantile | [`wavelet`] for ranges, [`sweep_selection`] for a sweep |
//! | the state of a variance, or of a covariance | [`moments`], [`comoments`] |
//! | float sums that cancel | [`double_double`] |

pub mod comoments;
pub mod distinct;
pub mod double_double;
pub mod group_by_ids;
pub mod moments;
pub mod not_equal;
pub mod prefix_sums;
pub mod range_queries;
pub mod segment_tree;
pub mod sweep;
pub mod sweep_selection;
pub mod wavelet;
