//! Parses JSON objects into a schema and evidence for type inference.
//!
//! `json_shape` infers the structure, such as lists and structs. On top of that, the strings under each top-level key
//! are examined as CSV fields are, so that `"13/02/2024"` becomes a date and `"N/A"` among numbers becomes NULL.

use std::collections::{BTreeSet, HashMap};
use std::sync::Arc;

use arrow::datatypes::{DataType, Field, Fields};
use datafusion::common::{Result, exec_err, plan_err};
use serde_json::value::RawValue;
use serde_json::{Deserializer, Value};

use super::inference_pass::RowObserver;
use super::json_decoding::has_far_escapes;
use super::json_shape::{Members, ObjectShape, Shape};
use crate::files::columns::column_reader::{ColumnReader, FileConventions, ValueFormat};
use crate::files::columns::evidence::{InferenceRules, TypeEvidence};
use crate::files::columns::numerals::{PLAIN, WHOLE};
use crate::files::given_options::quoted;
use crate::files::text::framing::Syntax;
use crate::files::text::text_file::{Block, TextFile};

/// If more objects than this each extend the schema, their keys are taken to be data, and inference fails.
const MAX_CHANGES: usize = 2000;
/// The fast pattern passes over this many ignored keys, and over values nested this deep. Other rows are parsed.
const MAX_IGNORED_KEYS: usize = 1000;
const MAX_IGNORED_DEPTH: usize = 3;
const SPACE: &str = r"[ \t\r\n]*";
const STRING: &str = r#""(?:[^"\\]|\\.)*""#;
/// A string without the escapes that `has_far_escapes` looks for.
const NEAR_STRING: &str = r#""(?:[^"\\]|\\[^u]|\\u(?:[^dD]|[dD](?:[^89abAB]|8[0-3])))*""#;

/// Tells from the `start` of a file whether it has one object on each line.
pub fn json_syntax(start: &[u8]) -> Syntax {
    let mut lines = start.split(|&byte| byte == b'\n').filter(|line| !line.trim_ascii().is_empty());
    let is_object = |line: &[u8]| serde_json::from_slice::<Value>(line).is_ok_and(|value| value.is_object());
    if lines.next().is_none_or(is_object) { Syntax::JsonLines } else { Syntax::Json }
}

/// What is known of the values of one top-level key.
struct Column {
    evidence: TypeEvidence,
    /// Whether it has a value that is not in quotes.
    has_bare_values: bool,
    /// Whether it has a floating-point number that is not in quotes.
    has_bare_fractions: bool,
    /// The index of the first object with this key, and the address of its value there. This orders the
    /// columns as written.
    first_seen: (usize, usize),
}

impl Column {
    /// Marks the column as ambiguous if it mixes `1.125` with `"2,5"`. Both are decoded as text, so the decimal point
    /// would be taken for a thousands separator.
    fn checked(&self, mut reader: ColumnReader) -> ColumnReader {
        if self.has_bare_fractions && matches!(reader.format, ValueFormat::Number { separator: ',' }) {
            let name = reader.field.name();
            reader.ambiguity = Some(format!(
                "column {name} has numbers with a decimal point beside quoted ones that are read with a decimal comma.\n\
                 Keep it as text with 'format.text_columns', or set 'format.decimal_separator' to '.'"
            ));
        }
        reader
    }
}

/// Accumulates the schema and the evidence of all JSON files of a table.
pub struct JsonObserver<'a> {
    rules: &'a InferenceRules,
    /// The declared columns. If there are any, no other key is looked at.
    declared: &'a Fields,
    /// The keys that were met and not looked at. The pattern lists them, as it cannot say "any but the declared ones".
    ignored_keys: BTreeSet<String>,
    shape: ObjectShape,
    /// The number of objects that have changed `shape`.
    changes: usize,
    /// Whether there are escapes that DataFusion's reader may get wrong.
    pub has_far_escapes: bool,
    columns: HashMap<String, Column>,
    objects: usize,
}

impl<'a> JsonObserver<'a> {
    pub fn new(rules: &'a InferenceRules, declared: &'a Fields) -> Self {
        Self {
            rules,
            declared,
            ignored_keys: BTreeSet::new(),
            shape: ObjectShape::default(),
            changes: 0,
            has_far_escapes: false,
            columns: HashMap::new(),
            objects: 0,
        }
    }

    pub fn evidence(&self) -> Vec<TypeEvidence> {
        self.columns.values().map(|column| column.evidence.clone()).collect()
    }

