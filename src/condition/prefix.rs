//! The range of texts that start with a prefix.

use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, BinaryViewBuilder};
use arrow::compute::cast;
use arrow::datatypes::DataType;
use datafusion::common::Result;

/// A key made of a text. The keys are bytes, since the end of a range is not a text.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum TextKey {
    Whole,
    /// The first or the last of the texts that start with it or, if it is a `LIKE` pattern, with its plain beginning.
    Prefix {
        is_last: bool,
        is_pattern: bool,
    },
}

impl TextKey {
    /// Also returns whether any pattern asks for more than its prefix.
    pub fn of(self, texts: &ArrayRef) -> Result<(ArrayRef, bool)> {
        let texts = cast(texts, &DataType::Utf8View)?;
        let Self::Prefix { is_last, is_pattern } = self else {
            return Ok((cast(&texts, &DataType::BinaryView)?, false));
        };
        let (mut keys, mut key, mut asks_more) = (BinaryViewBuilder::with_capacity(texts.len()), Vec::new(), false);
        for text in texts.as_string_view() {
            let Some(text) = text else {
                keys.append_null();
                continue;
            };
            let (prefix, rest) =
                text.split_at(text.find(['%', '_', '\\']).filter(|_| is_pattern).unwrap_or(text.len()));
            asks_more |= is_pattern && rest != "%";
            key.clear();
            key.extend_from_slice(prefix.as_bytes());
            // No UTF-8 text has this byte.
            key.extend(is_last.then_some(0xFF));
            keys.append_value(&key);
        }
        Ok((Arc::new(keys.finish()), asks_more))
    }
}
