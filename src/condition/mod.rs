//! Analyzes a join filter: which parts can be searched by sorted keys, and which are left to check on pairs.
//!
//! In goes DataFusion's `JoinFilter`. Out comes a [`Condition`](decomposed::Condition), which the optimizer stores in
//! the plan and the join operators run. With `r` as the left input and `s` as the right one:
//!
//! ```text
//! r.t >= s.lo AND (s.hi IS NULL OR r.t < s.hi) AND r.x > 0 AND r.id <> s.id
//!
//! inequalities   r.t >= s.lo                  searched by keys
//!                r.t < s.hi OR s.hi IS NULL   searched by keys; a NULL `hi` gets a key above all values
//! filters        r.x > 0                      evaluated on the rows of r, before the search
//! residuals      r.id <> s.id                 evaluated on the pairs that the search finds
//! ```
//!
//! A *key* is a value encoded as a 64-bit integer that sorts alike. A *term* is a largest subexpression that reads one
//! side only. A *flag* is a boolean term, such as `s.hi IS NULL`.
//!
//! Start reading at [`analysis::analyze`]. The files, in the order in which a filter goes through them:
//!
//! | File | Job |
//! |---|---|
//! | [`analysis`] | Runs the steps below, and decides whether the result is worth using. |
//! | [`scope`] | Tells which side an expression reads. |
//! | [`logic`] | Brings `AND`, `OR` and `NOT` into disjunctive normal form. |
//! | [`equivalents`] | Expands `IN`, `CASE`, `greatest` and `least` into `AND` and `OR` for it. |
//! | [`bit_masks`] | Makes a range of `ip & mask = base` for it. |
//! | [`offsets`] | Tells it which bands cannot overlap. |
//! | [`atoms`], [`prefix`] | Derive clauses from one comparison, `starts_with` or `LIKE`. |
//! | [`like`] | Serves the patterns that are more than a prefix. |
//! | [`arithmetic`] | Handles operands that read both sides, such as `abs(r.k - s.k)`. |
//! | [`clause`] | The intermediate form: atoms and their clauses. |
//! | [`decomposed`], [`disjunct`] | The result: a condition, and each of its disjuncts. |
//! | [`key_expr`] | The operands of the inequalities, and their evaluation on a batch. |
//! | [`infallible`] | Tells which expressions may run on any row without an error. |

pub mod analysis;
pub mod arithmetic;
pub mod atoms;
pub mod bit_masks;
pub mod clause;
pub mod decomposed;
pub mod disjunct;
pub mod equivalents;
pub mod infallible;
pub mod key_expr;
pub mod like;
pub mod logic;
pub mod offsets;
pub mod prefix;
pub mod scope;
