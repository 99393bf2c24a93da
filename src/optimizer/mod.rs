//! The physical optimizer rule, which replaces DataFusion's inequality joins with Prefap's operators.
//!
//! A physical plan goes in, and an equivalent one comes out. Start with [`rule`], which hooks into DataFusion, and then
//! [`rewrite`], which walks the plan and tries each rewrite on each node.
//!
//! `PrefapRule::install` adds three rules to DataFusion's list. Most of the work is done before repartitions and sorts
//! are placed, so that DataFusion fits those to the new nodes:
//!
//! ```text
//! WithJoinOrder        orders inner joins so that each has a condition to search by
//! join_selection       picks the build side of each join
//! PrefapRule           replaces joins, and the aggregates and windows above them
//! EnsureRequirements   adds repartitions and sorts
//! …                    projection, limit and filter pushdown
//! FinishingRule        replaces the hash joins whose order matters, pushes dynamic filters down, unbuffers streams
//! SanityCheckPlan
//! ```
//!
//! | File | Job |
//! |---|---|
//! | [`join_order`] | The first rule. |
//! | [`rule`], [`place`] | The other two, and how far DataFusion's planning has come when one runs. |
//! | [`rewrite`] | The walk over the plan, and the replacement of one join. |
//! | [`eligibility`] | Which joins can be replaced, and their analysed condition. |
//! | [`row_order`] | Whether a replacement has to keep the output order of a hash join. |
//! | [`inputs`] | Swaps a join's sides, and spreads a small probe side over all partitions. |
//! | [`dynamic_filter_pushdown`] | Pushes dynamic filters from the build side's min and max down the probe side. |
//! | [`anti`] | Runs `LEFT JOIN … WHERE s.id IS NULL` as an anti join. |
//! | [`group_join`] | Computes the aggregates of each row's matches inside the join. |
//! | [`fuse`] | Computes other partial aggregates inside it. |
//! | [`measures`] | Translates DataFusion's aggregate functions for those two. |
//! | [`top_k_per_group`] | Recognizes windows and aggregates that keep only the first k rows of each group. |
//! | [`window_extremes`] | Recognizes the same in `QUALIFY t = max(t) OVER`. |
//! | [`top_k_join`] | Pushes that limit into the join below them, which makes it a group join. |
//! | [`outer_keys`] | What is known of a group join's keys. |
//! | [`merges`] | Makes a merge of a join whose inputs are in order along its band, or may be. |
//! | [`declared_orders`] | Finds those orders. |
//! | [`partitioning_use`] | Whether rows may change their partition. |
//! | [`self_joins`] | Makes both sides of a join share one scan. |
//! | [`unbounded`] | Plans a join of two unbounded inputs, as a window join or an interval join. |
//! | [`stream_intervals`] | Finds the inequalities that let an interval join drop old rows. |
//! | [`window_aggregate`] | Runs an aggregate over a window join one window at a time. |
//! | [`stream_latency`] | Removes the buffering that would delay results on unbounded inputs. |
//!
//! The plans in these files are shortened from `EXPLAIN`. They join tables `r(id, k, a)`, `s(id, k, b)` and `t(c)`, and
//! a bare table name stands for its scan. A join's first input is its build side, and the second its probe side.

pub mod anti;
pub mod declared_orders;
pub mod dynamic_filter_pushdown;
pub mod eligibility;
pub mod fuse;
pub mod group_join;
pub mod inputs;
pub mod join_order;
pub mod measures;
pub mod merges;
pub mod outer_keys;
pub mod partitioning_use;
pub mod place;
pub mod rewrite;
pub mod row_order;
pub mod rule;
pub mod self_joins;
pub mod stream_intervals;
pub mod stream_latency;
pub mod top_k_join;
pub mod top_k_per_group;
pub mod unbounded;
pub mod window_aggregate;
pub mod window_extremes;
