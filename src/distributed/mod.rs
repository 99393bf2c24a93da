//! Runs Prefap on a `datafusion-distributed` cluster.
//!
//! `datafusion-distributed` splits a physical plan into *stages* at its exchanges (hash repartitions, broadcasts and
//! merges), and runs each stage as one *task* on each of some workers. It does not know Prefap's nodes, so this module
//! gives them inputs that are correct on many tasks, and serializes them. It also keeps on the coordinator whatever
//! `datafusion-proto` would change in transit.
//!
//! ```text
//! coordinator   physical plan, optimized as for one process                        planner.rs
//!                 │  find the subtrees that serialize without loss                 placement.rs
//!                 │  broadcast, hash-shuffle or range-shuffle each join's inputs   join_distribution.rs, shuffle/
//!                 │  split those subtrees into stages and tasks                    stages.rs, tasks.rs
//!                 ▼  encode each task and send it                                  codec.rs, channels.rs
//! worker        decode the task, add its dynamic filters, and run it               codec.rs, roles.rs
//! ```
//!
//! Start with `planner.rs`, then read `placement.rs` and `join_distribution.rs`. The other files support those:
//!
//! | Topic | Files |
//! |---|---|
//! | Setting up a session | `roles.rs`, `settings.rs`, `store_headers.rs`, `own_functions.rs` |
//! | Running again without a lost worker | `failover.rs` |
//! | Serializing Prefap's nodes | `codec.rs`, `messages.rs`, `join_parameters.rs` |
//! | Checking that a plan serializes without loss | `round_trip.rs`, `equality.rs`, `debug_text.rs` |
//! | Building and inspecting plans | `exchanges.rs`, `file_scans.rs`, `opaque.rs` |

pub mod channels;
pub mod codec;
pub mod debug_text;
pub mod equality;
pub mod exchanges;
pub mod failover;
pub mod file_scans;
pub mod join_distribution;
pub mod join_parameters;
pub mod messages;
pub mod opaque;
pub mod own_functions;
pub mod placement;
pub mod planner;
pub mod roles;
pub mod round_trip;
pub mod settings;
pub mod shuffle;
pub mod stages;
#[cfg(feature = "cloud")]
pub mod store_headers;
pub mod tasks;
