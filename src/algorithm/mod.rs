//! The join kernels: they take integer keys and return the positions of matching rows.
//!
//! Nothing here depends on DataFusion or is async. `operators::join` evaluates the expressions, calls these steps and
//! turns the positions into batches.
//!
//! The rows of one input, the *indexed rows*, are sorted and indexed. Each row of the other input is a *probe*, which
//! is looked up in that index. Either input of the join can be the indexed one. A *key* is a value encoded as a 64-bit
//! integer that sorts alike.
//!
//! | Step | Takes | Gives |
//! |---|---|---|
//! | [`encode`] | Arrow arrays | keys |
//! | [`prefilter`] | keys, and the other side's min and max | the rows that can match at all |
//! | [`sort`] | the indexed rows | their order by equality group and key |
//! | [`index`] | the sorted keys | a `RangeIndex` |
//! | [`probe`] | the index and the probes | matches, as pairs and as runs of consecutive rows |
//! | [`kd_tree`] | rows, probes and bounds on an expression | the matches that the bounds leave, or the best few |
//! | [`aggregate`] | the index and the probes | an aggregate for each probe, without listing its matches |
//!
//! For `l.a <= r.b`, with `l` indexed:
//!
//! ```text
//! keys        l.a = 7 2 9 4            r.b = 1 5 8
//! prefilter   l.a = 7 2   4            r.b =   5 8     9 is above every r.b, and 1 below every l.a
//! sort        l.a = 2 4 7
//! probe       5 matches positions 0..2, and 8 matches positions 0..3
//! ```
//!
//! Start with [`keys`], which has the types that all steps share, then read `index::range_index` and `probe::search`.
//! [`parallel`] has the SIMD and thread helpers. [`published`] stands apart: it has the algorithm exactly as in the
//! Prefap paper (Wu et al. 2022), and the paper's baselines. `docs/algorithm.md` says where the steps here depart from
//! it.

pub mod aggregate;
pub mod as_of;
pub mod encode;
pub mod index;
pub mod kd_tree;
pub mod keys;
pub mod parallel;
pub mod prefilter;
pub mod probe;
pub mod published;
pub mod sort;

/// A join key as an integer that sorts the way the original value does.
pub type Key = i64;

pub type Result<T> = std::result::Result<T, arrow::error::ArrowError>;
