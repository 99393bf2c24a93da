//! Settles each column's type from the evidence, and converts its text.

use std::borrow::Cow;
use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, StringBuilder, new_null_array};
use arrow::compute::{CastOptions, cast, cast_with_options, nullif};
use arrow::datatypes::{DataType, Field, TimeUnit};
use datafusion::common::Result;

use super::dates::{self, DateFormat, Dates, Order};
use super::evidence::{Evidence, Rules, Sighting, is_placeholder};
use super::numerals::{self, Numerals};
use super::times::time_of;
use crate::files::given::{Advice, Given, quoted};

/// The key in a field's metadata under which it says why its alphabetical order is likely to be wrong.
pub const DOUBT: &str = "prefap.doubt";

#[derive(Debug, Clone)]
pub enum Spelling {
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

#[derive(Debug, Clone)]
pub struct Reading {
    pub field: Field,
    pub spelling: Spelling,
    /// Whether DataFusion's own reader gives the same values.
    pub is_plain: bool,
    /// The error for a query that needs this column, if that can be read in two ways.
    pub ambiguity: Option<String>,
}

/// What a file as a whole says about the columns that leave something open.
pub struct Habits<'a> {
    rules: &'a Rules,
    advice: &'a Advice,
    delimiter: u8,
    is_padded: bool,
    separator: Option<char>,
    order: Option<Order>,
}

fn unanimous<T: PartialEq>(mut votes: impl Iterator<Item = T>) -> Option<T> {
    votes.next().filter(|first| votes.all(|vote| vote == *first))
}

impl<'a> Habits<'a> {
    pub fn new(columns: &[Evidence], rules: &'a Rules, advice: &'a Advice, delimiter: u8, is_padded: bool) -> Self {
        let separator = |own: &Numerals| {
            own.separator().filter(|&separator| own.has_fraction(separator) || own.needs_respelling && separator == ',')
        };
        let separator = unanimous(columns.iter().filter_map(|own| separator(own.numerals.as_ref()?)));
        let order = unanimous(columns.iter().filter_map(|own| own.dates.as_ref()?.proven_order()));
        Self { rules, advice, delimiter, is_padded, separator, order }
    }

