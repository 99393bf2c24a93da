//! The window join: two unbounded inputs, joined one tumbling window at a time.
//!
//! A window is the rows that share a *window key*, such as `date_bin(INTERVAL '1 minute', ts)`. The join has an
//! equality on that key, and both inputs are ordered by it. Once both have moved past a key, its window is *closed*: it
//! is joined like two small tables, by `join/`, and then freed.
//!
//! ```text
//! left  ──┐
//!         ├──► WindowCloser ──► closed windows ──► Pipeline ──► rows, in window order
//! right ──┘                                        (joins several at once)
//! ```
//!
//! | File | Job |
//! |---|---|
//! | `window_join.rs` | The plan node, which `optimizer/unbounded.rs` creates. Start here. |
//! | `key.rs` | The window key of one input. |
//! | `closer.rs` | Buffers rows by window, and decides when a window is closed. |
//! | `pipeline.rs` | Joins the closed windows in parallel. |
//! | `per_window.rs` | An aggregate that runs on each window, together with the join. |
//! | `count.rs` | The SQL function `count_window`, which makes a window key from the row count. |

pub mod closer;
pub mod count;
pub mod key;
pub mod per_window;
pub mod pipeline;
pub mod window_join;
