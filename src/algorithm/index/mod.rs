//! The index over the sorted rows, which finds the rows that can match a probe without comparing them all.
//!
//! This stands for step 4 of the Prefap paper, which drops pairs of buckets by their min and max. Every inequality has
//! the form `sort_key <= upper_bound`, where the indexed row has the sort key and the probe has the bound. Start with
//! [`range_index`], which sorts the rows and assigns each inequality to one of three structures:
//!
//! | Inequality | Structure | Gives a probe |
//! |---|---|---|
//! | the *primary* one, which the rows are sorted by | [`directory`] | a range of rows |
//! | one whose keys only rise or only fall in that order | [`monotone`] | a narrower range |
//! | any other | [`min_max_tree`] | the matches within the range |
//!
//! [`merge`] is a shortcut for the first two when the probes are sorted too, and [`probe_stats`] counts the work. The
//! searches themselves are in `algorithm::probe`. For a `LIKE` with wildcards, a [`trie`] gives the ranges.

pub mod directory;
pub mod merge;
pub mod min_max_tree;
pub mod monotone;
pub mod probe_stats;
pub mod range_index;
pub mod trie;
