//! What a column of text holds, judged by all its values.

pub mod dates;
pub mod evidence;
pub mod numerals;
pub mod reading;
pub mod times;
