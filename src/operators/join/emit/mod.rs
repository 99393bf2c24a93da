//! Turns matches into output: joined rows, match flags or aggregate states.
//!
//! A search yields row positions, as single pairs and as runs. Start at [`sink`], which takes them in.
//!
//! ```text
//! matches ──► sink ──► residuals ──┬─► batches of joined rows
//!                                  ├─► marks (match flags) ──► per_row: unmatched, semi and mark rows
//!                                  └─► aggregate totals    ──► per_row: partial aggregate states
//! ```

pub mod marks;
pub mod per_row;
pub mod residuals;
pub mod sink;