    /// One reader for each inferred column.
    ///
    /// `keeps_stock_schema` is for files that stock DataFusion can read: it keeps that column order, and ISO dates as
    /// text.
    pub fn readers(&self, conventions: &FileConventions, keeps_stock_schema: bool) -> Vec<ColumnReader> {
        let reader = |field: &Arc<Field>| {
            let (name, Column { evidence, has_bare_values, .. }) = (field.name(), &self.columns[field.name()]);
            if *field.data_type() != DataType::Utf8 && !conventions.is_given_as_text(name) {
                return self.as_decoded(field);
            }
            let reader = self.columns[name].checked(conventions.read(name, evidence, None));
            match &reader.format {
                _ if *has_bare_values => ColumnReader { is_plain: false, ..reader },
                ValueFormat::Date(formats)
                    if keeps_stock_schema && formats.is_empty() && evidence.placeholders.is_empty() =>
                {
                    conventions.text(name)
                }
                ValueFormat::Number { .. } | ValueFormat::Plain => conventions.guarded_text(name, evidence),
                _ => reader,
            }
        };
        let mut readers = Vec::from_iter(self.shape.fields().iter().map(reader));
        if !keeps_stock_schema {
            readers.sort_by_key(|reader| self.columns[reader.field.name()].first_seen);
        }
        readers
    }

    /// The reader for a column whose type is known beforehand.
    pub fn declared_reader(&self, conventions: &FileConventions, field: &Field) -> ColumnReader {
        let Some(column) =
            self.columns.get(field.name()).filter(|_| self.is_text(field.name()) && !field.data_type().is_nested())
        else {
            return self.as_decoded(field);
        };
        let reader = column.checked(conventions.read(field.name(), &column.evidence, Some(field)));
        ColumnReader { is_plain: reader.is_plain && field.data_type().is_string() && !column.has_bare_values, ..reader }
    }

    /// The reader for a column without strings, which keeps the values that Arrow decodes.
    ///
    /// It is not plain if numbers have to become text or may stand for NULL, as DataFusion's reader does neither.
    fn as_decoded(&self, field: &Field) -> ColumnReader {
        let is_text = field.data_type().is_string();
        let has_bare_values = self.columns.get(field.name()).is_some_and(|column| column.has_bare_values);
        let has_mixed = self.shape.get(field.name()).is_some_and(Shape::has_mixed);
        let is_plain = !(self.rules.given.has_null_values() || (is_text && has_bare_values) || has_mixed);
        let format = if is_text { ValueFormat::Text { trims: false } } else { ValueFormat::Plain };
        ColumnReader { field: field.clone(), format, is_plain, ambiguity: None }
    }

    fn is_text(&self, name: &str) -> bool {
        matches!(self.shape.get(name), Some(Shape::Text | Shape::Mixed))
    }

    /// The type in which Arrow decodes a column.
    pub fn raw_field(&self, reader: &ColumnReader) -> Field {
        let name = reader.field.name();
        if (self.is_text(name) && !reader.field.data_type().is_nested()) || reader.field.data_type().is_string() {
            Field::new(name, DataType::Utf8, true)
        } else {
            reader.field.clone()
        }
    }

    /// Takes in one object. `text` is as it is written, and `place` names its line.
    fn add(&mut self, text: &str, place: impl Fn() -> String + Copy) -> serde_json::Result<()> {
        let mut object: Members = serde_json::from_str(text)?;
        if text.contains("\\ud") || text.contains("\\uD") {
            // A raw value is not checked for a surrogate without its partner.
            serde_json::from_str::<Value>(text)?;
        }
        self.has_far_escapes = self.has_far_escapes || has_far_escapes(text.as_bytes());
        if !self.declared.is_empty() {
            // Bytes are left to Arrow, which reads them as hex.
            object.retain(|name, _| {
                let is_kept = self.declared.find(name).is_some_and(|(_, field)| !field.data_type().is_binary());
                if !is_kept && self.ignored_keys.len() < MAX_IGNORED_KEYS && !self.ignored_keys.contains(name) {
                    self.ignored_keys.insert(name.clone());
                }
                is_kept
            });
        }
        self.changes += usize::from(self.shape.widen(&object, 0)?);
        for (name, value) in object {
            let value = value.get();
            let column = self.columns.entry(name).or_insert_with(|| Column {
                evidence: TypeEvidence::new(self.rules),
                has_bare_values: false,
                has_bare_fractions: false,
                first_seen: (self.objects, value.as_ptr().addr()),
            });
            match value.as_bytes()[0] {
                b'n' => {}
                b'"' => column.evidence.observe(&serde_json::from_str::<String>(value)?, self.rules, place),
                first => {
                    column.has_bare_values = true;
                    column.has_bare_fractions |= !b"{[tf".contains(&first) && value.contains(['.', 'e', 'E']);
                    column.evidence.observe(value, self.rules, place);
                }
            }
        }
        self.objects += 1;
        Ok(())
    }
}

