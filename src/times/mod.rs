//! `prefap.sql_times`: compares times and intervals as SQL does, where DataFusion does not.
//!
//! DataFusion compares intervals field by field, so that 100 hours are less than 1 day
//! (<https://github.com/apache/datafusion/issues/8468> discusses how to compare them). And it compares times of
//! different units after a cast to the finer one, which may overflow. An analyzer rule has both compared as 128-bit
//! nanoseconds instead. A coerced logical plan goes in, and one with calls of the [`conversions`] comes out:
//!
//! ```text
//! as written     t < until                            a.t - b.t <= INTERVAL '3 days'
//! coerced        t < CAST(until AS Timestamp(ns))     CAST(a.t - b.t AS Interval) <= INTERVAL '3 days'
//! comparisons    ns(t) < ns(until)                    ns(a.t - b.t) <= ns(INTERVAL '3 days')
//! predicates     t <= limit(ns(until), '<')           a.t - b.t <= limit(ns(INTERVAL '3 days'), '<=')
//! ```
//!
//! The last step gives one operand its own type back, so that joins and scans can still prune by it. In this module, a
//! *time* is any date, timestamp, duration or interval, and `ns` and `limit` are short for the conversion functions.
//!
//! | When | File | Job |
//! |---|---|---|
//! | SQL planner | [`duration_syntax`], [`stand_ins`] | Accept expressions that DataFusion would refuse. |
//! | analyzer | [`time_rule`] | Runs the next three in order. Start here. |
//! | | [`far_constants`] | Retypes expressions whose constants overflow a nanosecond timestamp. |
//! | | [`comparisons`] | Finds what compares times, and has [`nanoseconds`] convert each operand. |
//! | | [`predicates`] | Makes the conditions of filters and joins prunable again. |
//! | execution | [`conversions`] | The scalar functions. |
//!
//! [`plan_nodes`] has the helpers that they share.

pub mod comparisons;
pub mod conversions;
pub mod duration_syntax;
pub mod far_constants;
pub mod nanoseconds;
pub mod plan_nodes;
pub mod predicates;
pub mod stand_ins;
pub mod time_rule;
