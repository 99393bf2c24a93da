//! Aggregates the matches of each probe without listing them.
//!
//! An inequality join can have quadratically many matches, but an aggregate over them takes only O(n log n) time. A
//! value for each indexed row and a range for each probe go in, and a partial result for each probe comes out.
//! `output::aggregates` turns those into aggregate state. Start with [`segment_tree`], then read [`sweep`].
//!
//! | Question | File |
//! |---|---|
//! | an aggregate over consecutive indexed rows | [`segment_tree`] |
//! | an aggregate over the rows of a range that satisfy one more inequality | [`sweep`] |
//! | either, with a `<>` between the sides | [`not_equal`] |
//! | either, grouped by columns of the indexed side | [`group_by_ids`] |
//! | `count(DISTINCT x)` | [`distinct`] |
//! | the state of a variance | [`moments`] |

pub mod distinct;
pub mod group_by_ids;
pub mod moments;
pub mod not_equal;
pub mod segment_tree;
pub mod sweep;
