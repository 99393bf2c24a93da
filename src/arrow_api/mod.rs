//! The API for joining Arrow batches and streams without a session, SQL or an async runtime.
//!
//! It has no join code of its own. Each call builds the physical plan that DataFusion would, runs the physical
//! optimizer with Prefap's rules, and executes the result on a shared Tokio runtime. Start with `arrow_join`.
//!
//! | Step | Files |
//! |---|---|
//! | Inputs become plans | `input` for batches, `ordered_stream` for streams |
//! | The condition becomes a `JoinFilter` | `join_condition`, with `distance` for bands and tolerances |
//! | The join is planned | `arrow_join`, with `aggregates` and `streams` for more of its methods; `asof_join`, with `picker`; `nearest_rows` |
//! | The plan becomes an iterator or a stream | `results` |

pub mod aggregates;
pub mod arrow_join;
pub mod asof_join;
pub mod distance;
pub mod input;
pub mod join_condition;
pub mod nearest_rows;
pub mod ordered_stream;
pub mod picker;
pub mod results;
pub mod streams;
