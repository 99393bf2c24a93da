//! Describes a join at planning time: what the optimizer has decided, and how the node shows itself to DataFusion.
//!
//! The optimizer builds a [`spec::JoinSpec`], and `PrefapJoinExec` holds it. Start there; the other files are its
//! parts, or read it.
//!
//! | Module | Job |
//! |---|---|
//! | [`stock`] | The DataFusion join that was replaced. It holds the inputs. |
//! | [`mode`] | What the join produces: pairs, existence, a fused aggregate ([`fusion`]) or a top-k ([`top_k`]). |
//! | [`group`], [`group_aggregates`] | The mode of a group join, and how it computes each aggregate. |
//! | [`merge_plan`] | How ordered inputs are merged, in place of being collected. |
//! | [`kept_order`] | The order that the output must have. |
//! | [`bounds`] | The dynamic filters that the join produces. |
//! | [`pushdown`] | Which filters from above may pass through it. |
//! | [`display`] | Its line in `EXPLAIN`. |

pub mod bounds;
pub mod display;
pub mod fusion;
pub mod group;
pub mod group_aggregates;
pub mod kept_order;
pub mod merge_plan;
pub mod mode;
pub mod pushdown;
pub mod spec;
pub mod stock;
pub mod top_k;