/// Matches the values that would leave `shape` as it is, of which a string must match `string`.
fn value_pattern(shape: &Shape, string: &str) -> String {
    match shape {
        Shape::Null => "null".to_owned(),
        Shape::Boolean => "true|false".to_owned(),
        Shape::Integer => format!(r"-?{WHOLE}\b"),
        Shape::LongInteger => r"-?[0-9]{1,38}\b".to_owned(),
        Shape::Float => PLAIN.to_owned(),
        Shape::Text => string.to_owned(),
        Shape::Mixed => format!("{string}|{PLAIN}"),
        Shape::List(item) => format!(r"\[{SPACE}(?:(?:null|{}){SPACE},?{SPACE})*\]", value_pattern(item, string)),
        Shape::Object(members) => {
            object_pattern(members.members().map(|(key, shape)| member_pattern([key], &value_pattern(shape, string))))
        }
    }
}

/// Matches valid JSON values that are nested up to `depth` deep, and no invalid one, whose error only the parser can
/// describe. Strings with an escaped surrogate are left to the parser too.
fn any_value_pattern(depth: usize) -> String {
    let string = r#""(?:[^"\\\x00-\x1f]|\\["\\/bfnrt]|\\u(?:[0-9a-cefA-CEF][[:xdigit:]]|[dD][0-7])[[:xdigit:]]{2})*""#;
    let scalar = format!(r"{string}|-?(?:0|[1-9][0-9]*)(?:\.[0-9]+)?(?:[eE][-+]?[0-9]+)?|true|false|null");
    (0..depth).fold(scalar.clone(), |inner, _| {
        let member = format!("{string}{SPACE}:{SPACE}(?:{inner})");
        format!(r"{scalar}|\[{}\]|\{{{}\}}", comma_separated(&inner), comma_separated(&member))
    })
}

/// Matches any number of `item`, with exactly one comma between two.
fn comma_separated(item: &str) -> String {
    format!("{SPACE}(?:(?:{item}){SPACE}(?:,{SPACE}(?:{item}){SPACE})*)?")
}

/// Matches `"key": value` for any of `keys`. The value may also be null.
fn member_pattern<'a>(keys: impl IntoIterator<Item = &'a String>, value: &str) -> String {
    let keys = keys.into_iter().map(|key| regex::escape(&Value::from(key.as_str()).to_string()));
    format!("(?:{}){SPACE}:{SPACE}(?:null|{value})", Vec::from_iter(keys).join("|"))
}

/// Matches an object that has any of `members`, in any order. It does not insist on the commas, which would double
/// the pattern at each level of nesting.
fn object_pattern(members: impl Iterator<Item = String>) -> String {
    format!(r"\{{{SPACE}(?:(?:{}){SPACE},?{SPACE})*\}}", Vec::from_iter(members).join("|"))
}

impl RowObserver for JsonObserver<'_> {
    fn pattern(&self) -> Option<String> {
        let string = if self.has_far_escapes { STRING } else { NEAR_STRING };
        let value = |key: &String, shape: &Shape| match self.columns[key].evidence.patterns() {
            Some(patterns) if matches!(shape, Shape::Text | Shape::Mixed) => {
                Vec::from_iter(patterns.iter().map(|pattern| format!("\"(?:{pattern})\"")).chain(["null".to_owned()]))
                    .join("|")
            }
            _ => value_pattern(shape, string),
        };
        let known = self.shape.members().map(|(key, shape)| member_pattern([key], &value(key, shape)));
        if self.ignored_keys.is_empty() {
            return Some(format!("{SPACE}{}{SPACE}", object_pattern(known)));
        }
        let ignored = member_pattern(&self.ignored_keys, &any_value_pattern(MAX_IGNORED_DEPTH));
        let member = Vec::from_iter(known.chain([ignored])).join("|");
        Some(format!(r"{SPACE}\{{{}\}}{SPACE}", comma_separated(&member)))
    }

    fn observe(&mut self, file: &TextFile, block: &Block, from: usize, rows: usize) -> Result<(usize, usize)> {
        let (mut values, mut end) = (Deserializer::from_slice(&block.text[from..]).into_iter::<&RawValue>(), from);
        for count in 0..rows {
            let start = block.text.len() - block.text[end..].trim_ascii_start().len();
            let place = || file.place(block, start);
            let added = match values.next() {
                None => return Ok((block.text.len(), count)),
                Some(Ok(other)) if !other.get().starts_with('{') => {
                    return exec_err!("{} has {:.60} where an object should be", place(), other.get());
                }
                Some(object) => object.and_then(|object| self.add(object.get(), place)),
            };
            if let Err(error) = added {
                let (cause, text) = (error.to_string(), String::from_utf8_lossy(&block.text[start..]));
                let (cause, line) =
                    (cause.split(" at line").next().unwrap_or(&cause), text.lines().next().unwrap_or_default());
                return exec_err!("{} is not valid JSON ({cause}): {line:.100}", place());
            } else if self.changes > MAX_CHANGES {
                return plan_err!(
                    "the objects of {} keep bringing new keys. To take those of the first rows, set 'format.schema_infer_max_rec'",
                    quoted(&file.data.name)
                );
            }
            end = from + values.byte_offset();
        }
        Ok((end, rows))
    }
}
