//! Chooses each column's type from its evidence, and converts its text to that type.
//!
//! Where a column's values leave two meanings, the other columns of the file may decide:
//!
//! ```text
//! v;w            v alone can be 1.25 or 1250;
//! 1.250;0,5      w proves a decimal comma, so v is 1250
//! ```
//!
//! If nothing decides, the reader carries an error, which only a query that needs this column raises.

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, StringBuilder, new_null_array};
use arrow::compute::{CastOptions, cast, cast_with_options, nullif};
use arrow::datatypes::{DataType, Field, TimeUnit};
use datafusion::common::Result;

use super::dates::{self, DateEvidence, DateFormat, Order};
use super::evidence::{ExampleValue, InferenceRules, TypeEvidence, is_placeholder};
use super::numerals::{self, NumberEvidence};
use super::times::time_of;
use crate::files::given_options::{Advice, GivenOptions, quoted};

/// The key in a text field's metadata for the message that says why its alphabetical order is likely to be wrong.
pub const COMPARISON_ERROR: &str = "prefap.doubt";

/// How the values of a column are written, and so how they are normalized.
#[derive(Debug, Clone)]
pub enum ValueFormat {
    Text {
        trims: bool,
    },
    /// As Arrow reads it, apart from padding and the placeholders for a missing value.
    Plain,
    Number {
        separator: char,
    },
    Date(Vec<DateFormat>),
    Time,
}

/// The type of one column, and how its text is converted to it.
#[derive(Debug, Clone)]
pub struct ColumnReader {
    pub field: Field,
    pub format: ValueFormat,
    /// Whether DataFusion's own reader gives the same values.
    pub is_plain: bool,
    /// The error for a query that needs this column, if that can be read in two ways.
    pub ambiguity: Option<String>,
}

/// Makes the `ColumnReader`s of a table, with what its columns together say about those that are ambiguous alone.
pub struct FileConventions<'a> {
    rules: &'a InferenceRules,
    advice: &'a Advice,
    delimiter: u8,
    is_padded: bool,
    /// The decimal separator, if all columns that prove one agree.
    separator: Option<char>,
    /// The order of day and month, if all columns that prove one agree.
    order: Option<Order>,
}

fn unanimous<T: PartialEq>(mut votes: impl Iterator<Item = T>) -> Option<T> {
    votes.next().filter(|first| votes.all(|vote| vote == *first))
}

impl<'a> FileConventions<'a> {
    pub fn new(
        columns: &[TypeEvidence],
        rules: &'a InferenceRules,
        advice: &'a Advice,
        delimiter: u8,
        is_padded: bool,
    ) -> Self {
        let separator = |numerals: &NumberEvidence| {
            numerals
                .separator()
                .filter(|&separator| numerals.has_fraction(separator) || numerals.needs_normalizing && separator == ',')
        };
        let separator = unanimous(columns.iter().filter_map(|column| separator(column.numerals.as_ref()?)));
        let order = unanimous(columns.iter().filter_map(|column| column.dates.as_ref()?.proven_order()));
        Self { rules, advice, delimiter, is_padded, separator, order }
    }

    /// Chooses the type and the format of a column. A `declared` field keeps its type.
    pub fn read(&self, name: &str, evidence: &TypeEvidence, declared: Option<&Field>) -> ColumnReader {
        let is_nan = |placeholder: &String| placeholder.eq_ignore_ascii_case("nan");
        let has_nan = evidence.placeholders.iter().any(is_nan);
        let wanted = declared.map(Field::data_type);
        let wants = |is_kind: fn(&DataType) -> bool| wanted.is_none_or(is_kind);
        let is_date =
            |data_type: &DataType| matches!(data_type, DataType::Date32 | DataType::Date64 | DataType::Timestamp(..));
        let plain = |data_type| self.reader(name, data_type, ValueFormat::Plain, true);
        let mut reader = match (&evidence.dates, &evidence.numerals) {
            _ if self.is_given_as_text(name) || wanted.is_some_and(DataType::is_string) => self.text(name),
            _ if evidence.seen == 0 && wanted.is_none() => match evidence.placeholders.len() {
                0 => plain(DataType::Null),
                _ if evidence.placeholders.iter().all(is_nan) => plain(DataType::Float64),
                _ => self.text(name),
            },
            (Some(dates), _) if evidence.seen > 0 && wants(is_date) => self.dates(name, dates, evidence),
            (_, Some(numerals)) if wanted.map_or(!numerals.are_codes(), DataType::is_numeric) => {
                self.numbers(name, numerals, evidence, has_nan)
            }
            _ if evidence.may_be_boolean => plain(DataType::Boolean),
            _ if evidence.may_be_time && evidence.fixed_time().is_none() => {
                self.reader(name, DataType::Time64(TimeUnit::Nanosecond), ValueFormat::Time, false)
            }
            _ if wanted.is_some() => plain(DataType::Null),
            _ => self.guarded_text(name, evidence),
        };
        reader.field = declared.cloned().unwrap_or(reader.field);
        if !matches!(reader.format, ValueFormat::Text { .. }) {
            let keeps_nan = reader.field.data_type().is_floating();
            reader.is_plain &=
                !evidence.is_padded && evidence.placeholders.iter().all(|placeholder| keeps_nan && is_nan(placeholder));
        }
        reader
    }

