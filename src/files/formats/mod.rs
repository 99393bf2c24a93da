//! CSV and JSON: detects how a file is laid out, and parses its rows for type inference and for scans.
//!
//! | File | Job |
//! |---|---|
//! | `inference_pass` | Takes all blocks of a file to a `RowObserver`. Start here. |
//! | `known_rows` | Lets that pass skip the rows that cannot change a type. |
//! | `csv_layout`, `csv_header` | Detect the delimiter, title rows and the header from the first rows. |
//! | `csv_rows`, `json_rows` | Each format's `RowObserver`, and its parser for scans. |

pub mod csv_header;
pub mod csv_layout;
pub mod csv_rows;
pub mod inference_pass;
pub mod json_rows;
pub mod known_rows;
