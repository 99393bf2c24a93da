//! CSV and JSON: how a file is laid out, what its columns hold, and its rows as batches.

pub mod csv_header;
pub mod csv_layout;
pub mod csv_rows;
pub mod json_rows;
pub mod known_rows;
pub mod survey;
