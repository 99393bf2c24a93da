//! Type inference for one column of text, and its conversion to that type.
//!
//! Start with `evidence`, which takes the values one by one and rules out types. It asks `numerals`, `dates` and
//! `times` about the ways to write each. `column_reader` then picks the type, and converts the text during a scan.
//!
//! Nothing here knows CSV or JSON. To *normalize* a value is to rewrite it so that Arrow's `cast` parses it.

pub mod column_reader;
pub mod dates;
pub mod evidence;
pub mod numerals;
pub mod times;
