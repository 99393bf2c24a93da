//! Coordination between the output partitions of one node.
//!
//! DataFusion executes each partition on its own, and may start one late or drop it early. So no partition here waits
//! for another to start or to finish.
//!
//! | File | Job |
//! |---|---|
//! | `shared.rs` | State and work that the partitions share, such as a join's build side. |
//! | `shared_stream.rs` | A stream whose items go to whichever partition asks next. |
//! | `handoff.rs` | Work that is left to the last partition that finishes. |
//! | `stragglers.rs` | Keeps polling a dropped stream that other partitions may depend on. |

pub mod handoff;
pub mod shared;
pub mod shared_stream;
pub mod stragglers;
