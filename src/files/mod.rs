//! `FileSession`: reads CSV and JSON files as people save them, and pipes as they are written.
//!
//! DataFusion's readers need to be told the delimiter and the header, read only UTF-8, and infer types from the first
//! rows. This module detects all of that, as a CSV sniffer does, and checks the types against every row. A wrong type
//! matters here: a number that is read as text makes an inequality join give wrong rows without any error.
//!
//! In goes the location of `FROM 'file'` or `CREATE EXTERNAL TABLE`, and out comes a `TableProvider`. Nothing here
//! depends on the join. Start with `file_session`, then `factory`, which leads through these steps:
//!
//! ```text
//! factory ─┬─ pipes/      UNBOUNDED: a table that emits rows as they arrive
//!          ├─ DataFusion  remote locations, Parquet, Arrow, Avro
//!          └─ locate      local CSV and JSON: the list of files
//!               └─ inspect      reads them once: text/ (encoding), formats/ (layout), columns/ (types)
//!                    └─ opening ─┬─ ListingTable   if DataFusion's reader gets every column right
//!                                └─ TextTable      otherwise, within a RefreshingTable
//! ```
//!
//! `given_options` holds the user's `OPTIONS`, which override all detection. `capitals` and `text_comparisons` work
//! on the statement: one resolves unquoted column names, and the other rejects a misleading comparison.

pub mod capitals;
pub mod columns;
pub mod factory;
pub mod file_session;
pub mod formats;
pub mod given_options;
pub mod inspect;
pub mod locate;
pub mod opening;
pub mod pipes;
pub mod refreshing_table;
pub mod text;
pub mod text_comparisons;
pub mod text_table;
