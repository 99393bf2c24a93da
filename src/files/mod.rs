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
//! factory ─┬─ pipes/         UNBOUNDED: a table that emits rows as they arrive
//!          └─ places/        the list of files, local or remote, and their partition keys
//!               ├─ delta_table    a Delta Lake table
//!               └─ file_table     any other
//!                    ├─ opening, inspect    read text once: text/ (encoding), formats/ (layout), columns/ (types)
//!                    ├─ stock_scan          if DataFusion's reader gets every column of the query right
//!                    └─ text_scan           otherwise
//! ```
//!
//! `given_options` holds the user's `OPTIONS`, which override all detection. Four files work on the statement:
//! `store_options` takes out its secrets, `capitals` resolves unquoted column names, `key_comparisons` lets partition
//! keys compare with text, and `text_comparisons` rejects a misleading comparison.

pub mod blocking;
pub mod capitals;
pub mod columns;
#[cfg(feature = "delta")]
pub mod delta_table;
pub mod factory;
pub mod file_session;
pub mod file_table;
pub mod formats;
pub mod given_options;
pub mod inspect;
pub mod key_comparisons;
pub mod opening;
pub mod pipes;
pub mod places;
pub mod stock_scan;
pub mod store_options;
pub mod text;
pub mod text_comparisons;
pub mod text_scan;
