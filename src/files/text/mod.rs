//! From the bytes of a file to blocks of whole rows in UTF-8.

pub mod dialect;
pub mod framing;
pub mod text_file;
