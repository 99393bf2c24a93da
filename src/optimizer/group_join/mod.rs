//! Turns an aggregate over a join into a group join, if it groups by one side only.
//!
//! Both phases of the aggregate become part of the join, and so do the row ids of a decorrelated subquery. For
//! `SELECT r.id, median(b), sum((b - a) * b) FROM r LEFT JOIN s ON a <= b GROUP BY r.id`:
//!
//! ```text
//! AggregateExec: mode=FinalPartitioned, gby=[id]
//!   RepartitionExec: Hash([id])
//!     AggregateExec: mode=Partial, gby=[id], aggr=[median(b), sum((b - a) * b)]
//!       NestedLoopJoinExec: join_type=Left, filter=a <= b
//!         r
//!         s
//!                     │
//!                     ▼
//! PrefapGroupJoinExec: on=[a <= b], of_each=[id], aggr=[median(b) by wavelet_matrix, sum((b - a) * b) by polynomial]
//!   r
//!   s
//! ```
//!
//! A group join for the top k is made by [`super::top_k_join`]. Start at [`aggregate_rewrite`].
//!
//! | File | Job |
//! |---|---|
//! | [`shapes`] | Recognizes the nodes that can be replaced. |
//! | [`aggregate_rewrite`] | Chooses the outer side, and builds the node. |
//! | [`ways`] | Chooses how each aggregate is computed. |
//! | [`branches`] | Splits an argument at each `CASE`, `least`, `greatest` or `abs` that reads both sides. |
//! | [`polynomials`] | Translates the arithmetic that remains. |
//! | [`monotone_arguments`] | Recognizes what only rises or only falls with one inner term. |

pub mod aggregate_rewrite;
pub mod branches;
pub mod monotone_arguments;
pub mod polynomials;
pub mod shapes;
pub mod ways;
