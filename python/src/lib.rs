//! The native part of the Python package `prefap`.
//!
//! It uses only the crate's public API. The Python code in `python/prefap` checks the arguments and calls the classes
//! here. Start with `session`.
//!
//! ```text
//! frame ── capsules, foreign ──> Query ── session (SQL), arrow_joins ──> Query ── query, capsules ──> frame
//!          import the batches             plan lazily                             run, and export
//! ```
//!
//! Queries run on the threads of `runtime`, without the GIL. `advice` warns of those that have a slow join.

mod advice;
mod arrow_joins;
mod capsules;
mod foreign;
mod query;
mod runtime;
mod session;

use pyo3::prelude::*;

#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

#[pymodule]
mod _native {
    #[pymodule_export]
    use crate::capsules::Batches;
    #[pymodule_export]
    use crate::query::{Cursor, Query};
    #[pymodule_export]
    use crate::runtime::Error;
    #[pymodule_export]
    use crate::session::Session;

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
}
