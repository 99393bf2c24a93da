//! Computes an aggregate over a join from its matches, without producing the pairs.
//!
//! In go the matches of a batch of probes. Out comes one row of partial aggregate state for each probe that has a
//! match, as in the first phase of a two-phase aggregation. Every supported function is a monoid, so a run of
//! consecutive indexed rows is reduced by one range query on a segment tree, whatever its length.
//!
//! ```text
//! once for each index        indexed rows ── IndexedMeasures           a segment tree for each measure
//! for each batch of probes   matches ─────── Totals ── ProbeResults    a result for each probe and measure
//!                            ProbeResults ── FusedAggregate ── RecordBatch of partial state
//! ```
//!
//! Start reading at [`fused`], which has an example.
//!
//! | File | Job |
//! |---|---|
//! | [`fused`] | Describes the aggregate, and builds its output batches. |
//! | [`measure`] | One value of aggregate state, such as a count or a sum. |
//! | [`totals`] | Accumulates all measures for a batch of probes. |
//! | [`values`], [`monoids`] | Accumulate one measure: the type-erased interface, and the monoid of each function. |
//! | [`deferred_errors`] | Holds back an argument's error until the failing row has a match. |
//! | [`preaggregation`] | Shrinks one side before the join, by eager aggregation. |
//!
//! The group join finishes each outer row's aggregates itself, and has more ways to get at them:
//!
//! | File | Job |
//! |---|---|
//! | [`group_states`] | Runs any function's own accumulators, on pairs or on a [`contribution`] from a shortcut. |
//! | [`polynomial`], [`extreme`] | Shortcuts for arguments that read both sides. |
//! | [`quantile`] | The shortcut for medians and quantiles. |
//! | [`covariance`] | The formulas of covariances and regressions. |

pub mod contribution;
pub mod covariance;
pub mod deferred_errors;
pub mod extreme;
pub mod fused;
pub mod group_states;
pub mod measure;
pub mod monoids;
pub mod polynomial;
pub mod preaggregation;
pub mod quantile;
pub mod totals;
pub mod values;
