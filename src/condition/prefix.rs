//! Turns a prefix match into a range of byte strings, as a B-tree scan does for `LIKE 'ab%'`.
//!
//! ```text
//!                        first   last      exact
//! starts_with(x, 'ab')   ab      ab 0xFF   yes
//! x LIKE 'ab%'           ab      ab 0xFF   yes
//! x LIKE 'ab_d%'         ab      ab 0xFF   no: see `like.rs`
//! ```
//!
//! The prefix is a column of the other side, so the range is computed for each row.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BinaryViewBuilder};
use arrow::compute::cast;
use arrow::datatypes::DataType;
use datafusion::common::Result;

/// How a string becomes a key. The result is binary, because the upper end of a range is not valid UTF-8.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum TextKey {
    /// The string itself.
    Whole,
    /// The lower end, or with `is_last` the upper end, of the strings that start with this one. With `is_pattern`, it
    /// is a `LIKE` pattern, and only the part before its first wildcard or escape counts.
    Prefix { is_last: bool, is_pattern: bool },
}

impl TextKey {
    /// The key of each of `texts`, and whether any is a pattern that its range does not decide exactly.
    pub fn of(self, texts: &ArrayRef) -> Result<(ArrayRef, bool)> {
        let texts = cast(texts, &DataType::Utf8View)?;
        let Self::Prefix { is_last, is_pattern } = self else {
            return Ok((cast(&texts, &DataType::BinaryView)?, false));
        };
        let (mut keys, mut key, mut is_inexact) = (BinaryViewBuilder::with_capacity(texts.len()), Vec::new(), false);
        for text in texts.as_string_view() {
            let Some(text) = text else {
                keys.append_null();
                continue;
            };
            let (prefix, rest) =
                text.split_at(text.find(['%', '_', '\\']).filter(|_| is_pattern).unwrap_or(text.len()));
            is_inexact |= is_pattern && rest != "%";
            key.clear();
            key.extend_from_slice(prefix.as_bytes());
            // UTF-8 never uses this byte, so it sorts after every continuation of the prefix.
            key.extend(is_last.then_some(0xFF));
            keys.append_value(&key);
        }
        Ok((Arc::new(keys.finish()), is_inexact))
    }
}