    /// A `declared` field keeps its type.
    pub fn read(&self, name: &str, evidence: &Evidence, declared: Option<&Field>) -> Reading {
        let is_nan = |placeholder: &String| placeholder.eq_ignore_ascii_case("nan");
        let has_nan = evidence.placeholders.iter().any(is_nan);
        let wanted = declared.map(Field::data_type);
        let wants = |is_kind: fn(&DataType) -> bool| wanted.is_none_or(is_kind);
        let is_date = |own: &DataType| matches!(own, DataType::Date32 | DataType::Date64 | DataType::Timestamp(..));
        let plain = |data_type| self.reading(name, data_type, Spelling::Plain, true);
        let mut reading = match (&evidence.dates, &evidence.numerals) {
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
                self.reading(name, DataType::Time64(TimeUnit::Nanosecond), Spelling::Time, false)
            }
            _ if wanted.is_some() => plain(DataType::Null),
            _ => self.doubted_text(name, evidence),
        };
        reading.field = declared.cloned().unwrap_or(reading.field);
        if !matches!(reading.spelling, Spelling::Text { .. }) {
            let keeps_nan = reading.field.data_type().is_floating();
            reading.is_plain &=
                !evidence.is_padded && evidence.placeholders.iter().all(|placeholder| keeps_nan && is_nan(placeholder));
        }
        reading
    }

    pub fn is_given_as_text(&self, name: &str) -> bool {
        self.rules.given.text_columns.iter().any(|own| own.eq_ignore_ascii_case(name))
    }

    fn reading(&self, name: &str, data_type: DataType, spelling: Spelling, is_plain: bool) -> Reading {
        let is_plain = is_plain && !self.is_padded && !self.rules.given.has_null_values();
        Reading { field: Field::new(name, data_type, true), spelling, is_plain, ambiguity: None }
    }

    pub fn text(&self, name: &str) -> Reading {
        self.reading(name, DataType::Utf8, Spelling::Text { trims: self.is_padded }, true)
    }

    /// Text, which says so if its values are mostly numbers or dates, and out of order as text.
    pub fn doubted_text(&self, name: &str, evidence: &Evidence) -> Reading {
        let mut reading = self.text(name);
        let as_text = self.advice.statement("text_columns", name);
        let doubt = match (&evidence.odd, &evidence.numerals) {
            (Some(Sighting { value, place }), _) if evidence.is_mostly_typed() => format!(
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
            _ => return reading,
        };
        reading.field.set_metadata(HashMap::from([(DOUBT.to_owned(), doubt)]));
        reading
    }

    fn numbers(&self, name: &str, numerals: &Numerals, evidence: &Evidence, has_nan: bool) -> Reading {
        // Semicolons are the habit of those who write decimal commas.
        let is_continental = self.delimiter == b';';
        let separator = numerals.separator().or(match numerals.needs_respelling {
            false if self.delimiter == b',' => Some('.'),
            false => self.separator.or((!is_continental || self.rules.given.delimiter.is_some()).then_some('.')),
            // A decimal comma that always has three digits after it would not be left out.
            true => {
                self.separator.or((!is_continental && numerals.has_bare && !numerals.has_fraction('.')).then_some('.'))
            }
        });
        let chosen = separator.unwrap_or('.');
        let data_type = if numerals.has_fraction(chosen) || has_nan { DataType::Float64 } else { DataType::Int64 };
        let is_plain = !numerals.has_punctuation || (chosen == '.' && !numerals.needs_respelling);
        let ambiguity =
            evidence.example.as_ref().filter(|_| separator.is_none()).map(|example| {
                self.ambiguity(name, example, "a fraction or thousands", "decimal_separator", [",", "."])
            });
        Reading { ambiguity, ..self.reading(name, data_type, Spelling::Number { separator: chosen }, is_plain) }
    }

    fn dates(&self, name: &str, dates: &Dates, evidence: &Evidence) -> Reading {
        let orders = dates.orders();
        let format_of = |order| dates.formats(order).last().map(|format| format.text.clone()).unwrap_or_default();
        // Nobody writes the month first between points.
        let is_dotted =
            orders[0] == Order::Day && !orders.contains(&Order::Year) && format_of(Order::Day).contains('.');
        let order = match self.order.filter(|order| orders.contains(order)) {
            _ if orders.len() == 1 || !dates.is_contested() => Some(orders[0]),
            order => order.or(is_dotted.then_some(Order::Day)),
        };
        let ambiguity = evidence.example.as_ref().filter(|_| order.is_none()).map(|example| {
            let formats = [orders[0], orders[1]].map(format_of);
            self.ambiguity(name, example, "either of two dates", "date_format", formats.each_ref().map(String::as_str))
        });
        let spelling = Spelling::Date(dates.formats(order.unwrap_or(orders[0])));
        Reading { ambiguity, ..self.reading(name, dates.data_type(), spelling, dates.is_iso()) }
    }

    fn ambiguity(&self, name: &str, example: &Sighting, meanings: &str, option: &str, values: [&str; 2]) -> String {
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

impl Reading {
    /// The value as Arrow reads it; `None` if it is missing.
    pub fn respell<'a>(&self, raw: &'a str, given: &Given) -> Option<Cow<'a, str>> {
        let value = raw.trim();
        let is_nan = || self.field.data_type().is_floating() && value.eq_ignore_ascii_case("nan");
        match &self.spelling {
            _ if given.is_null(value) => None,
            Spelling::Text { trims: false } => Some(raw.into()),
            Spelling::Text { trims: true } => (!value.is_empty()).then_some(value.into()),
            _ if !value.starts_with(|first: char| matches!(first, '1'..='9')) && is_placeholder(value) && !is_nan() => {
                None
            }
            Spelling::Plain => Some(value.into()),
            Spelling::Number { separator } => Some(numerals::respell(value, *separator)),
            Spelling::Date(formats) => Some(dates::respell(value, formats)),
            Spelling::Time => Some(time_of(value).map_or(value.into(), |time| time.to_string().into())),
        }
    }

    /// `column` is text, or has the field's type already.
    pub fn convert(&self, column: &ArrayRef, given: &Given) -> Result<ArrayRef> {
        let Some(texts) = column.as_string_opt::<i32>() else { return without_null_values(column, given) };
        let mut respelled = StringBuilder::with_capacity(texts.len(), texts.value_data().len());
        texts.iter().for_each(|raw| respelled.append_option(raw.and_then(|raw| self.respell(raw, given))));
        let respelled = respelled.finish();
        if self.field.data_type().is_null() && respelled.null_count() == respelled.len() {
            return Ok(new_null_array(&DataType::Null, respelled.len()));
        }
        Ok(cast_with_options(
            &respelled,
            self.field.data_type(),
            &CastOptions { safe: false, ..CastOptions::default() },
        )?)
    }
}

/// JSON has numbers that are not text, such as a -999 that stands for a missing one.
fn without_null_values(column: &ArrayRef, given: &Given) -> Result<ArrayRef> {
    if !given.has_null_values() || !column.data_type().is_numeric() {
        return Ok(Arc::clone(column));
    }
    let is_null = |text: &str| {
        given.is_null(text) || (text.contains('.') && given.is_null(text.trim_end_matches('0').trim_end_matches('.')))
    };
    Ok(nullif(column, &BooleanArray::from_unary(cast(column, &DataType::Utf8)?.as_string::<i32>(), is_null))?)
}