    /// For a format that is written by programs: a column is a plain number, or else text, as the list `120,200` is.
    ///
    /// The name of a chromosome is text even in a file that has only `1` to `22`, so that it compares with `X`.
    pub fn literal(&self, name: &str, evidence: &TypeEvidence, is_chromosome: bool) -> ColumnReader {
        match &evidence.numerals {
            Some(numerals) if !is_chromosome && !numerals.needs_normalizing => self.read(name, evidence, None),
            _ if is_chromosome || evidence.first_text.is_none() => self.text(name),
            _ => self.guarded_text(name, evidence),
        }
    }

    pub fn is_given_as_text(&self, name: &str) -> bool {
        self.rules.given.text_columns.iter().any(|column| column.eq_ignore_ascii_case(name))
    }

    fn reader(&self, name: &str, data_type: DataType, format: ValueFormat, is_plain: bool) -> ColumnReader {
        let is_plain = is_plain && !self.is_padded && !self.rules.given.has_null_values();
        ColumnReader { field: Field::new(name, data_type, true), format, is_plain, ambiguity: None }
    }

    pub fn text(&self, name: &str) -> ColumnReader {
        self.reader(name, DataType::Utf8, ValueFormat::Text { trims: self.is_padded }, true)
    }

    /// Reads a column as text. If it is mostly numbers or dates, which sort wrongly so, it gets a `COMPARISON_ERROR`.
    pub fn guarded_text(&self, name: &str, evidence: &TypeEvidence) -> ColumnReader {
        let mut reader = self.text(name);
        let as_text = self.advice.statement("text_columns", name);
        let message = match (&evidence.first_text, &evidence.numerals) {
            (Some(ExampleValue { value, place }), _) if evidence.is_mostly_typed() => format!(
                "column {name} is read as text, since {place} has {}, and would compare alphabetically.\n\
                 Convert it with try_cast, name a missing value with 'format.null_value', or keep it as text: {as_text}",
                quoted(value)
            ),
            (_, Some(numerals)) if evidence.seen > 0 && (evidence.width.is_none() || numerals.has_punctuation) => {
                format!(
                    "column {name} of {} holds numbers as text, which would compare alphabetically: '10' < '9'.\n\
                 Convert it with a cast, or keep it as text: {as_text}",
                    quoted(&self.advice.location)
                )
            }
            _ => return reader,
        };
        reader.field.set_metadata(HashMap::from([(COMPARISON_ERROR.to_owned(), message)]));
        reader
    }

    fn numbers(&self, name: &str, numerals: &NumberEvidence, evidence: &TypeEvidence, has_nan: bool) -> ColumnReader {
        // Semicolons are the usual delimiter where decimals have a comma.
        let is_continental = self.delimiter == b';';
        let separator = numerals.separator().or(match numerals.needs_normalizing {
            false if self.delimiter == b',' => Some('.'),
            false => self.separator.or((!is_continental || self.rules.given.delimiter.is_some()).then_some('.')),
            // A decimal comma that always has three digits after it would not be left out.
            true => {
                self.separator.or((!is_continental && numerals.has_bare && !numerals.has_fraction('.')).then_some('.'))
            }
        });
        let chosen = separator.unwrap_or('.');
        let data_type = if numerals.has_fraction(chosen) || has_nan { DataType::Float64 } else { DataType::Int64 };
        let is_plain = !numerals.has_punctuation || (chosen == '.' && !numerals.needs_normalizing);
        let ambiguity =
            evidence.example.as_ref().filter(|_| separator.is_none()).map(|example| {
                self.ambiguity(name, example, "a fraction or thousands", "decimal_separator", [",", "."])
            });
        ColumnReader { ambiguity, ..self.reader(name, data_type, ValueFormat::Number { separator: chosen }, is_plain) }
    }

