//! `prefap.sql_times`: compares times and intervals as SQL does, where DataFusion does not.
//!
//! DataFusion compares intervals field by field, and compares times of different units after a cast to
//! the finer one, which may overflow. An analyzer rule has both compared as 128-bit nanoseconds instead:
//!
//! ```text
//! as written     t < until                            a.t - b.t <= INTERVAL '3 days'
//! coerced        t < CAST(until AS Timestamp(ns))     CAST(a.t - b.t AS Interval) <= INTERVAL '3 days'
//! comparisons    ns(t) < ns(until)                    ns(a.t - b.t) <= ns(INTERVAL '3 days')
//! predicates     t <= limit(ns(until), '<')           a.t - b.t <= limit(ns(INTERVAL '3 days'), '<=')
//! ```
//!
//! The last step gives one operand its own type back, so that joins and scans prune by it as before.

pub mod comparisons;
pub mod conversions;
pub mod far_constants;
pub mod gap_syntax;
pub mod nanoseconds;
pub mod plan_nodes;
pub mod predicates;
pub mod stand_ins;
pub mod time_rule;
