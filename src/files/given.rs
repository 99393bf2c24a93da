//! What the user has said about a file, which wins over anything found in it.

use std::collections::HashMap;

use datafusion::common::{Result, plan_datafusion_err, plan_err};
use datafusion::config::{ConfigField, CsvOptions};
use encoding_rs::Encoding;
use regex::Regex;

/// DataFusion knows none of these.
const OWN: [&str; 4] = ["encoding", "decimal_separator", "skip_rows", "text_columns"];
/// And these only for CSV.
const SPELLINGS: [&str; 6] =
    ["date_format", "datetime_format", "timestamp_format", "timestamp_tz_format", "null_value", "null_regex"];

#[derive(Debug, Clone, Default)]
pub struct Given {
    pub csv: CsvOptions,
    pub delimiter: Option<u8>,
    pub encoding: Option<&'static Encoding>,
    pub decimal_separator: Option<char>,
    pub skip_rows: Option<usize>,
    pub text_columns: Vec<String>,
    null_regex: Option<Regex>,
}

impl Given {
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
                    let separator = value.parse().ok().filter(|own| matches!(own, '.' | ','));
                    given.decimal_separator = Some(separator.ok_or_else(|| invalid("'.' or ','"))?);
                }
                "skip_rows" => given.skip_rows = Some(value.parse().map_err(|_| invalid("a number of lines"))?),
                "text_columns" => given.text_columns = value.split(',').map(|name| name.trim().to_owned()).collect(),
                "null_regex" => {
                    given.null_regex = Some(Regex::new(value).map_err(|_| invalid("a regular expression"))?)
                }
                "newline_delimited" => {}
                name => {
                    if let Err(error) = given.csv.set(name, value) {
                        return plan_err!("cannot set {key} to '{value}': {}", error.message());
                    }
                    given.delimiter = (name == "delimiter").then_some(given.csv.delimiter).or(given.delimiter);
                }
            }
        }
        Ok(given)
    }

    /// Whether DataFusion's own reader would leave an option unheeded.
    pub fn needs_own_reader(options: &HashMap<String, String>) -> bool {
        Self::for_datafusion(options, true).len() < options.len()
    }

    pub fn for_datafusion(options: &HashMap<String, String>, is_csv: bool) -> HashMap<String, String> {
        let is_own = |name: &str| OWN.contains(&name) || (!is_csv && SPELLINGS.contains(&name));
        let mut options = options.clone();
        options.retain(|key, _| !key.strip_prefix("format.").is_some_and(is_own));
        options
    }

    pub fn date_formats(&self) -> impl Iterator<Item = &String> {
        let CsvOptions { timestamp_tz_format, timestamp_format, datetime_format, date_format, .. } = &self.csv;
        [timestamp_tz_format, timestamp_format, datetime_format, date_format].into_iter().flatten()
    }

    /// Whether it says how some values are spelled.
    pub fn has_spellings(&self) -> bool {
        self.has_null_values() || self.date_formats().next().is_some() || self.decimal_separator.is_some()
    }

    pub fn has_null_values(&self) -> bool {
        self.null_regex.is_some() || self.csv.null_value.as_ref().is_some_and(|value| !value.is_empty())
    }

    pub fn is_null(&self, value: &str) -> bool {
        self.csv.null_value.as_deref() == Some(value) || self.null_regex.as_ref().is_some_and(|own| own.is_match(value))
    }
}

/// `text` as a string in SQL.
pub fn quoted(text: &str) -> String {
    format!("'{}'", text.replace('\'', "''"))
}

/// How the user can give options for one location.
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
