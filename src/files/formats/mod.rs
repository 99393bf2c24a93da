//! CSV and JSON: detects how a file is laid out, and parses its rows for type inference and for scans.
//!
//! | File | Job |
//! |---|---|
//! | `inference_pass` | Takes all blocks of a file to a `RowObserver`. Start here. |
//! | `known_rows` | Lets that pass skip the rows that cannot change a type. |
//! | `csv_layout` | Finds where the data starts, with `csv_delimiter`, `csv_comments` and `csv_header`. |
//! | `csv_rows`, `json_rows` | Each format's `RowObserver`. The first also parses for scans. |
//! | `json_shape`, `json_decoding` | Infer the type of JSON values, and decode them for scans. |

pub mod csv_comments;
pub mod csv_delimiter;
pub mod csv_header;
pub mod csv_layout;
pub mod csv_rows;
pub mod inference_pass;
pub mod json_decoding;
pub mod json_rows;
pub mod json_shape;
pub mod known_rows;
