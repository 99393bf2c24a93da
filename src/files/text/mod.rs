//! Turns the bytes of a file into blocks of complete rows in UTF-8.
//!
//! Start with `text_file`, which decompresses and decodes. `framing` ends each block at a row boundary, so that blocks
//! can be parsed in parallel, and `dialect` says how a CSV file marks its fields and rows.

pub mod dialect;
pub mod framing;
pub mod text_file;
