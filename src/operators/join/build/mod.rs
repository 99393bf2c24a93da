//! Holds the build side, and builds the range index over either side.
//!
//! In go batches with their keys, from [`super::read`]. Out comes an [`indexed::IndexedRows`] for [`super::probe`] to
//! search. Start at [`build_side`].
//!
//! | Module | Job |
//! |---|---|
//! | [`build_side`] | The collected left rows, and their lazily built, shared indexes. |
//! | [`indexed`] | Chooses a row order, and builds one index. It uses those below, and `super::nearest`. |
//! | [`ranked`] | The row order for a top-k join. |
//! | [`like_index`] | The row order for a `LIKE` with wildcards. |
//! | [`equal_runs`] | Skips the rows that fail a `<>`. |
//! | [`arranged`] | The payload columns, copied into the chosen order. |

pub mod arranged;
pub mod build_side;
pub mod equal_runs;
pub mod indexed;
pub mod like_index;
pub mod ranked;