    fn dates(&self, name: &str, dates: &DateEvidence, evidence: &TypeEvidence) -> ColumnReader {
        let orders = dates.orders();
        let format_of = |order| dates.formats(order).last().map(|format| format.text.clone()).unwrap_or_default();
        // Nobody writes the month first between points.
        let is_dotted =
            orders[0] == Order::Day && !orders.contains(&Order::Year) && format_of(Order::Day).contains('.');
        let order = match self.order.filter(|order| orders.contains(order)) {
            _ if orders.len() == 1 || !dates.is_ambiguous() => Some(orders[0]),
            order => order.or(is_dotted.then_some(Order::Day)),
        };
        let ambiguity = evidence.example.as_ref().filter(|_| order.is_none()).map(|example| {
            let formats = [orders[0], orders[1]].map(format_of);
            self.ambiguity(name, example, "either of two dates", "date_format", formats.each_ref().map(String::as_str))
        });
        let format = ValueFormat::Date(dates.formats(order.unwrap_or(orders[0])));
        ColumnReader { ambiguity, ..self.reader(name, dates.data_type(), format, dates.is_iso()) }
    }

    fn ambiguity(&self, name: &str, example: &ExampleValue, meanings: &str, option: &str, values: [&str; 2]) -> String {
        format!(
            "column {name} is ambiguous: {} has {}, which can be {meanings}, and no other value settles it.\n\
             Set format.{option} to '{}' or '{}': {}",
            example.place,
            quoted(&example.value),
            values[0],
            values[1],
            self.advice.statement(option, values[0])
        )
    }
}

impl ColumnReader {
    /// Rewrites a value for Arrow to parse; `None` if it is missing.
    pub fn normalize<'a>(&self, raw: &'a str, given: &GivenOptions) -> Option<Cow<'a, str>> {
        let value = raw.trim();
        let is_nan = || self.field.data_type().is_floating() && value.eq_ignore_ascii_case("nan");
        match &self.format {
            _ if given.is_null(value) => None,
            ValueFormat::Text { trims: false } => Some(raw.into()),
            ValueFormat::Text { trims: true } => (!value.is_empty()).then_some(value.into()),
            _ if !value.starts_with(|first: char| matches!(first, '1'..='9')) && is_placeholder(value) && !is_nan() => {
                None
            }
            ValueFormat::Plain => Some(value.into()),
            ValueFormat::Number { separator } => Some(numerals::normalize(value, *separator)),
            ValueFormat::Date(formats) => Some(dates::normalize(value, formats)),
            ValueFormat::Time => Some(time_of(value).map_or(value.into(), |time| time.to_string().into())),
        }
    }

    /// Converts `column` to the field's type. It is text, or else JSON values that have that type already.
    pub fn convert(&self, column: &ArrayRef, given: &GivenOptions) -> Result<ArrayRef> {
        let Some(texts) = column.as_string_opt::<i32>() else { return without_null_values(column, given) };
        let mut normalized = StringBuilder::with_capacity(texts.len(), texts.value_data().len());
        texts.iter().for_each(|raw| normalized.append_option(raw.and_then(|raw| self.normalize(raw, given))));
        let normalized = normalized.finish();
        if self.field.data_type().is_null() && normalized.null_count() == normalized.len() {
            return Ok(new_null_array(&DataType::Null, normalized.len()));
        }
        Ok(cast_with_options(
            &normalized,
            self.field.data_type(),
            &CastOptions { safe: false, ..CastOptions::default() },
        )?)
    }
}

/// Applies the NULL options to numbers that JSON has without quotes, such as a -999 that stands for a missing one.
fn without_null_values(column: &ArrayRef, given: &GivenOptions) -> Result<ArrayRef> {
    if !given.has_null_values() || !column.data_type().is_numeric() {
        return Ok(Arc::clone(column));
    }
    let is_null = |text: &str| {
        given.is_null(text) || (text.contains('.') && given.is_null(text.trim_end_matches('0').trim_end_matches('.')))
    };
    Ok(nullif(column, &BooleanArray::from_unary(cast(column, &DataType::Utf8)?.as_string::<i32>(), is_null))?)
}
