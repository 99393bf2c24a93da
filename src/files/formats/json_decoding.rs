//! Decodes JSON objects with Arrow, after rewriting what that would get wrong or reject.

use std::borrow::Cow;
use std::sync::{Arc, LazyLock};

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, SchemaRef};
use arrow::json::ReaderBuilder;
use datafusion::common::Result;
use regex::bytes::{Captures, Regex};
use serde_json::value::RawValue;
use serde_json::{Deserializer, Value};

use super::json_shape::Members;

/// The start of an escaped surrogate pair from U+20000 on. Arrow drops a bit of some, and reads `𠮷` as U+10BB7.
static FAR_ESCAPE: LazyLock<Regex> =
    LazyLock::new(|| Regex::new(r"\\u[dD](?:8[4-9a-fA-F]|[9abAB])").expect("it is valid"));
/// An escaped backslash is matched too, so that a `u` after it is not taken for an escape.
static PAIR: LazyLock<Regex> = LazyLock::new(|| {
    Regex::new(r"\\\\|\\u[dD][89abAB][[:xdigit:]]{2}\\u[dD][c-fC-F][[:xdigit:]]{2}").expect("it is valid")
});

pub fn has_far_escapes(text: &[u8]) -> bool {
    FAR_ESCAPE.is_match(text)
}

/// `text` with its escaped surrogate pairs as UTF-8, if Arrow might misread one.
pub fn without_far_escapes(text: &[u8]) -> Cow<'_, [u8]> {
    if !has_far_escapes(text) {
        return text.into();
    }
    PAIR.replace_all(text, |found: &Captures| {
        let character = serde_json::from_slice::<String>(&[b"\"", &found[0], b"\""].concat()).ok();
        character.filter(|character| !character.is_ascii()).map_or_else(|| found[0].to_vec(), String::into_bytes)
    })
}

/// Decodes the objects of `text`. Where `schema` has text, a value of any other kind is accepted as it is written.
pub fn json_batches(text: &[u8], schema: &SchemaRef) -> Result<Vec<RecordBatch>> {
    let decode = |text: &[u8]| {
        let reader = ReaderBuilder::new(Arc::clone(schema)).with_batch_size(8192).with_coerce_primitive(true);
        reader.build(text)?.collect::<Result<Vec<_>, _>>()
    };
    let text = without_far_escapes(text);
    // Arrow does that only for numbers and booleans. Objects and lists in such a place are rare, so they are quoted
    // only after it has failed.
    Ok(decode(&text).or_else(|error| {
        let row_type = DataType::Struct(schema.fields().clone());
        let rows = Deserializer::from_slice(&text).into_iter().map(|row| with_nested_as_text(row?, &row_type));
        rows.collect::<Result<Vec<_>, _>>().map_or(Err(error), |rows| decode(rows.join("\n").as_bytes()))
    })?)
}

/// `value`, with a string for each object or list that stands where `data_type` has text.
fn with_nested_as_text<'a>(value: &'a RawValue, data_type: &DataType) -> serde_json::Result<Cow<'a, str>> {
    let text = value.get();
    Ok(match (text.as_bytes()[0], data_type) {
        (b'{' | b'[', _) if data_type.is_string() => Value::from(text).to_string().into(),
        (b'{', DataType::Struct(fields)) => {
            let mut members = Vec::new();
            for (key, value) in serde_json::from_str::<Members>(text)? {
                if let Some((_, field)) = fields.find(&key) {
                    members.push(format!("{}:{}", Value::from(key), with_nested_as_text(value, field.data_type())?));
                }
            }
            format!("{{{}}}", members.join(",")).into()
        }
        (b'[', DataType::List(item)) => {
            let items = serde_json::from_str::<Vec<&RawValue>>(text)?.into_iter();
            let items = items.map(|value| with_nested_as_text(value, item.data_type()));
            format!("[{}]", items.collect::<Result<Vec<_>, _>>()?.join(",")).into()
        }
        _ => text.into(),
    })
}
