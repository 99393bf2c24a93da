//! The `OPTIONS` that the user gave for a table, which override anything detected in its files.

use std::collections::HashMap;

use datafusion::common::{Result, plan_datafusion_err, plan_err};
use datafusion::config::{ConfigField, CsvOptions};
use encoding_rs::Encoding;
use regex::Regex;

/// The `format.` options that DataFusion does not know.
const PREFAP_OPTIONS: [&str; 4] = ["encoding", "decimal_separator", "skip_rows", "text_columns"];
/// The options that DataFusion knows only for CSV, and that apply to JSON too here.
const VALUE_FORMAT_OPTIONS: [&str; 6] =
    ["date_format", "datetime_format", "timestamp_format", "timestamp_tz_format", "null_value", "null_regex"];

/// The parsed options. What is `None` is left to detection.
#[derive(Debug, Clone, Default)]
pub struct GivenOptions {
    pub csv: CsvOptions,
    /// Set only if it was given; `csv.delimiter` cannot tell that from its default.
    pub delimiter: Option<u8>,
    /// Whether `csv.quote` was given.
    pub has_quote: bool,
    pub encoding: Option<&'static Encoding>,
    pub decimal_separator: Option<char>,
    pub skip_rows: Option<usize>,
    pub text_columns: Vec<String>,
    null_regex: Option<Regex>,
}

impl GivenOptions {
    pub fn new(options: &HashMap<String, String>) -> Result<Self> {
        let mut given = Self::default();
        for (key, value) in options {
            let invalid = |wanted: &str| plan_datafusion_err!("{key} must be {wanted}, not '{value}'");
            match key.strip_prefix("format.").unwrap_or(key) {
                "encoding" => {
                    let encoding = Encoding::for_label_no_replacement(value.as_bytes());
                    given.encoding = Some(encoding.ok_or_else(|| invalid("a name such as 'windows-1252'"))?);
                }
                "decimal_separator" => {
                    let separator = value.parse().ok().filter(|separator| matches!(separator, '.' | ','));
                    given.decimal_separator = Some(separator.ok_or_else(|| invalid("'.' or ','"))?);
                }
                "skip_rows" => given.skip_rows = Some(value.parse().map_err(|_| invalid("a number of lines"))?),
                "text_columns" => given.text_columns = value.split(',').map(|name| name.trim().to_owned()).collect(),
                "null_regex" => {
                    given.null_regex = Some(Regex::new(value).map_err(|_| invalid("a regular expression"))?)
                }
                "newline_delimited" => {}
                // The byte 0 is the one that `Dialect` takes for no quote.
                "quote" if value.is_empty() => (given.csv.quote, given.has_quote) = (0, true),
                name => {
                    if let Err(error) = given.csv.set(name, value) {
                        return plan_err!("cannot set {key} to '{value}': {}", error.message());
                    }
                    given.has_quote |= name == "quote";
                    given.delimiter = (name == "delimiter").then_some(given.csv.delimiter).or(given.delimiter);
                }
            }
        }
        Ok(given)
    }

    /// Whether there is an option that DataFusion's reader does not know.
    pub fn needs_own_reader(options: &HashMap<String, String>) -> bool {
        Self::for_datafusion(options, true).len() < options.len()
    }

    /// `options` without those that DataFusion does not know for this format.
    pub fn for_datafusion(options: &HashMap<String, String>, is_csv: bool) -> HashMap<String, String> {
        let is_own = |name: &str| PREFAP_OPTIONS.contains(&name) || (!is_csv && VALUE_FORMAT_OPTIONS.contains(&name));
        let mut options = options.clone();
        options.retain(|key, _| !key.strip_prefix("format.").is_some_and(is_own));
        options
    }

    pub fn date_formats(&self) -> impl Iterator<Item = &String> {
        let CsvOptions { timestamp_tz_format, timestamp_format, datetime_format, date_format, .. } = &self.csv;
        [timestamp_tz_format, timestamp_format, datetime_format, date_format].into_iter().flatten()
    }

    /// Whether an option says how NULLs, dates or numbers are written.
    pub fn has_value_formats(&self) -> bool {
        self.has_null_values() || self.date_formats().next().is_some() || self.decimal_separator.is_some()
    }

    pub fn has_null_values(&self) -> bool {
        self.null_regex.is_some() || self.csv.null_value.as_ref().is_some_and(|value| !value.is_empty())
    }

    pub fn is_null(&self, value: &str) -> bool {
        self.csv.null_value.as_deref() == Some(value)
            || self.null_regex.as_ref().is_some_and(|regex| regex.is_match(value))
    }
}

/// `text` as a string in SQL.
pub fn quoted(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

/// Writes the statement that an error message suggests for setting an option on one location.
#[derive(Debug, Clone)]
pub struct Advice {
    pub location: String,
    pub file_type: &'static str,
}

impl Advice {
    pub fn statement(&self, option: &str, value: &str) -> String {
        let (file_type, location, value) = (self.file_type, quoted(&self.location), quoted(value));
        format!("CREATE EXTERNAL TABLE t STORED AS {file_type} LOCATION {location} OPTIONS ('format.{option}' {value})")
    }
}
